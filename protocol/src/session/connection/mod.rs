//! A connection's state and decisions, with no I/O: bytes go in, and bytes and a status come out.

mod access;
mod disk;
mod memory;
mod replica;
mod shard;
mod waiting;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use almandine_core::UnixMillis;
use almandine_core::durable::Position;
use almandine_core::runtime::Chunk;
use almandine_core::tier::{Faults, Fetched, Read};
use disk::Hold;

use super::input::Input;
use super::pipeline::End;
use crate::Limits;
use crate::clients::{Activity, Client, Handle, Message, Traits};
use crate::hub::Topic;
use crate::resp::{CHUNK_BYTES, ProtocolError, Reply, guest_request};
use crate::service::Statistic;
use crate::worker::Workplace;

/// The work that a session may do before others get their turn, in small commands: well under a millisecond.
const TURN: usize = 4096;
/// Moving this many bytes is as much work as a small command.
const BYTES_PER_WORK: usize = 128;
/// A turn also ends when the clock has moved on by this much.
const TURN_MILLIS: i64 = 2;

/// A connection that has fallen idle gives back its buffers if they are larger than this.
const IDLE_BYTES: usize = 8 << 10;

/// With this many unsent bytes, requests wait rather than add to them.
const BACKLOG_BYTES: usize = 64 << 20;

/// What a connection needs next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Status {
    /// More input.
    Starved,
    /// Its client to read. Input is still taken, since a client may write all its requests before it reads a reply.
    Backlogged,
    /// To let other sessions run.
    Tired,
    /// To make its [reads](Connection::take_reads), or if it has none, to wait for a latch or for room.
    Blocked,
    /// The answer to a blocking or deferred command, or its deadline. Input is still taken, to see the client leave.
    Waiting,
    /// The disk to have what its replies show.
    Committing,
    /// To send what is left, and close.
    Finishing,
    /// To close now.
    Dropped,
}

pub struct Connection<'a> {
    place: &'a Workplace,
    client: Client,
    input: Input,
    reply: Reply,
    /// The unsent bytes of the chunk that has been taken from `reply`.
    sending_bytes: usize,
    /// What the store has been told that the buffers hold.
    charged_bytes: usize,
    /// The alarms that have passed while a value was being sent from the store's memory.
    shared_alarms: u8,
    activity: Activity,
    /// Done since the session last let others run.
    work: usize,
    /// The part of `work` that was sending.
    sending_work: usize,
    /// When the first group of this turn began.
    turn_began: Option<UnixMillis>,
    /// The bytes received and sent as of the last alarm.
    traffic_at_alarm: u64,
    above_soft_limit_since: Option<Instant>,
    is_nudged: bool,
    /// Whether the inbox may have messages.
    has_mail: bool,
    hold: Option<Hold>,
    /// What the last group needed on disk. If that ended in a wait, even a timeout shows what it saw.
    last_needed: Position,
    /// The version of the users that its subscriptions have been held to.
    reviewed: u64,
    /// The same for the cluster's chart.
    charted: u64,
    paused_until: Option<Instant>,
}

impl Drop for Connection<'_> {
    fn drop(&mut self) {
        self.abandon_wait();
        self.charge_for(0);
        // Whoever sees that the client has gone finds the reason counted.
        self.place.publish_counts();
        self.client.withdraw(&self.place.service);
    }
}

impl<'a> Connection<'a> {
    pub fn new(place: &'a Workplace, handle: Arc<Handle>, input: Input) -> Self {
        let activity = handle.profile().activity;
        let mut connection = Self {
            place,
            client: Client { faults: Faults::patient(), ..Client::new(handle) },
            input,
            reply: Reply::default(),
            sending_bytes: 0,
            charged_bytes: 0,
            shared_alarms: 0,
            activity,
            work: 0,
            sending_work: 0,
            turn_began: None,
            traffic_at_alarm: 0,
            above_soft_limit_since: None,
            is_nudged: false,
            has_mail: false,
            hold: None,
            last_needed: Position::default(),
            reviewed: 0,
            charted: 0,
            paused_until: None,
        };
        connection.greet();
        connection
    }

