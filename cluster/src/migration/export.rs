//! The source's side of a job.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, TryRecvError};
use std::task::{Poll, Waker};

use almandine_core::durable::{Delivery, Parcel, Tap};
use almandine_core::slots::{Changes, Freight, Slots};
use almandine_core::{Busy, Session};

use super::{Frame, Line, Next, Note, OUT_OF_TURN, Porter, SOON, WINDOW};
use crate::council::Id;
use crate::member::Member;

const BLOCK_BYTES: usize = if cfg!(test) { 200 } else { 512 << 10 };

/// Writes wait once no more keys than this have changed in a round, or the rounds have stopped getting smaller.
const FEW_KEYS: usize = if cfg!(test) { 2 } else { 2000 };

/// What the names of the changed keys may take.
const CHANGES_BYTES: u64 = 1 << 30;

enum Phase {
    Offered,
    Settling(u64),
    Clearing,
    Tapping(Receiver<Result<Tap, String>>),
    Snapshot(Parcel),
    /// With whether the target has been asked to secure what it has, and whether it has.
    CatchingUp(Option<bool>),
    /// Writes wait. With the end of the stream, until that has been read.
    Frozen(Option<u64>),
    Ended,
    Proposed,
}

pub struct Export {
    line: Line,
    phase: Phase,
    slots: Slots,
    session: Session,
    tap: Option<Tap>,
    /// Whether the store had no stream before.
    has_begun_stream: bool,
    freight: Freight,
    changes: Changes,
    /// The keys of this round that have yet to be sent, and how many the round has had.
    names: Vec<Box<[u8]>>,
    round_keys: usize,
    untaken: usize,
    /// Until when writes may wait.
    deadline: u64,
}

impl Export {
    /// `None` if the job is over already.
    pub fn new(member: Arc<Member>, name: Id) -> Option<Self> {
        let (session, mut line) = (member.durability.store().session(), Line::new(member, Some(name), 0));
        let (slots, offer, patience) = (line.with_job(|job, council| {
            let (slots, patience, atlas) =
                (job.record.slots.clone(), job.patience, council.atlas().summary(council.shard()));
            (slots.clone(), Note::Offer { name, to: job.peer.0, slots, patience, atlas }, patience)
        }))
        .ok()?;
        (line.patience, line.keys[1]) = (patience, slots.iter().map(|slot| session.store().keys_in_slot(slot)).sum());
        line.send(&offer);
        Some(Self {
            line,
            phase: Phase::Offered,
            session,
            tap: None,
            has_begun_stream: false,
            freight: Freight::new(slots.clone()),
            changes: Changes::new(slots.clone()),
            slots,
            names: Vec::new(),
            round_keys: usize::MAX,
            untaken: 0,
            deadline: u64::MAX,
        })
    }

    fn hear(&mut self, note: Note) -> Result<(), String> {
        let durability = &self.line.member.durability;
        self.phase = match (note, &self.phase) {
            (Note::Taken, _) => {
                self.untaken = self.untaken.checked_sub(1).ok_or(OUT_OF_TURN)?;
                return Ok(());
            }
            (Note::Welcome, Phase::Offered) => Phase::Settling(self.line.with_job(|_, council| council.wish(None))?),
            (Note::Clear, Phase::Clearing) => {
                self.has_begun_stream = durability.offset().is_none();
                Phase::Tapping(durability.tap())
            }
            (Note::Secured, Phase::CatchingUp(Some(false))) => {
                self.round_keys = usize::MAX;
                Phase::CatchingUp(Some(true))
            }
            (Note::Ready, Phase::Ended) => {
                self.line.with_job(|job, council| {
                    job.is_bound = true;
                    council.wish(Some((self.slots.clone(), job.peer.1)))
                })?;
                Phase::Proposed
            }
            _ => return Err(OUT_OF_TURN.into()),
        };
        Ok(())
    }

    /// Notes the keys that have been written meanwhile.
    fn read_stream(&mut self) -> Result<(), String> {
        const RUNS: usize = 64;
        let Some(tap) = &mut self.tap else { return Ok(()) };
        for _ in 0..RUNS {
            let Poll::Ready(run) = tap.poll_next(Waker::noop()) else { break };
            let run =
                run.ok_or("the writes have outrun the job by more than client-output-buffer-limit allows a replica")?;
            if !self.changes.note(&run).map_err(|_| "the stream is damaged")? {
                return Err("the source has been flushed".into());
            }
        }
        let is_too_large = self.changes.bytes() as u64 > self.line.member.durability.allowed_lag(CHANGES_BYTES);
        if is_too_large {
            Err("too many keys have been written during the job. Move fewer slots at a time".into())
        } else {
            Ok(())
        }
    }

    fn ship(&mut self, least_bytes: usize) {
        if let Some(block) = self.freight.take_block(least_bytes) {
            self.line.output.push_back(Frame::Block(block.into()));
            self.untaken += 1;
        }
    }

