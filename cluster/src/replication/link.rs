//! A replica's end of the connection to its primary. It outlives any one connection.
//!
//! ```text
//! greeting -> asking -> framed: resume ---------------------------> streaming
//!                    |          snapshot -> loading -> adopting --> streaming
//!                    `-> a Redis: see `redis`
//! ```

use std::mem;
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

use almandine_core::Busy;
use almandine_core::durable::{Aside, Follower, Place, Staging, Standing};
use almandine_protocol::Service;
use almandine_protocol::replication::{CAPABILITY, IDENTITY, SHARD, Settings};
use bytes::{Buf, Bytes, BytesMut};
use futures::channel::oneshot;

use super::redis::{Download, Foreign};
use super::wire::{self, Frame, Kind};
use super::{Failover, FailoverPhase, NO_HEIR, Node, Stage, Upstream};

/// A primary hears from its replica at least this often.
const HEARTBEAT: Duration = Duration::from_secs(1);

/// No answer to a greeting is longer.
const LONGEST_LINE: usize = 4096;

/// What a link needs next. Either way it is to [`work`](Link::work) again afterwards.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Next {
    /// More bytes, or the end of so much time.
    Input(Duration),
    /// A moment for the store.
    Rest,
}

/// Why a connection must end.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Break {
    /// Another may do better.
    Passing(String),
    /// The link stays down until the next REPLICAOF.
    Fatal(String),
}

impl<T: Into<String>> From<T> for Break {
    fn from(reason: T) -> Self {
        Self::Passing(reason.into())
    }
}

pub(super) enum Phase {
    Closed,
    /// With whether each answer that is still to come must be a good one, the last first.
    Greeting(Vec<bool>),
    Asking,
    /// Frames follow, and the first has yet to say which way.
    Framed,
    /// The staging is begun once the store allows.
    Loading {
        place: Place,
        keys: u64,
        staging: Option<Box<Staging>>,
    },
    Downloading(Download),
    Adopting(oneshot::Receiver<Result<(), String>>),
    /// With the entries that have yet to be repeated.
    Streaming(Box<Follower>, Bytes),
    Relaying,
}

pub struct Link {
    pub(super) node: Arc<Node>,
    pub(super) service: Arc<Service>,
    pub(super) phase: Phase,
    pub(super) input: BytesMut,
    output: Vec<u8>,
    /// How far a Redis primary has been followed.
    pub(super) foreign: Option<Foreign>,
    heard_at: Instant,
    /// The offsets in memory and on disk that the primary was last told of, and when. `None` has it told at once.
    pub(super) confirmed: Option<([Option<u64>; 2], Instant)>,
    wanted_on_disk: u64,
}

impl Link {
    pub fn new(node: Arc<Node>, service: Arc<Service>) -> Self {
        let (input, output, foreign, confirmed, wanted_on_disk) = Default::default();
        Self {
            heard_at: node.now(),
            node,
            service,
            phase: Phase::Closed,
            input,
            output,
            foreign,
            confirmed,
            wanted_on_disk,
        }
    }

    pub(super) fn report(&self, change: impl FnOnce(&mut Upstream)) {
        self.node.update(|state| state.upstream.as_mut().map(change));
    }

    /// If this server is asking its primary to take over.
    fn with_failover<T>(&self, change: impl FnOnce(&mut Failover) -> T) -> Option<T> {
        self.node.update(|state| {
            state.failover.as_mut().filter(|failover| failover.phase == FailoverPhase::Yielding).map(change)
        })
    }

    fn send(&mut self, words: &[&str]) {
        self.output.extend(format!("*{}\r\n", words.len()).bytes());
        words.iter().for_each(|word| self.output.extend(format!("${}\r\n{word}\r\n", word.len()).bytes()));
    }

    /// False while the store could not take what a primary sends.
    pub fn may_connect(&self) -> bool {
        !self.node.state().is_adopting && self.check_disk().is_ok()
    }

    fn check_disk(&self) -> Result<(), Break> {
        let durability = &self.node.durability;
        let error = (durability.standing() != Standing::Open).then(|| durability.status().log_error).flatten();
        error.map_or(Ok(()), |error| Err(format!("the operation log here cannot be written: {error}").into()))
    }

