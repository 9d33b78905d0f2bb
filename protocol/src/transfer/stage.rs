//! One thread that runs another server's commands by the dispatcher, with no socket and no executor.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Poll, Waker};

use almandine_core::durable::{Durability, Nowhere, Policy};
use almandine_core::runtime::IoDriver;
use almandine_core::{Access, Busy, Database, Key, KeyHash, Options, Session, Store};
use futures::executor::block_on;

use crate::clients::{Client, Traits};
use crate::dispatch::{Call, Command, CommandError, Dispatcher, Halt, Keyspace, Outcome, Request, resolve};
use crate::resp::{Reply, Value};
use crate::service::Statistic;
use crate::worker::Workplace;
use crate::{ChangeError, Configuration, Host, Limits, Service, collections};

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
        Ok(Self::on(Service::new(store, durability, Box::new(Nobody), NonZeroUsize::MIN).0))
    }

    /// Nothing is refused to it, and nothing has expired for it.
    pub fn on(service: Arc<Service>) -> Self {
        let (session, client) = (service.store.session(), Client { traits: Traits::REPEATS, ..Client::blank() });
        let limits = Limits { query_buffer_bytes: usize::MAX, ..Nobody.limits() };
        let (reply, reply_bytes, locks) = Default::default();
        Self { place: Workplace::without_executor(service), session, limits, client, reply, reply_bytes, locks }
    }

    pub fn place(&self) -> &Workplace {
        &self.place
    }

    pub fn client(&mut self) -> &mut Client {
        &mut self.client
    }

    /// As [`Transaction::find_room`](almandine_core::Transaction::find_room).
    pub fn find_room(&mut self) -> Result<bool, Busy> {
        Ok(!self.store().is_capped() || self.session.batch()?.lock_nothing().find_room()?)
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
                transaction.set_repeating(true);
                return write(&mut Call::new(transaction, place, limits, client, reply).store);
            }
            block_on(session.store().pause());
        }
    }

    /// Runs a command that waits for nothing but the store.
    pub fn run(&mut self, args: &[&[u8]]) -> Outcome {
        loop {
            match self.try_to_run(args) {
                Ok(outcome) => return outcome,
                Err(Busy) => block_on(self.store().pause()),
            }
        }
    }

    /// As `run`. A transaction fails if any of its commands does. After `Busy` nothing has happened.
    pub fn try_to_run(&mut self, args: &[&[u8]]) -> Result<Outcome, Busy> {
        let Self { place, session, limits, client, reply, reply_bytes, locks } = self;
        let (request, errors) = (
            Request { command: place.service.table.find(args[0]), args, first_key: None },
            place.counts.get(Statistic::ErrorReplies),
        );
        let mut batch = session.batch()?;
        let flow =
            Dispatcher::new(Call::new(batch.lock_nothing(), place, limits, client, reply), locks).dispatch(request);
        drop(batch);
        if let Err(Halt::Busy | Halt::Again) = flow {
            return Err(Busy);
        }
        if let Some(mut deferred) = client.deferred.take() {
            loop {
                let has_worked = place.lanes.resume_all();
                match (deferred.finish)(Waker::noop(), client, reply, false) {
                    Poll::Ready(Ok(())) => break,
                    Poll::Ready(failed) => return Ok(failed),
                    Poll::Pending if has_worked => {}
                    Poll::Pending => block_on(session.store().pause()),
                }
            }
        }
        reply.move_to(reply_bytes);
        // A script may have caught the errors of its commands.
        let may_have_failed = reply_bytes.starts_with(b"-") || place.counts.get(Statistic::ErrorReplies) > errors;
        let error =
            |value: Value| if let Value::Error(message) = value { Some(CommandError::new(message)) } else { None };
        Ok(match may_have_failed.then(|| Value::read(&mut &reply_bytes[..])).flatten() {
            Some(Value::Array(replies)) => replies.into_iter().find_map(error),
            reply => reply.and_then(error),
        }
        .map_or(Ok(()), Err))
    }
}
