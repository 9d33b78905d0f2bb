//! One request's stay in a lane.

use std::mem;
use std::panic::{self, AssertUnwindSafe};
use std::rc::Rc;
use std::time::Instant;

use almandine_core::durable::Position;
use almandine_core::tier::Faults;
use almandine_core::{Access, Busy, KeyHash, Session, UnixMillis};
use corosensei::Yielder;

use super::{Aside, Stop};
use crate::Limits;
use crate::clients::Client;
use crate::dispatch::{
    Call, Command, CommandError, Dispatcher, Halt, Outcome, Patience, Request, report, serve_waiters,
};
use crate::extension::{self, Steps};
use crate::resp::{Reply, Words};
use crate::worker::Workplace;

/// A request with all that running it takes. Its session has a stand-in for the client meanwhile.
pub struct Job {
    /// `None` between requests, when the workplace owns the job.
    pub place: Option<Rc<Workplace>>,
    pub limits: Limits,
    pub client: Client,
    pub command: Option<&'static Command>,
    pub words: Words,
    pub reply: Reply,
    pub now: UnixMillis,
    pub faults: Faults,
    pub flow: Result<(), Halt>,
    pub needed: Position,
}

impl Job {
    #[cold]
    pub fn new(limits: Limits) -> Box<Self> {
        let (words, reply, faults, needed) = Default::default();
        let (client, now) = (Client::blank(), UnixMillis::now());
        Box::new(Self { place: None, limits, client, command: None, words, reply, now, faults, flow: Ok(()), needed })
    }

    /// Gives the client back with its reply, in exchange for the stand-in.
    #[inline]
    pub fn hand_back(&mut self, client: &mut Client, reply: &mut Reply) {
        mem::swap(client, &mut self.client);
        client.reply_mode = self.client.reply_mode;
        reply.version = self.reply.version;
        reply.append(&mut self.reply);
    }

    fn run(&mut self, session: &mut Session, aside: &Aside<'_>, locks: &mut Vec<(KeyHash, Access)>) {
        let Self { place, limits, client, command, words, reply, now, faults, flow, needed } = self;
        let (place, args) = (place.as_deref().expect("it has a request"), words.list());
        *flow = loop {
            let flow = session.batch_at(*now).map_err(|Busy| Halt::Busy).and_then(|mut batch| {
                batch.swap_faults(faults);
                let call = Call::new(batch.lock_nothing(), place, limits, client, reply).in_lane(Some(aside));
                let call = call.for_bytes(words.bytes() + 16 * words.len());
                let flow =
                    Dispatcher::new(call, locks).dispatch(Request { command: *command, args: &args, first_key: None });
                batch.swap_faults(faults);
                *needed = batch.take_needed().max(*needed);
                flow
            });
            match flow {
                Err(Halt::Again) => {}
                // It is no longer its session's to try again.
                Err(Halt::Busy) if aside.has_stopped() && !place.lanes.is_closing.get() => {
                    *faults = Faults::default();
                    aside.stop(Stop::Blocked, None);
                    *now = UnixMillis::now();
                }
                _ => break flow,
            }
        };
        if let Some((command, start)) = aside.procedure.take() {
            let args = &args[start..];
            let mut steps = Unhurried { session, aside, place, limits, client, reply, command, args, needed };
            let began = Instant::now();
            let outcome = extension::run_procedure(command, args, &mut steps);
            let (took, tally) = (began.elapsed(), place.tallies.of(command));
            tally.add_time(took);
            place.service.recorder.spikes.consider("command", took.as_millis() as u64);
            place.service.recorder.slow.consider(took.as_micros() as u64, command, args, &client.handle);
            if let Err(error) = outcome {
                tally.count_failed();
                report(reply, place, &error);
            }
        }
    }
}

/// A client that has left meanwhile has nobody else to do this.
impl Drop for Job {
    fn drop(&mut self) {
        if let Some(place) = &self.place {
            self.client.withdraw(&place.service);
        }
    }
}

/// A lane's whole life.
pub(super) fn work(yielder: &Yielder<Option<Box<Job>>, Stop>, mut next: Option<Box<Job>>, mut session: Session) {
    let (aside, mut locks) = (Aside::new(yielder), Vec::new());
    while let Some(mut job) = next {
        if panic::catch_unwind(AssertUnwindSafe(|| job.run(&mut session, &aside, &mut locks))).is_err() {
            tracing::error!("a script or a procedure has panicked");
            let place = job.place.clone().expect("it has a request");
            (job.client.patience, job.flow) = (Patience::Full, Err(Halt::Last));
            job.client.end_transaction(&place.service.store);
            job.reply.move_to(&mut Vec::new());
            report(&mut job.reply, &place, &CommandError::Fixed("ERR the server has failed in this command"));
            session = place.service.store.session();
            aside.procedure.set(None);
            aside.interpreter.take();
        }
        locks.clear();
        locks.shrink_to(64);
        next = aside.hand_in(job);
    }
}

/// The steps of a procedure that is no part of a transaction. Each has a batch of its own, so it may wait for anything.
pub struct Unhurried<'a> {
    session: &'a mut Session,
    aside: &'a Aside<'a>,
    place: &'a Workplace,
    limits: &'a Limits,
    client: &'a mut Client,
    reply: &'a mut Reply,
    command: &'static Command,
    args: &'a [&'a [u8]],
    needed: &'a mut Position,
}

impl Steps for Unhurried<'_> {
    fn step(&mut self, body: &mut dyn FnMut(&mut Call<'_>) -> Outcome) -> Outcome {
        let Self { session, aside, place, limits, client, reply, command, args, needed } = self;
        loop {
            if aside.is_tired() {
                aside.stop(Stop::Tired, None);
            }
            let outcome = session.batch().map_err(CommandError::from).and_then(|mut batch| {
                let mut call = Call::new(batch.lock_nothing(), place, limits, client, reply).in_lane(Some(aside));
                (call.command, call.args) = (*command, *args);
                let outcome = call.attended(body);
                call.store.unlock();
                let _ = serve_waiters(&mut call.store, place, limits);
                drop(call);
                **needed = batch.take_needed().max(**needed);
                outcome
            });
            if outcome != Err(CommandError::Busy) || place.lanes.is_closing.get() {
                return outcome;
            }
            aside.stop(Stop::Blocked, None);
        }
    }

    fn reply(&mut self) -> &mut Reply {
        self.reply
    }
}
