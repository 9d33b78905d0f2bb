//! One server: the real store, keeper, service and state machines, with no thread and no socket.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use almandine_core::durable::{self, Closing, Durability, Keeper, Policy};
use almandine_core::runtime::IoDriver;
use almandine_core::simulation::{self, Driver};
use almandine_core::{Cap, Options};
use almandine_harness::disk::Disk;
use almandine_harness::requests::{Command, words};
use almandine_harness::{Contents, Value, encode};
use almandine_protocol::replication::{Address, Settings};
use almandine_protocol::{ChangeError, Configuration, Host, Limits, Line, Service, cluster, collections};

use super::now;
use crate::council::Ledger;
use crate::member::{Clerk, Member};
use crate::replication::{Link, Links, Node, Steward};

/// What outlives a process, as a file that is rewritten at each change would.
#[derive(Clone)]
pub struct Setup {
    pub policy: Policy,
    pub cap: Cap,
    pub replication: Arc<Mutex<Settings>>,
    /// For a node of a cluster, with its ledger.
    pub cluster: Option<(cluster::Settings, Arc<Mutex<Vec<u8>>>)>,
}

impl Configuration for Setup {
    fn entries(&self) -> Vec<(String, String)> {
        Vec::new()
    }

    fn change(&self, changes: &[(String, String)]) -> Result<(), ChangeError> {
        Err(ChangeError::Unknown { name: changes[0].0.clone() })
    }

    fn limits(&self) -> Limits {
        let mut limits = Limits::default();
        limits.cap = self.cap;
        limits
    }

    fn policy(&self) -> Policy {
        self.policy.clone()
    }

    fn replication(&self) -> Settings {
        self.replication.lock().unwrap().clone()
    }

    fn note_primary(&self, primary: Option<&Address>) {
        self.replication.lock().unwrap().primary = primary.filter(|_| self.cluster.is_none()).cloned();
    }

    fn cluster(&self) -> cluster::Settings {
        self.cluster.clone().expect("it is a node").0
    }
}

impl Host for Setup {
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

/// A replica's link, with the machine that it is to reach.
pub struct Uplink {
    pub link: Link,
    pub target: usize,
    /// The number of its connection, while it has one.
    pub connection: Option<u64>,
}

pub struct Socket {
    node: Arc<Node>,
    service: Arc<Service>,
    pub uplink: Option<Uplink>,
}

impl Links for Socket {
    fn start(&mut self, primary: &Address) {
        let link = Link::new(Arc::clone(&self.node), Arc::clone(&self.service));
        self.uplink = Some(Uplink { link, target: usize::from(primary.port) - 1, connection: None });
    }

    fn stop(&mut self) {
        self.uplink = None;
    }
}

pub struct Process {
    admin: Line,
    pub socket: Socket,
    steward: Steward,
    keeper: Keeper,
    driver: Driver,
    pub durability: Durability,
    pub service: Arc<Service>,
    pub member: Option<(Arc<Member>, Clerk)>,
}

pub fn wire(commands: &[Command]) -> Vec<u8> {
    let mut bytes = Vec::new();
    commands.iter().for_each(|command| encode(&mut bytes, command));
    bytes
}

pub fn parse(mut bytes: &[u8]) -> Vec<Value> {
    std::iter::from_fn(|| (!bytes.is_empty()).then(|| Value::read(&mut bytes).unwrap())).collect()
}

impl Process {
    pub fn start(setup: &Setup, disk: &Disk) -> Self {
        let mut options = Options::default();
        (options.index_bytes, options.page_bytes) = (128, 4096);
        durable::fit_options(&mut options, disk);
        let (store, driver) = simulation::open(options).unwrap();
        let (durability, mut keeper) =
            Durability::open(&store, Arc::new(disk.clone()), collections(), setup.policy.clone()).unwrap();
        let (service, _) = Service::new(store, durability.clone(), Box::new(setup.clone()), NonZeroUsize::MIN);
        let member = setup.cluster.as_ref().map(|(_, file)| {
            let ledger = Some(file.lock().unwrap())
                .filter(|text| !text.is_empty())
                .map(|text| Ledger::from_text(&text).unwrap());
            let member = Member::install(&service, ledger, fastrand::u64(..), Box::new(now), Box::new(|| ()));
            *file.lock().unwrap() = member.state().council.ledger.to_text();
            (Arc::clone(&member), Clerk::new(member, Arc::clone(&service)))
        });
        let node = member
            .as_ref()
            .map_or_else(|| Node::install(&service, None, Box::new(now)), |(member, _)| Arc::clone(&member.node));
        keeper.recover().unwrap();
        let (admin, steward) = (Line::open(&service), Steward::new(Arc::clone(&node), Arc::clone(&service)));
        let socket = Socket { node, service: Arc::clone(&service), uplink: None };
        Self { admin, socket, steward, keeper, driver, durability, service, member }
    }

    /// One step of one of its threads.
    pub fn step(&mut self, thread: u8) {
        match thread % 5 {
            0 => self.steward.step(&mut self.socket),
            1 => _ = self.keeper.tend(now(), &mut || ()),
            2 => self.durability.write_log(now()),
            3 => _ = self.durability.spill(now()),
            _ => _ = self.driver.step(),
        }
    }

    /// Has a checkpoint taken, with `meanwhile` between its steps.
    pub fn save(&mut self, meanwhile: &mut dyn FnMut(&mut Socket)) {
        self.durability.save(Default::default(), None);
        self.keeper.tend(now(), &mut || meanwhile(&mut self.socket));
    }

    pub fn shut_down(&mut self) {
        self.durability.close(Closing::default(), Box::new(|outcome| outcome.unwrap()));
        while self.keeper.tend(now(), &mut || ()) {}
    }

    /// For a command that waits for this process alone.
    pub fn call(&mut self, command: &[&[u8]]) -> Value {
        self.admin.write(&wire(&[command.iter().map(|word| word.to_vec()).collect()]));
        for turn in 0..100_000_u32 {
            if let Some(reply) = parse(&self.admin.turn(usize::MAX)).pop() {
                return reply;
            }
            // Neither the steward nor the driver, unless they must: a look at the data is not to change it.
            self.step(if turn < 200 { 1 + (turn % 3) as u8 } else { turn as u8 });
        }
        panic!("{:?} gets no reply", String::from_utf8_lossy(command[0]))
    }

    pub fn run(&mut self, line: &str) -> Value {
        self.call(&words(line).iter().map(Vec::as_slice).collect::<Vec<_>>())
    }

    pub fn info(&mut self, field: &str) -> Option<String> {
        let text = self.run("INFO replication stats").text();
        text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')).map(Into::into)
    }

    pub fn contents(&mut self) -> Contents {
        Contents::read_by(&mut |command| self.call(command), false)
    }
}

/// The start of virtual time.
pub fn epoch() -> Instant {
    static EPOCH: std::sync::LazyLock<Instant> =
        std::sync::LazyLock::new(|| Instant::now() + Duration::from_secs(3600));
    *EPOCH
}