    /// With the limit on output that goes for this client.
    #[inline]
    fn limits(&self) -> Limits {
        let limits = *self.place.pipeline.borrow_mut().limits(&self.place.service);
        if self.client.login.is_guest() {
            return access::for_guests(limits);
        }
        if self.client.traits.contains(Traits::REPLICA) {
            return replica::for_replicas(limits);
        }
        let listens = !self.client.subscriptions.is_empty() | self.client.traits.contains(Traits::MONITOR);
        Limits { output: if listens { limits.subscriber_output } else { limits.output }, ..limits }
    }

    /// Puts the inbox's messages after the replies so far. Not while those are held, and may yet be dropped.
    #[inline(never)]
    fn collect_mail(&mut self, limits: &Limits) -> Option<Status> {
        let (mut inbox, written) = (self.client.handle.inbox(), self.reply.len());
        inbox.messages.set_limit(limits.output.hard_bytes);
        self.reply.set_limit(limits.output.hard_bytes);
        self.reply.append(&mut inbox.messages);
        drop(inbox);
        (self.has_mail, self.work) = (false, self.work + (self.reply.len() - written) / BYTES_PER_WORK);
        self.is_over_output_limit(limits).then(|| self.drop_for_output())
    }

    #[inline]
    pub fn unsent_bytes(&self) -> usize {
        self.reply.len() + self.sending_bytes
    }

    /// Takes in received bytes, and returns the buffer for the next receive.
    pub fn received(&mut self, landing: Box<[u8]>, len: usize) -> io::Result<Box<[u8]>> {
        self.work += len / BYTES_PER_WORK;
        self.activity.received_bytes += len as u64;
        self.place.counts.add(Statistic::ReceivedBytes, len as u64);
        if self.client.is_closing { Ok(landing) } else { self.input.append(landing, len) }
    }

    /// The next bytes to send.
    pub fn take_chunk(&mut self) -> Option<Chunk> {
        if self.hold.is_some() {
            return None;
        }
        self.reply.take().inspect(|chunk| self.sending_bytes = chunk.len())
    }

    /// Notes that `len` more bytes of `chunk` are sent. Returns it, and how much of it is sent, if some is left.
    pub fn sent(&mut self, chunk: Chunk, len: usize) -> Option<(Chunk, usize)> {
        self.work += len / BYTES_PER_WORK;
        self.sending_work += len / BYTES_PER_WORK;
        self.activity.sent_bytes += len as u64;
        self.place.counts.add(Statistic::SentBytes, len as u64);
        self.sending_bytes -= len;
        if self.sending_bytes > 0 {
            let from = chunk.len() - self.sending_bytes;
            return Some((chunk, from));
        }
        self.reply.recycle(chunk);
        if self.reply.largest_shared_bytes() == 0 {
            self.shared_alarms = 0;
        }
        None
    }

    /// The session has been suspended, so others have had their turn.
    pub fn rested(&mut self) {
        (self.work, self.sending_work, self.turn_began) = (0, 0, None);
    }

    /// Whether the session has sent so much in this turn that sending too must wait for the next.
    pub fn is_exhausted(&self) -> bool {
        self.sending_work >= TURN
    }

    /// Whether the connection keeps memory that it should give back if it falls idle.
    #[inline]
    pub fn has_large_buffers(&self) -> bool {
        self.input.len() + self.unsent_bytes() == 0 && self.input.kept_bytes() + self.reply.capacity() > IDLE_BYTES
    }

    /// Counts the alarm against a value that is being sent from the store, and gives back the buffers if nothing
    /// has come or gone since the last call.
    pub fn heed_alarm(&mut self) {
        self.shared_alarms += u8::from(self.has_uncharged_value());
        let traffic = self.activity.received_bytes + self.activity.sent_bytes;
        if std::mem::replace(&mut self.traffic_at_alarm, traffic) == traffic && self.has_large_buffers() {
            self.input.shrink();
            self.reply.shrink();
            self.client.handle.inbox().messages.shrink();
        }
    }

    /// Takes the client off the list. True if it has made a request within `recently`, and so may be making another.
    pub fn leave(&self, recently: Duration) -> bool {
        self.place.service.clients.remove(self.client.handle.id);
        UnixMillis::now().0 - self.activity.last_active.0 < recently.as_millis() as i64
    }

