//! The target's side of a job. The keys are written as any others are, so its log and its replicas get them too.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::task::{Poll, Waker};

use almandine_core::durable::{Follower, Position, Purposes};
use almandine_core::slots::Slots;
use almandine_core::{Busy, Session};
use almandine_protocol::replication::Replication;
use bytes::{Buf, Bytes};

use super::jobs::MOST_JOBS;
use super::{Frame, Line, Next, Note, OUT_OF_TURN, Porter, SOON, WINDOW};
use crate::council::{Atlas, Id};
use crate::member::{Member, State};

/// How long the offer may take to come.
const FIRST_PATIENCE: u64 = 10_000;

/// What must be safe before the target says so.
struct Safekeeping {
    checkpoint: Option<Receiver<Result<(), String>>>,
    logged: Option<Position>,
    offset: u64,
    since: u64,
}

enum Phase {
    Unasked,
    Welcomed,
    Clearing,
    Receiving(Option<Safekeeping>),
    Sealing(Safekeeping),
    Settling(u64),
    Ready,
}

pub struct Import {
    line: Line,
    source: Id,
    phase: Phase,
    slots: Slots,
    session: Session,
    follower: Option<Follower>,
    /// What is left of the last block.
    entries: Bytes,
    /// The store's count, when the first key was about to come.
    emptyings: u64,
}

impl Import {
    pub fn new(member: Arc<Member>, source: Id) -> Self {
        let (session, line) = (member.durability.store().session(), Line::new(member, None, FIRST_PATIENCE));
        let (slots, follower, entries, emptyings) = Default::default();
        Self { line, source, phase: Phase::Unasked, slots, session, follower, entries, emptyings }
    }

    /// Returns the source's shard.
    fn judge(&self, state: &mut State, to: Id, atlas: Atlas) -> Result<Id, String> {
        if to != state.council.id() || !state.council.peers.contains_key(&self.source) {
            return Err("the target does not know the source, or is another node".into());
        }
        state.council.learn(atlas);
        let (council, store) = (&state.council, self.session.store());
        let shard =
            council.led_by(self.source).filter(|&shard| (&self.slots - &council.atlas().slots_of(shard)).is_empty());
        let shard = shard.ok_or("the target has heard that the source does not serve the slots")?;
        let busy = &state.jobs.slots(|_| true) | &council.ledger.arriving.keys().copied().collect();
        match (
            (&self.slots & &busy).iter().next(),
            (&self.slots - &state.strays()).iter().find(|&slot| store.keys_in_slot(slot) > 0),
        ) {
            _ if !state.is_at_work() => Err("the target is not in office as a primary".into()),
            (Some(slot), _) => Err(format!("the target is importing slot {slot} already")),
            (_, Some(slot)) => Err(format!("the target has keys of its own in slot {slot}")),
            _ if state.jobs.count() >= MOST_JOBS => Err("the target has too many jobs".into()),
            _ => Ok(shard),
        }
    }

    fn safekeeping(&self, may_save: bool) -> Safekeeping {
        let durability = &self.line.member.durability;
        let (policy, logged) = (durability.policy(), durability.logged());
        let checkpoint = (may_save && logged.is_none() && (policy.log.is_some() || !policy.save_points.is_empty()))
            .then(|| {
                let (sender, receiver) = mpsc::channel();
                durability.save(
                    Purposes::default(),
                    Some(Box::new(move |outcome| _ = sender.send(outcome.map_err(String::from)))),
                );
                receiver
            });
        durability.hurry();
        Safekeeping { checkpoint, logged, offset: durability.offset().unwrap_or(0), since: self.line.member.now() }
    }

    fn hear(&mut self, note: Note) -> Result<(), String> {
        let member = Arc::clone(&self.line.member);
        self.phase = match (note, &self.phase) {
            (Note::Offer { name, to, slots, patience, atlas }, Phase::Unasked) => {
                (self.slots, self.line.patience) = (slots, patience.min(1 << 40));
                member.update(|state| {
                    let shard = self.judge(state, to, atlas)?;
                    state.jobs.add(&mut state.council, name, (self.source, shard), self.slots.clone(), false, patience);
                    // An answer to an earlier question says nothing of the keys that are about to come.
                    state.council.doubt(&Slots::default());
                    state.council.desk.settled = Slots::default();
                    Ok::<_, String>(())
                })?;
                self.line.name = Some(name);
                self.line.send(&Note::Welcome);
                Phase::Welcomed
            }
            (Note::Begin, Phase::Welcomed) => {
                member.update(|state| {
                    state.jobs.find(self.line.name.expect("it has a job"))?.has_begun = true;
                    (state.doomed, state.council.has_changed) = (&state.doomed | &self.slots, true);
                    Ok::<_, String>(())
                })?;
                Phase::Clearing
            }
            (Note::Secure, Phase::Receiving(None)) => Phase::Receiving(Some(self.safekeeping(true))),
            (Note::End, Phase::Receiving(None)) => {
                self.line.enter("handing-over")?;
                self.line.hold()?;
                member.durability.store().drain();
                Phase::Sealing(self.safekeeping(false))
            }
            (Note::Done(atlas), Phase::Ready) => {
                member.update(|state| state.council.learn(atlas));
                Phase::Ready
            }
            _ => return Err(OUT_OF_TURN.into()),
        };
        Ok(())
    }

