//! The real service, connections and dispatcher, with no socket and no executor.

use std::collections::BTreeSet;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::{Arc, Mutex};

use almandine_core::durable::{self, Durability, Fsync, Keeper, Policy, Refusal};
use almandine_core::runtime::IoDriver;
use almandine_core::simulation::{self, Driver};
use almandine_core::{Cap, Options, Store};
pub use almandine_harness::requests::{Command, DATABASES, words};
use almandine_harness::{Value, encode};

use super::disk::{Disk, IS_OBSERVING};
use super::model::{Contents, Data, Name};
use crate::clients::{Client, Handle};
use crate::resp::Reply;
pub use crate::session::Line;
use crate::session::Status;
use crate::worker::Workplace;
use crate::{ChangeError, Configuration, Endpoints, Host, Limits, Service, collections};

/// So small that a few hundred keys make the index grow and the log compact.
pub fn small_options() -> Options {
    let mut options = Options::default();
    (options.index_bytes, options.page_bytes) = (128, 4096);
    options
}

pub fn store_for(disk: &Disk) -> (Store, Driver) {
    let mut options = small_options();
    durable::fit_options(&mut options, disk);
    simulation::open(options).unwrap()
}

/// Has one setting: `log`, which is `off` or a value of `appendfsync`.
struct Settings(Mutex<Policy>, Cap);

pub const LEVELS: [(&str, Option<Fsync>); 4] = [
    ("off", None),
    ("no", Some(Fsync::Never)),
    ("everysec", Some(Fsync::EverySecond)),
    ("always", Some(Fsync::Always)),
];

impl Configuration for Settings {
    fn entries(&self) -> Vec<(String, String)> {
        Vec::new()
    }

    fn change(&self, changes: &[(String, String)]) -> Result<(), ChangeError> {
        self.0.lock().unwrap().log = LEVELS.iter().find(|(name, _)| *name == changes[0].1).unwrap().1;
        Ok(())
    }

    fn limits(&self) -> Limits {
        Limits { cap: self.1, ..Limits::default() }
    }

    fn policy(&self) -> Policy {
        self.0.lock().unwrap().clone()
    }
}

impl Host for Settings {
    fn configuration(&self) -> &dyn Configuration {
        self
    }

    fn runtime(&self) -> (&'static str, IoDriver) {
        ("none", IoDriver::Epoll)
    }

    fn config_file(&self) -> Option<PathBuf> {
        None
    }

    fn shut_down(&self) {}
}

/// A service that is loading until its keeper has recovered.
pub fn open(store: Store, disk: &Disk, policy: Policy) -> Result<(Arc<Service>, Keeper), Refusal> {
    open_with_cap(store, disk, policy, Cap::default())
}

pub fn open_with_cap(store: Store, disk: &Disk, policy: Policy, cap: Cap) -> Result<(Arc<Service>, Keeper), Refusal> {
    let (durability, keeper) = Durability::open(&store, Arc::new(disk.clone()), collections(), policy.clone())?;
    Ok((Service::new(store, durability, Box::new(Settings(policy.into(), cap)), NonZeroUsize::MIN).0, keeper))
}

fn admit(service: &Service) -> Arc<Handle> {
    service
        .clients
        .add(Endpoints::unix(Path::new("simulated")), -1, &Limits { max_clients: usize::MAX, ..Limits::default() })
        .unwrap()
}

fn wire(commands: &[Command]) -> Vec<u8> {
    let mut bytes = Vec::new();
    commands.iter().for_each(|command| encode(&mut bytes, command));
    bytes
}

fn parse(mut bytes: &[u8]) -> Vec<Value> {
    std::iter::from_fn(|| (!bytes.is_empty()).then(|| Value::read(&mut bytes).unwrap())).collect()
}

impl Line {
    pub(super) fn send(&mut self, commands: &[Command]) {
        self.write(&wire(commands));
    }

    /// Gives the connection a turn. Returns the replies that it lets go.
    pub(super) fn run(&mut self) -> (Status, Vec<Value>) {
        let bytes = self.turn(usize::MAX);
        (self.status, parse(&bytes))
    }
}

/// Reads the data by commands, and does not wait for the disk.
pub struct Observer {
    place: Rc<Workplace>,
    client: Client,
}

impl Observer {
    pub fn new(service: &Arc<Service>) -> Self {
        Self { place: Workplace::without_executor(Arc::clone(service)), client: Client::new(admit(service)) }
    }