    #[cold]
    fn is_still_idle(&self) -> bool {
        let traffic = self.activity.received_bytes + self.activity.sent_bytes;
        self.client.handle.profile().quiet_since.is_some_and(|(_, before)| before == traffic)
    }

    /// False if the connection must close now.
    pub fn obey(&mut self, message: Message) -> bool {
        match message {
            Message::Kill | Message::Finish => self.client.is_closing = true,
            Message::Nudge => self.is_nudged = true,
            Message::Mail => self.has_mail = true,
            Message::Idle if self.is_still_idle() => return false,
            Message::Answered | Message::Idle => {}
        }
        message != Message::Kill
    }

    /// Runs requests until it has to stop.
    pub fn run(&mut self) -> Status {
        let mut status = loop {
            if let Some(status) = self.run_group() {
                break status;
            }
        };
        if self.hold.is_some() && !matches!(status, Status::Dropped | Status::Committing) && !self.release() {
            status = Status::Committing;
        }
        if self.client.traits.contains(Traits::REPLICA) && status != Status::Dropped {
            status = self.feed(status);
        }
        if self.charge() && status != Status::Dropped {
            status = self.keep_within_cap().unwrap_or(status);
        }
        if !matches!(status, Status::Blocked | Status::Tired | Status::Backlogged) {
            self.client.faults.clear();
        }
        self.publish(status);
        status
    }

    /// The records on disk that a blocked connection needs.
    pub fn take_reads(&mut self) -> Vec<Read> {
        self.client.faults.take_reads()
    }

    pub fn deliver(&mut self, records: Vec<Fetched>) {
        records.into_iter().for_each(|record| self.client.faults.deliver(record));
    }

    fn run_group(&mut self) -> Option<Status> {
        if self.reviewed != self.place.service.acl.version() {
            self.review_login();
        }
        if !self.client.subscriptions.is_empty() {
            self.review_shard_channels();
        }
        let limits = self.limits();
        self.paused_until = None;
        if let Some(message) = self.client.handle.mailbox.take() {
            return (!self.obey(message)).then_some(Status::Dropped);
        }
        if self.is_held_up() {
            return Some(if self.input.len() > limits.query_buffer_bytes {
                Status::Dropped
            } else {
                Status::Committing
            });
        }
        // An invalidation must not overtake the reply of the script that has read the key.
        let is_in_lane = || self.client.deferred.as_ref().is_some_and(|deferred| deferred.is_in_lane);
        if self.has_mail && self.hold.is_none() && !self.client.is_closing && !is_in_lane() {
            return self.collect_mail(&limits);
        }
        if self.client.deferred.is_some() {
            return self.finish_deferred(&limits);
        }
        if self.client.waiting.is_some() {
            return self.go_on_waiting(&limits);
        }
        if self.work >= TURN {
            return Some(Status::Tired);
        }
        if self.client.is_closing {
            return Some(Status::Finishing);
        }
        if !self.input.is_worth_parsing(limits.max_bulk_bytes) {
            return self.starved(&limits);
        }
        // Whichever of the two backlogs is smaller may grow, until the input nears its own limit.
        if self.unsent_bytes() > CHUNK_BYTES.max(self.input.len())
            && self.unsent_bytes() > self.backlog_bytes(&limits)
            && self.input.len() < limits.query_buffer_bytes / 2
        {
            return Some(Status::Backlogged);
        }

        self.reply.set_limit(limits.output.hard_bytes);
        self.reply.set_memory_limit(memory::allowed_bytes(&limits).unwrap_or(0));
        let (place, written, mark) = (self.place, self.reply.len(), self.reply.mark());
        let input = match self.client.login.is_guest().then(|| guest_request(self.input.unread())) {
            Some(Err(error)) => return self.fail(error),
            Some(Ok(request)) => request,
            None => self.input.unread(),
        };
        let mut pipeline = place.pipeline.borrow_mut();
        let mut group = pipeline.run_group(input, place, &mut self.client, &mut self.reply);
        if group.is_err() && place.service.scripts.running.is_overdue() {
            group = pipeline.run_group_shut_out(input, place, &mut self.client, &mut self.reply);
        }
        drop(pipeline);
        let Ok(group) = group else { return Some(Status::Blocked) };
        self.hold_back(mark, group.replies, group.needed);
        self.last_needed = group.needed;
        self.reply.cut_if_full();
        if self.is_over_output_limit(&limits) {
            return Some(self.drop_for_output());
        }
        self.input.consume(group.len);
        let moved = group.len + self.reply.len().saturating_sub(written);
        self.work += group.requests + moved / BYTES_PER_WORK;
        if group.was_slow || group.now.0 - self.turn_began.get_or_insert(group.now).0 >= TURN_MILLIS {
            self.work += TURN;
        }
        self.activity.commands += group.requests as u64;
        self.activity.last_active = group.now;
        match group.end {
            End::Full => None,
            End::Incomplete(partial) => {
                self.input.partial = partial;
                self.starved(&limits)
            }
            End::Invalid(error) => self.fail(error),
            End::Busy if std::mem::take(&mut self.client.is_paused) => self.sit_out_pause(&limits),
            End::Busy => Some(Status::Blocked),
        }
    }