    /// A connection has been made.
    pub fn open(&mut self) {
        let Settings { user, password, announced_host, announced_port, .. } = self.node.state().settings.clone();
        let (port, identity) = (announced_port.to_string(), format!("{IDENTITY}{}", self.node.identity));
        let shard = self.node.state().shard.as_ref().map(|terms| format!("{SHARD}{}", terms.shard));
        let login = if user.is_empty() { vec!["AUTH", &password] } else { vec!["AUTH", &user, &password] };
        let greetings = [
            Some(login).filter(|_| !password.is_empty()),
            Some(vec!["REPLCONF", "listening-port", &port]),
            Some(vec!["REPLCONF", "ip-address", &announced_host]).filter(|_| !announced_host.is_empty()),
            Some(vec!["REPLCONF", "capa", "eof", "capa", "psync2", "capa", CAPABILITY, "capa", &identity]),
            shard.as_deref().map(|shard| vec!["REPLCONF", "capa", shard]),
            // Or Valkey would send a file that has no place for the expiries of fields. Redis refuses this one.
            Some(vec!["REPLCONF", "version", "9.1.0"]),
        ];
        greetings.iter().flatten().for_each(|words| self.send(words));
        self.phase = Phase::Greeting(
            greetings.iter().flatten().rev().map(|words| words[1] != "version" || words[0] == "AUTH").collect(),
        );
        self.heard_at = self.node.now();
        self.report(|upstream| upstream.stage = Stage::Greeting);
    }

    /// The connection has ended, or could not be made. Whatever part of a snapshot has come is given up.
    pub fn close(&mut self, why: Break) {
        if !matches!(
            mem::replace(&mut self.phase, Phase::Closed),
            Phase::Relaying | Phase::Greeting(_) | Phase::Asking | Phase::Closed
        ) {
            self.foreign = None;
        }
        self.foreign.iter_mut().for_each(Foreign::rewind);
        self.with_failover(|failover| {
            if failover.offers == 0 {
                failover.phase = FailoverPhase::Answered(false);
            }
        });
        (self.input, self.output, self.confirmed, self.wanted_on_disk) = Default::default();
        let now = self.node.now();
        self.report(|upstream| {
            match &why {
                _ if upstream.error.as_ref() == Some(&why) => {}
                Break::Passing(reason) => tracing::warn!("the link to {} is down: {reason}", upstream.address),
                Break::Fatal(reason) => {
                    tracing::error!("{} is no longer followed, until the next REPLICAOF: {reason}", upstream.address)
                }
            }
            if mem::replace(&mut upstream.stage, Stage::Down) == Stage::Up {
                upstream.down_since = Some(now);
            }
            upstream.error = Some(why);
        });
    }

    pub fn receive(&mut self, bytes: &[u8]) {
        self.input.extend_from_slice(bytes);
        self.heard_at = self.node.now();
        if let Some(upstream) = &mut self.node.state().upstream {
            upstream.heard_at = Some(self.heard_at);
            upstream.loaded_bytes += bytes.len() as u64;
        }
    }

    /// The bytes to send.
    pub fn take_output(&mut self) -> Vec<u8> {
        mem::take(&mut self.output)
    }

    /// Goes as far as the input and the store allow.
    pub fn work(&mut self) -> Result<Next, Break> {
        self.check_disk()?;
        let rests = loop {
            match self.step()? {
                Ok(true) => {}
                Ok(false) => break false,
                Err(Busy) => break true,
            }
        };
        let (is_syncing, now) = (self.confirm(), self.node.now());
        if rests {
            // It is not the primary that is silent.
            self.heard_at = now;
            return Ok(Next::Rest);
        }
        if now.saturating_duration_since(self.heard_at) > self.node.timeout() {
            return Err("the primary has been silent for repl-timeout".into());
        }
        Ok(Next::Input(if is_syncing { Duration::from_millis(2) } else { HEARTBEAT / 4 }))
    }

