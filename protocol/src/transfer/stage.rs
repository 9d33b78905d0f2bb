//! A service with no socket, no executor and no folder, on which one thread runs commands by the dispatcher.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Poll, Waker};

use almandine_core::durable::{Durability, Nowhere, Policy};
use almandine_core::runtime::IoDriver;
use almandine_core::{Access, Busy, Database, Key, KeyHash, Options, Session, Store, UnixMillis};
use futures::executor::block_on;

use crate::clients::{Client, Traits};
use crate::dispatch::{Call, Command, CommandError, Dispatcher, Halt, Keyspace, Outcome, Request, resolve};
use crate::resp::Reply;
use crate::worker::Workplace;
use crate::{ChangeError, Configuration, Endpoints, Host, Limits, Service, collections};

struct Nobody;

impl Configuration for Nobody {
    fn entries(&self) -> Vec<(String, String)> {
        Vec::new()
    }

    fn change(&self, changes: &[(String, String)]) -> Result<(), ChangeError> {
        changes.first().map_or(Ok(()), |(name, _)| Err(ChangeError::Unknown { name: name.clone() }))
    }

    fn limits(&self) -> Limits {
        Limits { busy_millis: 0, ..Limits::default() }
    }

    fn policy(&self) -> Policy {
        Policy::default()
    }
}

impl Host for Nobody {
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

pub struct Stage {
    place: Rc<Workplace>,
    session: Session,
    limits: Limits,
    client: Client,
    reply: Reply,
    reply_bytes: Vec<u8>,
    locks: Vec<(KeyHash, Access)>,
}

impl Stage {
    /// With an empty store.
    pub fn open() -> Result<Self, String> {
        let store = Store::open(Options::default()).map_err(|error| error.to_string())?;
        let opened = Durability::open(&store, Arc::new(Nowhere), collections(), Policy::default());
        let durability = opened
            .and_then(|(durability, mut keeper)| keeper.recover().map(|()| durability))
            .map_err(|refusal| refusal.message)?;
        let (session, limits) = (store.session(), Nobody.limits());
        let (service, _) = Service::new(store, durability, Box::new(Nobody), NonZeroUsize::MIN);
        let handle = service.clients.add(Endpoints::attached("import"), -1, &limits).expect("it is the only client");
        let place = Workplace::without_executor(service);
        let (reply, reply_bytes, locks) = Default::default();
        Ok(Self {
            place,
            session,
            limits,
            client: Client { traits: Traits::REPEATS, ..Client::new(handle) },
            reply,
            reply_bytes,
            locks,
        })
    }

    pub fn store(&self) -> &Store {
        self.session.store()
    }

    pub fn select(&mut self, database: Database) {
        self.client.database = database;
    }

    /// The command or subcommand that `args` call for.
    pub fn resolve(&self, args: &[&[u8]]) -> Result<&'static Command, CommandError> {
        resolve(self.place.service.table.find(args[0]), args)
    }

    /// Lets `write` work on a key that is locked.
    pub fn with_key<T>(&mut self, key: Key<'_>, write: impl FnOnce(&mut Keyspace<'_>) -> T) -> T {
        let Self { place, session, limits, client, reply, .. } = self;
        loop {
            if let Ok(mut batch) = session.batch()
                && let Ok(transaction) = batch.lock(key.hash(), Access::Write)
            {
                return write(&mut Call::new(transaction, place, limits, client, reply).store);
            }
            block_on(session.store().pause());
        }
    }

    /// Runs a command that waits for nothing but the store, as if at `now`.
    pub fn run(&mut self, args: &[&[u8]], now: UnixMillis) -> Outcome {
        let Self { place, session, limits, client, reply, reply_bytes, locks } = self;
        let request = Request { command: place.service.table.find(args[0]), args, first_key: None };
        while let Err(Halt::Busy | Halt::Again) =
            session.batch_at(now).map_err(|Busy| Halt::Busy).and_then(|mut batch| {
                Dispatcher::new(Call::new(batch.lock_nothing(), place, limits, client, reply), locks).dispatch(request)
            })
        {
            block_on(session.store().pause());
        }
        if let Some(mut deferred) = client.deferred.take() {
            loop {
                let has_worked = place.lanes.resume_all();
                match (deferred.finish)(Waker::noop(), client, reply, false) {
                    Poll::Ready(outcome) => break outcome?,
                    Poll::Pending if has_worked => {}
                    Poll::Pending => block_on(session.store().pause()),
                }
            }
        }
        reply.move_to(reply_bytes);
        reply_bytes.strip_prefix(b"-").map_or(Ok(()), |message| Err(CommandError::quoting("", message, "")))
    }
}
