//! Telling the operation log and a running checkpoint of the changes to a chain.
#![allow(unsafe_code)]

use std::ops::Range;

use super::ChainMut;
use super::slot::{Header, Slot};
use crate::batch::Scope;
use crate::coding::Encoder;
use crate::database::Space;
use crate::epoch::Regime;
use crate::interest::{Name, Stir};
use crate::log::Address;
use crate::oplog::{Code, Lent, Subject};
use crate::session::Local;
use crate::{Change, Database, Key};

/// A session hands what it has saved to the checkpoint at this size, or when its batch ends.
pub(super) const SAVED_BYTES: usize = 256 << 10;

/// How a write is best told.
#[derive(Clone, Copy)]
pub enum Written<'a> {
    /// By the whole value, or by the key's absence.
    Whole,
    /// Only the expiry or the ETag has changed.
    Trailer,
    /// These parts of the value are about to change, and perhaps its length has.
    Lent { is_new: bool, parts: &'a [Range<usize>] },
    /// By these changes to the collection that the key held.
    Edited(&'a [u8]),
    /// The value is the one that this key has.
    Copied(Key<'a>),
}

/// Ends the operation of the value that was last lent out, which must happen before anything else changes.
#[inline]
pub fn take_back_lent(scope: Scope<'_>, local: &mut Local) {
    if let Some(lent) = local.journal.lent.take() {
        // SAFETY: the transaction that lent the value still holds its bucket, and has changed no record since.
        let slot = unsafe { Slot::new(Header::at(&scope.tables.log, lent.address)) };
        local.journal.take_back(&lent, slot.value());
    }
}

impl ChainMut<'_> {
    /// Before the record at the cursor changes or goes, or one is added.
    #[inline(always)]
    pub(super) fn prepare(&mut self) {
        if self.local.regime.is_witnessed() {
            self.prepare_witnesses();
        }
    }

    #[inline(never)]
    fn prepare_witnesses(&mut self) {
        self.prepare_to_move();
        if let Some(twin) = self.take_twin() {
            self.local.counters.twins.add(-1);
            self.scope.tables.extents.release(&self.scope.tables.extents.at(twin));
        }
    }

    /// As `prepare`, for a record that stays the same in another slot.
    #[inline]
    pub(super) fn prepare_to_move(&mut self) {
        take_back_lent(self.scope, self.local);
        let shared = self.scope.shared;
        if let (Some((address, slot)), local) = self.current_and_local()
            && let Some((cut, saved)) = local.cut(shared)
            && cut.claim(address)
        {
            cut.save(address, slot, saved);
            if saved.len() >= SAVED_BYTES {
                cut.set_aside(saved);
            }
        }
    }

    /// Before a slot that holds no record gets one.
    #[inline]
    pub(super) fn prepare_slot(&mut self, address: Address) {
        if let Some((cut, _)) = self.local.cut(self.scope.shared) {
            cut.claim(address);
        }
    }

    /// A marked slot must not get a record of the old version, which the walk would pass over.
    #[inline]
    pub(super) fn may_offer_slots(&mut self) -> bool {
        self.local.cut(self.scope.shared).is_none_or(|(cut, _)| !cut.is_draining())
    }

    /// After a write to `key`, which the cursor is at unless it has gone.
    #[inline(always)]
    pub fn record(&mut self, database: Database, key: &[u8], written: Written<'_>) {
        self.local.counters.changes.add(1);
        if self.local.regime.has(Regime::LOGS) {
            self.log_write(database, key, written);
        }
    }

    #[inline(never)]
    fn log_write(&mut self, database: Database, key: &[u8], written: Written<'_>) {
        let hash = self.hash;
        let (current, Local { journal, regime, .. }) = self.current_and_local();
        let ops = journal.for_write(*regime, Some(hash));
        let Some((address, slot)) = current else { return Subject::bare(database, key).begin(Code::Delete, ops) };
        let subject = Subject::of(database, slot);
        let is_shorter = |bytes: &[u8]| slot.object().is_some() || bytes.len() < slot.value().len();
        match (written, slot.object()) {
            (Written::Trailer | Written::Edited([]), _) => subject.begin(Code::Retag, ops),
            (Written::Lent { is_new, parts }, _) => {
                subject.begin(if is_new { Code::PatchNew } else { Code::Patch }, ops);
                journal.lent = Some(Lent { address, parts: parts.iter().cloned().collect() });
            }
            (Written::Edited(changes), _) if is_shorter(changes) => subject.write(Code::Edit, changes, ops),
            (Written::Copied(source), _) if slot.shape().has_heap() => {
                subject.begin(Code::Copy, ops);
                ops.push(source.database().number() as u8);
                ops.put_bytes(source.bytes());
            }
            (_, Some(object)) => subject.write_object(object, ops, |_| ()),
            (_, None) => subject.write(Code::Put, slot.value(), ops),
        }
    }

    /// After up to `most` elements of the object at the cursor have expired.
    pub(super) fn record_expired_elements(&mut self, most: usize) {
        let scope = self.scope;
        let (Some((_, slot)), local) = self.current_and_local() else { return };
        if let Some(database) = scope.shared.spaces.database_of(slot.link().space()) {
            let change = Change::ElementsExpired { kind: slot.link().kind(), is_gone: false };
            local.observe(scope.shared, database, slot.key(), change);
        }
        if let Some(ops) = local.begin_expiry(scope, slot.link().space(), slot.key(), Code::ExpireElements) {
            ops.put_word(scope.clock.now().0);
            ops.put_number(most as u64);
        }
    }
}

impl Local {
    /// Before a key goes because its time has passed. A watch finds that out by the clock, but a waiter must be told.
    pub fn note_expiry(&mut self, scope: Scope<'_>, space: Space, key: &[u8], change: Change) {
        let shared = scope.shared;
        if (shared.interests.are_used() || self.regime.has(Regime::OBSERVED))
            && let Some(database) = shared.spaces.database_of(space)
        {
            shared.interests.stir(Name { hash: shared.hasher.hash(key), database }, None, Stir::Waiters, &mut self.due);
            self.observe(shared, database, key, change);
        }
        self.counters.expired.add(1);
        self.begin_expiry(scope, space, key, Code::Delete);
    }

    /// Where the rest of the operation goes, if it is logged.
    fn begin_expiry(&mut self, scope: Scope<'_>, space: Space, key: &[u8], code: Code) -> Option<&mut Vec<u8>> {
        let database = self.regime.has(Regime::LOGS).then(|| scope.shared.spaces.database_of(space))??;
        take_back_lent(scope, self);
        let ops = self.journal.for_expiry();
        Subject::bare(database, key).begin(code, ops);
        Some(ops)
    }
}