    /// Tells the primary how far this server has come, if that is due. True if its log is soon going to be further on disk.
    fn confirm(&mut self) -> bool {
        let (durability, now) = (&self.node.durability, self.node.now());
        let offsets @ [offset, synced] = match (&self.phase, &self.foreign) {
            (Phase::Streaming(..), _) => [durability.offset(), durability.synced_offset()],
            (Phase::Relaying, Some(foreign)) => [Some(foreign.offset), None],
            (Phase::Framed | Phase::Loading { .. } | Phase::Adopting(_), None) => [None; 2],
            // Redis takes a line break as a sign of life, and an offset as a sign that the data is loaded.
            (Phase::Downloading(_) | Phase::Adopting(_), _) => [None; 2],
            _ => return false,
        };
        let heartbeat = HEARTBEAT.min(self.node.timeout() / 3);
        let is_wanted =
            offset >= Some(self.wanted_on_disk) && synced < Some(self.wanted_on_disk) && self.wanted_on_disk > 0;
        let commit =
            durability.logged().filter(|_| is_wanted).map(|position| durability.poll_commit(position, Waker::noop()));
        if self.confirmed.is_none_or(|(before, at)| before != offsets || now.saturating_duration_since(at) >= heartbeat)
        {
            self.confirmed = Some((offsets, now));
            let [offset_text, synced] = offsets.map(|offset| offset.map_or("-1".into(), |offset| offset.to_string()));
            match (self.foreign.is_some() || matches!(self.phase, Phase::Downloading(_)), offset) {
                (true, None) => self.output.push(b'\n'),
                (true, Some(_)) => self.send(&["REPLCONF", "ACK", &offset_text]),
                (false, _) => self.send(&["REPLCONF", "ACK", &offset_text, "FACK", &synced]),
            }
        }
        commit.is_some()
    }

    /// Takes a line off the input. A primary that is preparing its answer sends empty ones.
    pub(super) fn take_line(&mut self) -> Result<Option<String>, Break> {
        self.input.advance(self.input.iter().take_while(|&&byte| byte == b'\n').count());
        match self.input.iter().take(LONGEST_LINE).position(|&byte| byte == b'\n') {
            Some(end) => {
                Ok(Some(self.input.split_to(end + 1).trim_ascii_end().escape_ascii().to_string().replace("\\'", "'")))
            }
            None if self.input.len() >= LONGEST_LINE => Err("what answers there is no Redis server".into()),
            None => Ok(None),
        }
    }

    /// False if it takes more input.
    fn step(&mut self) -> Result<Result<bool, Busy>, Break> {
        match &mut self.phase {
            Phase::Closed => return Ok(Ok(false)),
            Phase::Greeting(_) | Phase::Asking => {
                let Some(line) = self.take_line()? else { return Ok(Ok(false)) };
                self.hear(&line)?;
            }
            Phase::Downloading(_) => return self.download(),
            Phase::Relaying => return self.relay(),
            Phase::Adopting(adoption) => {
                let Some(outcome) = adoption.try_recv().map_err(|_| "the server is stopping")? else {
                    return Ok(Err(Busy));
                };
                outcome?;
                self.service.take_note(Aside::Sweep);
                tracing::info!(
                    keys = self.node.durability.store().key_count(),
                    "the primary's data has taken the place of the old"
                );
                self.go_up();
            }
            Phase::Streaming(follower, entries) if !entries.is_empty() => {
                let mut rest = &entries[..];
                let repeated = follower.repeat(&mut rest, &mut |aside| self.service.take_note(aside));
                entries.advance(entries.len() - rest.len());
                return repeated.map(|repeated| repeated.map(|()| true)).map_err(|error| self.disown(&error));
            }
            phase => {
                if let Phase::Loading { keys, staging, .. } = phase {
                    let begun = if staging.is_some() {
                        Ok(())
                    } else {
                        Staging::begin(&self.node.durability, *keys).map(|begun| *staging = Some(Box::new(begun)))
                    };
                    match begun.and_then(|()| staging.as_deref_mut().map_or(Err(Busy), Staging::find_room)) {
                        Ok(room) => room.map_err(|error| format!("the snapshot cannot be loaded: {error}"))?,
                        Err(Busy) => return Ok(Err(Busy)),
                    }
                }
                let Some(frame) = wire::read(&mut self.input)? else { return Ok(Ok(false)) };
                self.take_frame(frame)?;
            }
        }
        Ok(Ok(true))
    }

