//! Running requests in groups, so that their cache misses overlap.
//!
//! A group is parsed, and the bucket of each request's first key is prefetched. Then the buckets are read and the
//! records prefetched. Only then do the requests run, in order, and find both in the cache. The whole group has
//! one pin and one reading of the clock. No state outlives a group: a request that could not run is parsed again.
//! If it has a key on disk, the session first reads that and those of the group's later requests, side by side.

use std::mem;
use std::ops::Range;
use std::panic::{self, AssertUnwindSafe};

use almandine_core::durable::Position;
use almandine_core::tier::Faults;
use almandine_core::{Access, Batch, Busy, Database, Key, KeyHash, UnixMillis, Waiter};

use crate::clients::Client;
use crate::dispatch::{Call, Command, Dispatcher, Halt, Request, serve_waiters};
use crate::resp::{CHUNK_BYTES, Parsed, Parser, Partial, ProtocolError, Reply, unquote};
use crate::worker::Workplace;
use crate::{Limits, Service};

const GROUP_REQUESTS: usize = Batch::PREFETCH_KEYS;

/// A group takes no further request once it has this many bytes, so that its pin stays short.
const GROUP_BYTES: usize = 64 << 10;

/// A group ends once the clock has moved on by this much. It is read only after a costly command.
const GROUP_MILLIS: i64 = 2;

/// After a group whose collections were all in the cache, so many go without prefetching into theirs.
const SKIPPED_GROUPS: u8 = 15;

/// A longer element is not prefetched, since it would be hashed under other keys' latches.
const AIMED_BYTES: usize = 1 << 10;

/// Lists that a huge request has stretched are cut back to this.
const KEPT_ARGUMENTS: usize = 4096;

/// One worker's means of running requests.
pub struct Pipeline {
    store: almandine_core::Session,
    parser: Parser<Option<&'static Command>>,
    /// These two are empty between groups, and kept only for their memory.
    arguments: Vec<&'static [u8]>,
    requests: Vec<Pending<'static>>,
    locks: Vec<(KeyHash, Access)>,
    limits: (Limits, u64),
    /// How many more groups go without prefetching into collections.
    skipped_groups: u8,
}

struct Pending<'a> {
    command: Option<&'static Command>,
    arguments: Range<usize>,
    first_key: Option<Key<'a>>,
    /// Where the request ends in the input.
    end: usize,
}

/// What a group has done.
pub struct Group {
    /// The bytes of input that it has used.
    pub len: usize,
    pub requests: usize,
    pub replies: usize,
    /// How far the log must be on disk before the replies may be sent.
    pub needed: Position,
    /// Whether it has taken so long that others should have a turn.
    pub was_slow: bool,
    pub now: UnixMillis,
    pub end: End,
}

/// Why a group has ended.
pub enum End {
    /// Another may follow.
    Full,
    Incomplete(Partial),
    Invalid(ProtocolError),
    Busy,
}

/// Empties a list, and keeps its memory for elements of another lifetime.
fn recycled<T, U>(mut list: Vec<T>) -> Vec<U> {
    list.clear();
    list.shrink_to(KEPT_ARGUMENTS);
    list.into_iter().filter_map(|_| None).collect()
}

/// False if it was not worth it.
#[inline(never)]
fn prefetch_elements(batch: &mut Batch<'_>, requests: &[Pending<'_>], arguments: &[&[u8]]) -> bool {
    let aims = requests.iter().filter_map(|request| {
        let lookahead = request.command?.lookahead.as_ref()?;
        let aim =
            Some(lookahead.aim(&arguments[request.arguments.clone()])).filter(|aim| aim.name.len() <= AIMED_BYTES)?;
        Some((request.first_key?.hash(), (lookahead.step, aim)))
    });
    batch.prefetch_values(aims, |record, number, (step, aim)| step(record, number, aim))
}

impl Pipeline {
    pub fn new(service: &Service) -> Self {
        Self {
            store: service.store.session(),
            parser: Parser::new(),
            arguments: Vec::new(),
            requests: Vec::new(),
            locks: Vec::new(),
            limits: service.limits(),
            skipped_groups: 0,
        }
    }

    #[inline]
    pub fn limits(&mut self, service: &Service) -> &Limits {
        if self.limits.1 != service.limits_version() {
            (self.limits, self.parser) = (service.limits(), Parser::new());
        }
        &self.limits.0
    }

    /// `None` while the store is closed to others.
    pub fn used_bytes(&mut self) -> Option<u64> {
        Some(self.store.batch().ok()?.lock_nothing().usage().total())
    }

    /// Serves whoever is due in the queues that `waiter` is in.
    pub fn serve_queues_of(&mut self, waiter: &Waiter, place: &Workplace, faults: &mut Faults) -> Result<(), Busy> {
        let mut batch = self.store.batch()?;
        batch.swap_faults(faults);
        let mut transaction = batch.lock_nothing();
        transaction.serve_queues_of(waiter);
        let served = serve_waiters(&mut transaction, place, &self.limits.0);
        drop(transaction);
        batch.swap_faults(faults);
        served
    }