    fn apply(&mut self) -> Result<Next, String> {
        let store = self.session.store().clone();
        let room = if store.is_capped() {
            self.session.batch().and_then(|mut batch| batch.lock_nothing().find_room())
        } else {
            Ok(true)
        };
        let (Ok(has_room), Some(follower)) = (room, &mut self.follower) else { return Ok(SOON) };
        if !has_room {
            return Err("the target has reached maxmemory".into());
        }
        let mut rest = &self.entries[..];
        let repeated = follower
            .repeat(&mut rest, &mut |_| ())
            .map_err(|error| format!("the target cannot take a key: {error}"))?;
        self.entries.advance(self.entries.len() - rest.len());
        if let Err(Busy) = repeated {
            return Ok(SOON);
        }
        self.line.send(&Note::Taken);
        Ok(Next::Work)
    }
}

impl Safekeeping {
    /// Whether it is on disk here, as far as anything is, and with every replica that has not failed.
    fn is_done(&mut self, line: &Line) -> Result<bool, String> {
        let member = &line.member;
        match self.checkpoint.as_ref().map(Receiver::try_recv) {
            Some(Err(TryRecvError::Empty)) => {
                self.since = member.now();
                return Ok(false);
            }
            Some(saved) => {
                saved.map_err(|_| "the target is stopping")?.map_err(|why| format!("the target cannot save: {why}"))?
            }
            None => {}
        }
        self.checkpoint = None;
        match self.logged.map(|position| member.durability.poll_commit(position, Waker::noop())) {
            Some(Poll::Pending) => return Ok(false),
            Some(Poll::Ready(Err(_))) => return Err("the target cannot write its log".into()),
            _ => {}
        }
        let replicas =
            line.with_job(|_, council| council.siblings.iter().filter(|id| !council.failed.contains(id)).count())?;
        match member.node.count_confirmed(self.offset, false, None) >= replicas {
            false if member.now() > self.since + line.patience => {
                Err("a replica of the target does not catch up".into())
            }
            is_done => Ok(is_done),
        }
    }
}

impl Porter for Import {
    fn line(&mut self) -> &mut Line {
        &mut self.line
    }

    fn advance(&mut self) -> Result<Next, String> {
        if self.line.input.iter().filter(|frame| matches!(frame, Frame::Block(_))).count() > WINDOW {
            return Err(OUT_OF_TURN.into());
        }
        if !self.entries.is_empty() {
            return self.apply();
        }
        if let Some(note) = self.line.take_note()? {
            return self.hear(note).map(|()| Next::Work);
        }
        let (member, store) = (Arc::clone(&self.line.member), self.session.store());
        if self.follower.is_some() && !matches!(self.phase, Phase::Ready) && store.emptyings() != self.emptyings {
            return Err("the target has been flushed".into());
        }
        match (self.line.input.pop_front(), &mut self.phase) {
            (Some(Frame::Block(entries)), Phase::Receiving(_)) => self.entries = entries,
            (Some(_), _) => return Err(OUT_OF_TURN.into()),
            (None, Phase::Clearing) => {
                let state = member.state();
                let is_noted = state.holding.as_ref().is_some_and(|holding| (&self.slots - &holding.sent).is_empty());
                let is_clear = is_noted && (&self.slots & &state.doomed).is_empty();
                drop(state);
                if !is_clear {
                    return Ok(SOON);
                }
                (self.follower, self.emptyings) =
                    (Some(Follower::of_slots(&member.durability, self.slots.clone())), store.emptyings());
                self.line.enter("receiving")?;
                self.line.send(&Note::Clear);
                self.phase = Phase::Receiving(None);
            }
            (None, Phase::Receiving(Some(safekeeping))) => {
                if !safekeeping.is_done(&self.line)? {
                    return Ok(SOON);
                }
                self.line.send(&Note::Secured);
                self.phase = Phase::Receiving(None);
            }
            (None, Phase::Sealing(safekeeping)) => {
                if !safekeeping.is_done(&self.line)? {
                    return Ok(SOON);
                }
                let offset = safekeeping.offset;
                self.phase = Phase::Settling(self.line.with_job(|_, council| {
                    let term = council.report().progress.map_or(0, |progress| progress.term);
                    council.raise_floor(crate::council::Progress { term, offset });
                    council.wish(None)
                })?);
            }
            (None, &mut Phase::Settling(ticket)) if self.line.has_passed(ticket)? => {
                self.line.with_job(|job, _| job.is_bound = true)?;
                self.line.send(&Note::Ready);
                self.phase = Phase::Ready;
            }
            _ => return Ok(SOON),
        }
        Ok(Next::Work)
    }
}