    fn ask(&mut self, commands: &[Command]) -> Vec<Value> {
        let replies = self.try_to_ask(commands);
        assert!(!replies.iter().any(Value::is_error), "{replies:?}");
        replies
    }

    pub fn can_read(&mut self, (database, key): &Name) -> bool {
        self.select(*database);
        !self.try_to_ask(&[words(&format!("EXISTS {key}"))])[0].is_error()
    }

    fn try_to_ask(&mut self, commands: &[Command]) -> Vec<Value> {
        let (input, mut done, mut reply) = (wire(commands), 0, Reply::default());
        IS_OBSERVING.set(true);
        while done < input.len() {
            let mut pipeline = self.place.pipeline.borrow_mut();
            let group = pipeline.run_group(&input[done..], &self.place, &mut self.client, &mut reply).unwrap();
            assert!(group.len > 0, "a read is kept waiting");
            done += group.len;
        }
        IS_OBSERVING.set(false);
        parse(&std::iter::from_fn(|| reply.take()).map(|chunk| chunk.to_vec()).collect::<Vec<_>>().concat())
    }

    pub fn ask_in(&mut self, database: usize, commands: &[Command]) -> Vec<Value> {
        self.select(database);
        self.ask(commands)
    }

    fn ask_one(&mut self, line: &str) -> Value {
        self.ask(&[words(line)]).remove(0)
    }

    fn select(&mut self, database: usize) {
        self.client.database = almandine_core::Database::new(database).unwrap();
    }

    /// By the store's own count, which has any expired keys that are still there.
    pub fn count(&mut self) -> usize {
        (0..DATABASES).map(|database| (self.select(database), self.ask_one("DBSIZE")).1.integer() as usize).sum()
    }

    pub fn names(&mut self) -> BTreeSet<Name> {
        let mut names = BTreeSet::new();
        for database in 0..DATABASES {
            self.select(database);
            let mut cursor = None;
            while cursor.as_deref() != Some("0") {
                let reply = self.ask_one(&format!("SCAN {} COUNT 1000", cursor.as_deref().unwrap_or("0")));
                names.extend(reply.items()[1].items().iter().map(|key| (database, key.text())));
                cursor = Some(reply.items()[0].text());
            }
        }
        names
    }

    pub fn read_all(&mut self) -> Data {
        let names = self.names();
        self.read(&names)
    }

    pub fn read(&mut self, names: &BTreeSet<Name>) -> Data {
        names.iter().filter_map(|name| Some((name.clone(), Rc::new(self.read_key(name)?)))).collect()
    }

    fn read_key(&mut self, (database, key): &Name) -> Option<Contents> {
        self.select(*database);
        let kind = self.ask_one(&format!("TYPE {key}")).text();
        let whole = |value| vec![(value, Value::Null, -1)];
        let parts = match &*kind {
            "none" => return None,
            "string" => whole(self.ask_one(&format!("GETWITHETAG {key}"))),
            "list" => whole(self.ask_one(&format!("LRANGE {key} 0 -1"))),
            "stream" => whole(self.ask_one(&format!("XINFO STREAM {key} FULL COUNT 0"))),
            "set" => {
                let mut members = self.ask_one(&format!("SMEMBERS {key}")).items().to_vec();
                members.sort();
                whole(Value::Array(members))
            }
            "hash" => self.read_elements(&format!("HGETALL {key}"), &format!("HPEXPIRETIME {key} FIELDS")),
            "zset" => {
                self.read_elements(&format!("ZRANGE {key} 0 -1 WITHSCORES"), &format!("ZPEXPIRETIME {key} MEMBERS"))
            }
            _ => panic!("say how to read a {kind}"),
        };
        Some(Contents { expiry: self.ask_one(&format!("PEXPIRETIME {key}")).integer(), kind, parts })
    }

    fn read_elements(&mut self, all: &str, expiries: &str) -> Vec<(Value, Value, i64)> {
        let all = self.ask_one(all);
        let mut pairs = all.pairs();
        pairs.sort();
        let mut command = words(&format!("{expiries} {}", pairs.len()));
        command.extend(pairs.iter().map(|(name, _)| name.bytes().to_vec()));
        let expiries = self.ask(&[command]).remove(0);
        let part =
            |((name, value), expiry): ((&Value, &Value), &Value)| (name.clone(), value.clone(), expiry.integer());
        pairs.into_iter().zip(expiries.items()).map(part).collect()
    }
}
