//! Repeating another server's entries in a store that clients use meanwhile: a primary's, or those of slots that are moving here.
//!
//! Each entry is one transaction here too, with the prefetch that requests get. What it does is not noted again: the entry
//! itself goes to the ring, before its latches are let go.

use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;

use super::replay::{self, Step, read_step};
use super::{Collections, Durability, Unreplayable};
use crate::coding::{Decoder, Malformed};
use crate::epoch::Regime;
use crate::oplog::{Body, Op, Place, Position, read_entry};
use crate::record::Trailer;
use crate::restraints::Restraint;
use crate::slots::{Slots, slot_of};
use crate::store::Shared;
use crate::{Access, Batch, Busy, Database, Error, Key, KeyHash, Kind, Session, Transaction};

/// What an entry means to the program around the store.
pub enum Aside<'a> {
    /// It has been [passed on](Transaction::pass_on).
    Message {
        /// As it was given.
        sort: u8,
        /// As it was given.
        channel: &'a [u8],
        /// As it was given.
        message: &'a [u8],
    },
    /// Whole databases are changing.
    Sweep,
}

/// The one writer of a store that follows, or of some slots.
pub struct Follower {
    session: Session,
    collections: Arc<dyn Collections>,
    locks: Vec<(KeyHash, Access)>,
    /// The end of its last entry.
    end: Position,
    slots: Option<Slots>,
}

/// An entry that has been read.
struct Pending<'e> {
    ops: &'e [u8],
    /// Where its steps end in the group.
    steps_end: usize,
    /// The entries after it.
    rest: &'e [u8],
}

type Steps<'a, 'e> = &'a [(Key<'e>, Step<'e>)];

impl Follower {
    /// The store must have a stream.
    pub fn new(durability: &Durability) -> Self {
        let session = durability.0.store.session().exempt_from(Regime::LOGS);
        Self {
            session,
            collections: Arc::clone(&durability.0.collections),
            locks: Vec::new(),
            end: Position::default(),
            slots: None,
        }
    }

    /// For the entries of a [`Freight`](crate::slots::Freight), in a store that takes writes.
    pub fn of_slots(durability: &Durability, slots: Slots) -> Self {
        Self { slots: Some(slots), ..Self::new(durability) }
    }