    fn hear(&mut self, line: &str) -> Result<(), Break> {
        let Phase::Greeting(answers) = &mut self.phase else {
            let is_agreed = line == wire::ANSWER;
            // An offer whose answer was lost may have been taken, and then only the target itself can say that it has not.
            let is_refused = |failover: &Failover| failover.offers == 1 || line.ends_with(NO_HEIR);
            self.with_failover(|failover| {
                if is_agreed || is_refused(failover) {
                    failover.phase = FailoverPhase::Answered(is_agreed);
                }
            });
            if !is_agreed {
                return self.hear_redis(line);
            }
            (self.phase, self.foreign) = (Phase::Framed, None);
            return Ok(());
        };
        if answers.pop() == Some(true) && !line.starts_with('+') {
            // An error may quote the request, and so the password.
            let shown = if line.contains("unknown command") { "that it lacks a command" } else { line };
            return Err(format!("the primary has answered {shown}").into());
        }
        if answers.is_empty() {
            let (id, next) = match (&self.foreign, self.node.durability.place()) {
                (Some(foreign), _) => (foreign.id.clone(), (foreign.offset + 1).to_string()),
                (None, Some(place)) => (place.oldest_id().to_string(), (place.offset + 1).to_string()),
                (None, None) => ("?".into(), "-1".into()),
            };
            let offer = self.with_failover(|failover| {
                failover.offers += 1;
                1 + usize::from(failover.handover.is_forced)
            });
            self.send(&["PSYNC", &id, &next, "FAILOVER", "FORCE"][..3 + offer.unwrap_or(0)]);
            self.phase = Phase::Asking;
        }
        Ok(())
    }

    fn take_frame(&mut self, Frame { kind, number, payload }: Frame) -> Result<(), Break> {
        let (place, durability) =
            (|| Place::decode(&payload).map_err(|_| "the stream is damaged"), &self.node.durability);
        match (kind, &mut self.phase) {
            (Kind::Ping, _) => self.wanted_on_disk = self.wanted_on_disk.max(number),
            (Kind::Abort, _) => {
                return Err(format!(
                    "the primary has dropped this replica: {}",
                    payload[..payload.len().min(LONGEST_LINE)].escape_ascii()
                )
                .into());
            }
            (Kind::Resume, Phase::Framed) if durability.offset() == Some(place()?.offset) => {
                durability.rename_place(&place()?);
                self.go_up();
            }
            (Kind::Snapshot, Phase::Framed) => {
                self.phase = Phase::Loading { place: place()?, keys: number, staging: None };
                self.report(|upstream| (upstream.stage, upstream.loaded_bytes) = (Stage::Loading, 0));
            }
            (Kind::Ops, Phase::Loading { staging: Some(staging), .. }) => {
                staging.apply(&payload).map_err(|error| format!("the snapshot cannot be loaded: {error}"))?
            }
            (Kind::Whole, Phase::Loading { place, staging, .. }) => {
                let (staging, place) = (staging.take().map(|staging| *staging), place.clone());
                self.adopt(staging, Some(place));
            }
            (Kind::Entries, Phase::Streaming(_, entries)) if durability.offset() == Some(number) => *entries = payload,
            (Kind::Entries, Phase::Streaming(..)) => {
                let own = durability.offset().unwrap_or(0);
                return Err(self.disown(&format!("it begins at offset {number}, and this server is at {own}")));
            }
            _ => return Err("the primary has sent something out of turn".into()),
        }
        Ok(())
    }

    /// Has the data replaced, or with nothing staged, only its history.
    pub(super) fn adopt(&mut self, staged: Option<Staging>, place: Option<Place>) {
        let ((adopted, adoption), node) = (oneshot::channel(), Arc::clone(&self.node));
        self.node.state().is_adopting = true;
        let done = move |outcome: Result<(), &str>| {
            let awaits_log = outcome.is_ok() && node.durability.policy().log.is_some();
            node.update(|state| (state.is_adopting, state.awaits_log) = (false, awaits_log));
            if awaits_log {
                node.durability.clone().when_in_force(Box::new(move |_| node.update(|state| state.awaits_log = false)));
            }
            let _ = adopted.send(outcome.map_err(String::from));
        };
        self.node.durability.adopt(staged, place, Box::new(done));
        self.phase = Phase::Adopting(adoption);
    }

    /// The data is no longer that of any place in the primary's history, nor what the log here leads to.
    fn disown(&mut self, cause: &dyn std::fmt::Display) -> Break {
        self.adopt(None, None);
        tracing::error!("an entry from the primary cannot be applied, so the data is going to be replaced: {cause}");
        format!("an entry cannot be applied: {cause}").into()
    }

    pub(super) fn go_up(&mut self) {
        let offset = self.foreign.as_ref().map(|foreign| foreign.offset);
        self.phase = match offset {
            Some(_) => Phase::Relaying,
            None => Phase::Streaming(Box::new(Follower::new(&self.node.durability)), Bytes::new()),
        };
        self.report(|upstream| {
            tracing::info!("the link to {} is up", upstream.address);
            (upstream.stage, upstream.error, upstream.foreign_offset) = (Stage::Up, None, offset);
        });
    }
}