    /// As `run_group`, while a script that has run too long has closed the gate. Only what is allowed then runs, and none of
    /// that has keys.
    #[cold]
    pub fn run_group_shut_out(
        &mut self,
        input: &[u8],
        place: &Workplace,
        client: &mut Client,
        reply: &mut Reply,
    ) -> Result<Group, Busy> {
        let own = mem::replace(&mut self.store, place.service.antechamber().ok_or(Busy)?.session());
        place.is_shut_out.set(true);
        let group = panic::catch_unwind(AssertUnwindSafe(|| self.run_group(input, place, client, reply)));
        place.is_shut_out.set(false);
        self.store = own;
        group.unwrap_or_else(|panic| panic::resume_unwind(panic))
    }

    /// Runs the first group of requests in `input`.
    #[inline(never)]
    pub fn run_group(
        &mut self,
        input: &[u8],
        place: &Workplace,
        client: &mut Client,
        reply: &mut Reply,
    ) -> Result<Group, Busy> {
        let mut batch = self.store.batch()?;
        let (limits, table) = (&self.limits.0, &place.service.table);
        let unquoted;
        let mut arguments: Vec<&[u8]> = mem::take(&mut self.arguments);
        let mut requests: Vec<Pending<'_>> = mem::take(&mut self.requests);
        let (mut parsed, mut was_apart, mut looks_ahead) = (0, false, false);

        let mut end = loop {
            if requests.len() == GROUP_REQUESTS || parsed >= GROUP_BYTES || parsed == input.len() {
                break End::Full;
            }
            let start = arguments.len();
            match self.parser.parse(&input[parsed..], limits.max_bulk_bytes, &mut arguments, |name| table.find(name)) {
                Parsed::Request { len, .. } if len > limits.query_buffer_bytes => {
                    break End::Invalid(ProtocolError::RequestTooLong);
                }
                Parsed::Request { name: command, len } => {
                    let is_apart = command.is_some_and(Command::runs_apart);
                    if is_apart && !requests.is_empty() {
                        break End::Full;
                    }
                    let has_key = command.and_then(|command| command.keys.first()).is_some_and(|spec| spec.start == 1);
                    let first_key = arguments.get(start + 1).filter(|_| has_key);
                    let first_key = first_key.map(|name| batch.key(Database::default(), name));
                    looks_ahead |= command.is_some_and(|command| command.lookahead.is_some());
                    parsed += len;
                    requests.push(Pending { command, arguments: start..arguments.len(), first_key, end: parsed });
                    if is_apart {
                        was_apart = true;
                        break End::Full;
                    }
                }
                Parsed::Blank { len } => parsed += len,
                Parsed::Quoted { .. } if !requests.is_empty() => break End::Full,
                Parsed::Quoted { line, len } => {
                    unquoted = match unquote(line) {
                        Ok(words) => words,
                        Err(error) => break End::Invalid(error),
                    };
                    arguments.extend(unquoted.iter().map(Vec::as_slice));
                    let command = table.find(arguments[0]);
                    parsed += len;
                    requests.push(Pending { command, arguments: 0..arguments.len(), first_key: None, end: parsed });
                    was_apart = true;
                    break End::Full;
                }
                Parsed::Incomplete(partial) => break End::Incomplete(partial),
                Parsed::Invalid(error) => break End::Invalid(error),
            }
        };

        if was_apart {
            place.publish_counts();
        }
        batch.prefetch(requests.iter().filter_map(|request| request.first_key).map(Key::hash));
        if looks_ahead && requests.len() > 2 {
            self.skipped_groups = match self.skipped_groups {
                0 if prefetch_elements(&mut batch, &requests, &arguments) => 0,
                0 => SKIPPED_GROUPS,
                left => left - 1,
            };
        }

        let (now, full_reply) = (batch.now(), reply.len() + CHUNK_BYTES);
        batch.swap_faults(&mut client.faults);
        let call = Call::new(batch.lock_nothing(), place, limits, client, reply).for_bytes(parsed);
        let mut dispatcher = Dispatcher::new(call, &mut self.locks);
        let (mut ran, mut was_slow) = (0, false);
        for &Pending { command, arguments: ref range, ref first_key, .. } in &requests {
            let request = Request { command, args: &arguments[range.clone()], first_key: first_key.as_ref() };
            let flow = dispatcher.dispatch(request);
            if let Err(halt @ (Halt::Busy | Halt::Again)) = flow {
                end = if halt == Halt::Busy { End::Busy } else { End::Full };
                break;
            }
            ran += 1;
            was_slow = command.is_some_and(|command| command.is_costly) && UnixMillis::now().0 - now.0 >= GROUP_MILLIS;
            if flow.is_err() || was_slow || dispatcher.needs_attention(full_reply) {
                end = End::Full;
                break;
            }
        }
        if matches!(end, End::Busy) && dispatcher.has_faults() {
            for &Pending { command, arguments: ref range, .. } in &requests[ran + 1..] {
                dispatcher.read_ahead(Request { command, args: &arguments[range.clone()], first_key: None });
            }
        }
        let replies = ran - dispatcher.unanswered;
        drop(dispatcher);
        batch.swap_faults(&mut client.faults);
        if ran > 0 {
            client.faults.note_progress();
        }
        let len = if ran == requests.len() { parsed } else { requests[..ran].last().map_or(0, |last| last.end) };

        (self.arguments, self.requests) = (recycled(arguments), recycled(requests));
        self.locks.clear();
        self.locks.shrink_to(KEPT_ARGUMENTS);
        Ok(Group { len, requests: ran, replies, needed: batch.take_needed(), was_slow, now, end })
    }
}