    /// Sends some keys of the round. `None` once all have gone.
    fn send_round(&mut self) -> Result<Option<Next>, String> {
        if self.names.is_empty() {
            self.ship(0);
            return Ok(None);
        }
        for _ in 0..16 {
            let added = self.freight.add_current(&mut self.session, &mut self.names);
            let Ok(added): Result<_, Busy> = added else { return Ok(Some(SOON)) };
            added.map_err(|error| format!("a key cannot be read: {error}"))?;
            self.ship(BLOCK_BYTES);
            if self.names.is_empty() || self.untaken >= WINDOW {
                break;
            }
        }
        Ok(Some(Next::Work))
    }

    fn catch_up(&mut self, secured: Option<bool>) -> Result<Next, String> {
        if let Some(next) = self.send_round()? {
            return Ok(next);
        }
        if self.untaken > 0 {
            return Ok(SOON);
        }
        let count = self.changes.count();
        let has_converged = count <= FEW_KEYS || count > self.round_keys / 8 * 7;
        match secured {
            None if has_converged => {
                self.line.send(&Note::Secure);
                self.phase = Phase::CatchingUp(Some(false));
            }
            Some(false) if count <= FEW_KEYS => return Ok(SOON),
            Some(true) if has_converged => return self.freeze(),
            _ => (self.names, self.round_keys) = (self.changes.take(), count),
        }
        Ok(Next::Work)
    }

    fn freeze(&mut self) -> Result<Next, String> {
        let (member, durability) = (&self.line.member, &self.line.member.durability);
        self.line.enter("handing-over")?;
        self.deadline = member.now() + self.line.with_job(|_, council| council.handover_millis())?;
        self.line.hold()?;
        durability.store().drain();
        durability.hurry();
        self.phase = Phase::Frozen(Some(durability.offset().ok_or("the stream has ended")?));
        Ok(Next::Work)
    }
}

impl Porter for Export {
    fn line(&mut self) -> &mut Line {
        &mut self.line
    }

    fn advance(&mut self) -> Result<Next, String> {
        while let Some(note) = self.line.take_note()? {
            self.hear(note)?;
        }
        if !self.line.input.is_empty() {
            return Err(OUT_OF_TURN.into());
        }
        if self.line.member.now() > self.deadline && !matches!(self.phase, Phase::Proposed) {
            return Err("the handover has taken longer than cluster-manual-failover-timeout".into());
        }
        self.read_stream()?;
        if self.untaken >= WINDOW {
            return Ok(SOON);
        }
        match &mut self.phase {
            Phase::Settling(ticket) if self.line.has_passed(*ticket)? => {
                self.line.send(&Note::Begin);
                self.phase = Phase::Clearing;
            }
            Phase::Tapping(tap) => match tap.try_recv() {
                Err(TryRecvError::Empty) => return Ok(SOON),
                tap => {
                    self.tap = Some(tap.map_err(|_| "the server is stopping")??);
                    self.line.enter("snapshotting")?;
                    self.phase = Phase::Snapshot(self.line.member.durability.ship(false));
                }
            },
            Phase::Snapshot(parcel) => match parcel.poll_next(Waker::noop()) {
                Poll::Pending => return Ok(SOON),
                Poll::Ready(Delivery::Start { .. }) => {}
                Poll::Ready(Delivery::Ops(ops)) => {
                    self.freight.add_snapshot(&ops).map_err(|_| "the snapshot is damaged")?;
                    self.line.keys = [self.freight.keys, self.line.keys[1].max(self.freight.keys)];
                    self.ship(BLOCK_BYTES);
                }
                Poll::Ready(Delivery::End(_)) => {
                    self.freight.close();
                    self.line.enter("catching-up")?;
                    self.phase = Phase::CatchingUp(None);
                }
                Poll::Ready(Delivery::Failed(reason)) => return Err(reason),
            },
            &mut Phase::CatchingUp(secured) => return self.catch_up(secured),
            &mut Phase::Frozen(Some(end)) if self.tap.as_ref().and_then(Tap::offset) >= Some(end) => {
                (self.names, self.tap, self.phase) = (self.changes.take(), None, Phase::Frozen(None));
            }
            Phase::Frozen(None) => {
                if let Some(next) = self.send_round()? {
                    return Ok(next);
                }
                self.line.send(&Note::Ping(self.line.keys));
                self.line.send(&Note::End);
                self.phase = Phase::Ended;
            }
            _ => return Ok(SOON),
        }
        Ok(Next::Work)
    }
}

impl Drop for Export {
    fn drop(&mut self) {
        self.tap = None;
        if self.has_begun_stream && self.line.member.state().council.siblings.is_empty() {
            self.line.member.durability.end_stream();
        }
    }
}