    /// All that is left of the input is the start of one request.
    fn starved(&mut self, limits: &Limits) -> Option<Status> {
        if self.input.len() <= limits.query_buffer_bytes {
            return Some(Status::Starved);
        }
        self.fail(ProtocolError::RequestTooLong)
    }

    /// Ends the connection with an error reply.
    fn fail(&mut self, error: ProtocolError) -> Option<Status> {
        let (id, peer) = (self.client.handle.id, &self.client.handle.endpoints.peer);
        if error == ProtocolError::RequestTooLong {
            tracing::warn!(id, peer, "closing a client at client-query-buffer-limit");
            self.place.counts.add(Statistic::QueryLimitDisconnections, 1);
        } else {
            tracing::debug!(id, peer, ?error, "closing a client after a protocol error");
        }
        self.close_with_error(&error.message());
        None
    }

    fn close_with_error(&mut self, message: &[u8]) {
        self.place.count_error(message);
        self.reply.error(message);
        self.input.consume(self.input.len());
        self.client.is_closing = true;
    }

    fn is_over_output_limit(&self, limits: &Limits) -> bool {
        self.reply.has_overflowed() || (1..self.unsent_bytes()).contains(&limits.output.hard_bytes)
    }

    /// A client that does not read cannot be told why.
    pub fn drop_for_output(&mut self) -> Status {
        let handle = &self.client.handle;
        tracing::warn!(
            id = handle.id,
            peer = handle.endpoints.peer,
            "closing a client at client-output-buffer-limit or maxmemory"
        );
        self.place.counts.add(Statistic::OutputLimitDisconnections, 1);
        Status::Dropped
    }

    /// How much longer the client may stay above the soft limit on unsent bytes. `None` while it is not above it.
    pub fn soft_limit_grace(&mut self) -> Option<Duration> {
        let limits = self.limits();
        if !(1..self.unsent_bytes()).contains(&limits.output.soft_bytes) {
            self.above_soft_limit_since = None;
            return None;
        }
        let since = *self.above_soft_limit_since.get_or_insert_with(Instant::now);
        // Redis counts whole seconds, and drops the client when there are more than the limit.
        Some(Duration::from_secs(limits.output.soft_seconds.saturating_add(1)).saturating_sub(since.elapsed()))
    }

    /// Makes the session's figures visible to CLIENT LIST and INFO.
    fn publish(&mut self, status: Status) {
        self.place.publish_counts();
        self.client.handle.profile().activity = Activity {
            database: self.client.database,
            version: self.reply.version,
            last_command: self.client.last_command,
            input_bytes: self.input.len(),
            input_capacity: self.input.capacity(),
            output_bytes: self.unsent_bytes(),
            queued: self.client.multi.len(),
            queued_bytes: self.client.multi.memory(),
            watched_keys: self.client.watches.len(),
            subscriptions: Topic::ALL.map(|topic| self.client.subscriptions.count(topic)),
            traits: self.client.traits,
            is_waiting: matches!(status, Status::Tired | Status::Blocked | Status::Waiting | Status::Committing),
            ..self.activity
        };
    }
}