    /// Repeats whole entries, and takes them off the front of `entries`. After `Busy` it can go on with the rest. After an error,
    /// a part of an entry may have been done.
    pub fn repeat(
        &mut self,
        entries: &mut &[u8],
        aside: &mut dyn FnMut(Aside<'_>),
    ) -> Result<Result<(), Busy>, Unreplayable> {
        let store = self.session.store().clone();
        let (mut steps, mut group) = (Vec::new(), Vec::new());
        while !entries.is_empty() {
            let mut rest = Decoder(entries);
            steps.clear();
            group.clear();
            while !rest.is_empty() && steps.len().max(group.len()) < Batch::PREFETCH_KEYS {
                let (ops, _) = read_entry(&mut rest).ok_or(Malformed)?;
                let mut unread = Decoder(ops);
                while !unread.is_empty() {
                    steps.push(read_step(&store, &mut unread)?);
                }
                group.push(Pending { ops, steps_end: steps.len(), rest: rest.0 });
            }
            if self.slots.as_ref().is_some_and(|slots| !steps.iter().all(|&(key, step)| stays_within(slots, key, step)))
            {
                return Err(Unreplayable::Malformed);
            }
            match panic::catch_unwind(AssertUnwindSafe(|| self.repeat_group(&steps, &group, entries, aside))) {
                Ok(Ok(repeated)) => repeated?,
                Ok(Err(Busy)) => return Ok(Err(Busy)),
                Err(_) => return Err(disown(store.shared(), Unreplayable::Malformed)),
            }
        }
        Ok(Ok(()))
    }

    fn repeat_group<'e>(
        &mut self,
        steps: Steps<'_, 'e>,
        group: &[Pending<'e>],
        entries: &mut &'e [u8],
        aside: &mut dyn FnMut(Aside<'_>),
    ) -> Result<Result<(), Unreplayable>, Busy> {
        let mut batch = self.session.batch()?;
        let shared = batch.shared;
        if self.slots.is_some() && shared.restraints.has(&[Restraint::Unwritable, Restraint::ReadOnly]) {
            return Ok(Err(Unreplayable::Refused(Error::ReadOnly)));
        }
        let is_logged = || shared.epochs().regime().has(Regime::LOGS);
        let oplog = (self.slots.is_none() || is_logged()).then(|| shared.oplog());
        if let Some(oplog) = oplog.filter(|oplog| !oplog.admits(self.end)) {
            oplog.wake_writer();
            return Err(Busy);
        }
        batch.prefetch(steps.iter().map(|(key, _)| key.hash()));
        let mut transaction = batch.lock_nothing();
        transaction.set_repeating(true);
        if shared.budget.spills() {
            if !transaction.find_room()? {
                return Ok(Err(Unreplayable::Refused(Error::Full)));
            }
            steps.iter().take(Batch::PREFETCH_KEYS).for_each(|(key, _)| transaction.read_ahead(key.hash()));
            transaction.await_reads()?;
        }
        let mut steps_start = 0;
        for &Pending { ops, steps_end, rest } in group {
            let own = &steps[std::mem::replace(&mut steps_start, steps_end)..steps_end];
            let is_sweeping = match own {
                [(key, Step::Plain(_))] => transaction.lock(key.hash(), Access::Write).map(|()| false)?,
                _ => lock(&mut transaction, own, &mut self.locks)?,
            };
            // An entry that locks nothing is not held up by that.
            if transaction.local.regime.has(Regime::PAUSES) || (oplog.is_none() && is_logged()) {
                return Err(Busy);
            }
            for &(key, step) in own {
                if let Err(error) = apply(&mut transaction, &*self.collections, key, step, aside) {
                    return Ok(Err(disown(shared, error)));
                }
            }
            *entries = rest;
            let Some(oplog) = oplog else { continue };
            let (regime, journal) = (transaction.local.regime, &mut transaction.local.journal);
            if regime.has(Regime::COMMITS) {
                own.iter().for_each(|(key, _)| _ = journal.for_write(regime, (!is_sweeping).then(|| key.hash())));
            }
            journal.for_expiry().extend_from_slice(ops);
            journal.close(oplog, regime);
            self.end = journal.end;
        }
        Ok(Ok(()))
    }
}

/// Half an entry is at no place of the primary's history, and no checkpoint or replica may take it for one.
#[cold]
fn disown(shared: &Shared, error: Unreplayable) -> Unreplayable {
    shared.oplog.get().inspect(|oplog| shared.backlog.rename(oplog.ring.tail(), |place| Place::fresh(place.offset)));
    error
}

#[inline]
fn stays_within(slots: &Slots, key: Key<'_>, step: Step<'_>) -> bool {
    let is_about_key = match step {
        Step::Plain(_) => true,
        Step::Cold(_) => false,
        Step::Stored(mut start) => {
            matches!(Op::read(&mut start), Ok(Op { body: Body::Put(_) | Body::Edit { .. } | Body::Delete, .. }))
        }
    };
    is_about_key && key.database() == Database::default() && slots.has(slot_of(key.bytes()))
}

/// Locks what an entry concerns. True if that is everything.
#[inline(never)]
fn lock(
    transaction: &mut Transaction<'_>,
    steps: Steps<'_, '_>,
    locks: &mut Vec<(KeyHash, Access)>,
) -> Result<bool, Busy> {
    let mut is_sweeping = false;
    locks.clear();
    for &(key, step) in steps {
        let body = if let Step::Stored(mut start) = step { Op::read(&mut start).ok().map(|op| op.body) } else { None };
        match body {
            Some(Body::Message(_)) => {}
            Some(Body::Clear | Body::ClearAll | Body::Swap(_) | Body::Annex(_)) => is_sweeping = true,
            Some(Body::Copy(database, source)) => {
                locks.extend([key, transaction.key(database, source)].map(|key| (key.hash(), Access::Write)))
            }
            _ => locks.push((key.hash(), Access::Write)),
        }
    }
    match locks[..] {
        _ if is_sweeping => transaction.lock_everything(locks),
        [(hash, access)] => transaction.lock(hash, access),
        _ => transaction.lock_many(locks),
    }
    .map(|()| is_sweeping)
}

#[inline(always)]
fn apply(
    transaction: &mut Transaction<'_>,
    collections: &dyn Collections,
    key: Key<'_>,
    step: Step<'_>,
    aside: &mut dyn FnMut(Aside<'_>),
) -> Result<(), Unreplayable> {
    match step {
        Step::Plain(value) if transaction.overwrite(key, value)? => Ok(()),
        Step::Plain(value) => {
            replay::put(transaction, key, Kind::STRING, value, Trailer { expiry: None, etag: 0 }).map(drop)
        }
        Step::Cold(_) => Err(Unreplayable::Malformed),
        Step::Stored(mut start) => {
            let op = Op::read(&mut start)?;
            match op.body {
                Body::Message(message) => {
                    aside(Aside::Message { sort: op.subject.kind.0, channel: op.subject.key, message })
                }
                Body::Clear | Body::ClearAll | Body::Swap(_) => aside(Aside::Sweep),
                _ => {}
            }
            replay::apply(transaction, collections, &op, key).map(drop)
        }
    }
}
