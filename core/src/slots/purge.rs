//! Removing the keys of some slots, by one scan for all of them.

use std::ops::Range;

use super::{Slots, slot_of};
use crate::restraints::Restraint;
use crate::{Access, Batch, Busy, Cursor, Database, Error, KeyHash, Session, Store};

/// Few enough for their records to be in the cache still.
const STEP_KEYS: usize = 2 * Batch::PREFETCH_KEYS;

/// Nobody may add keys to the slots meanwhile.
pub struct Purge {
    session: Session,
    slots: Slots,
    /// `None` once the scan is over.
    cursor: Option<Cursor>,
    /// The keys that it has found, with where their names are in `bytes`.
    found: Vec<(KeyHash, Range<usize>)>,
    bytes: Vec<u8>,
}

impl Purge {
    /// The store must count its slots.
    pub fn new(store: &Store, slots: Slots) -> Self {
        let cursor = slots.iter().any(|slot| store.keys_in_slot(slot) > 0).then_some(Cursor::START);
        Self { session: store.session(), slots, cursor, found: Vec::new(), bytes: Vec::new() }
    }

    /// Those that it empties.
    pub fn slots(&self) -> &Slots {
        &self.slots
    }

    /// False once it is done.
    pub fn step(&mut self) -> Result<Result<bool, Error>, Busy> {
        let Self { session, slots, cursor, found, bytes } = self;
        let mut batch = session.batch()?;
        let shared = batch.shared;
        if shared.restraints.has(&[Restraint::Unwritable, Restraint::ReadOnly]) {
            return Ok(Err(Error::ReadOnly));
        }
        let mut transaction = batch.lock_nothing();
        if found.is_empty() {
            let Some(start) = *cursor else { return Ok(Ok(false)) };
            bytes.clear();
            let next = transaction.list(Database::default(), start, STEP_KEYS, |key| {
                if slots.has(slot_of(key.name)) {
                    found.push((shared.hasher.hash(key.name), bytes.len()..bytes.len() + key.name.len()));
                    bytes.extend_from_slice(key.name);
                }
            })?;
            match next {
                Ok(next) => *cursor = (next != Cursor::START).then_some(next),
                Err(error) => return Ok(Err(error)),
            }
        }
        if shared.budget.spills() {
            found.iter().rev().for_each(|&(hash, _)| transaction.read_ahead(hash));
            transaction.await_reads()?;
        }
        while let Some((hash, name)) = found.last().cloned() {
            transaction.lock(hash, Access::Write)?;
            if let Err(error) = transaction.delete(transaction.key(Database::default(), &bytes[name])) {
                return Ok(Err(error));
            }
            transaction.unlock();
            found.pop();
        }
        Ok(Ok(true))
    }
}
