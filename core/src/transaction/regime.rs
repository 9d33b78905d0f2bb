//! What the operation log and a running checkpoint ask of a transaction, as it begins and as it ends.

use super::{Locks, Transaction};
use crate::checkpoint::Cut;
use crate::epoch::Regime;
use crate::oplog::{Code, Subject};
use crate::record;
use crate::restraints::Restraint;
use crate::{Access, Busy, Database, KeyHash};

impl Transaction<'_> {
    /// Called once the transaction has its latches. Turns it away, if it would write faster than the disk takes it.
    #[inline]
    pub(super) fn heed_regime(&mut self, keys: &[(KeyHash, Access)]) -> Result<(), Busy> {
        let (regime, is_alone) = (self.local.regime, self.locks.is_alone());
        let mut written = keys.iter().filter(|(_, access)| *access == Access::Write).map(|&(hash, _)| hash).peekable();
        let must_wait = match written.peek().is_some() || matches!(self.locks, Locks::Roaming(_)) {
            may_write if regime.has(Regime::PAUSES) => is_alone || may_write,
            false => false,
            true => self.outruns_log() || (regime.has(Regime::CUTS) && written.any(|hash| self.outruns_cut(hash))),
        };
        if must_wait {
            self.unlock();
            return Err(Busy);
        }
        if regime.has(Regime::COMMITS) {
            let (oplog, journal) = (self.scope.shared.oplog(), &self.local.journal);
            keys.iter().for_each(|&(hash, _)| journal.need(oplog.needed_for(hash)));
            if is_alone {
                journal.need(oplog.ring.tail());
            }
        }
        Ok(())
    }

    #[inline]
    fn outruns_log(&self) -> bool {
        let is_ahead = self.local.regime.has(Regime::LOGS) && !self.scope.shared.oplog().admits(self.local.journal.end);
        if is_ahead {
            self.scope.shared.oplog().wake_writer();
        }
        is_ahead
    }

    /// Sets the chain's large values aside, so that the checkpoint writes them next.
    fn outruns_cut(&mut self, hash: KeyHash) -> bool {
        let (log, hold) = (&self.scope.tables.log, self.locks.hold(&self.scope.tables.index, hash));
        let (Some(hold), Some((cut, saved))) = (hold, self.local.cut(self.scope.shared)) else { return false };
        let mut large = record::addressed(log, hold, hash).filter(|&(_, slot)| Cut::is_large(slot));
        cut.is_behind()
            || large.any(|(address, slot)| {
                if cut.claim(address) {
                    cut.save(address, slot, saved);
                }
                cut.holds(address)
            })
    }

    /// Before whole databases change, with a lock on everything.
    pub(super) fn record_sweeping(&mut self, code: Code, database: Database, other: Option<Database>, changes: u64) {
        if let Some(ops) = self.begin_sweeping(changes) {
            Subject::bare(database, &[]).begin(code, ops);
            ops.extend(other.map(|other| other.number() as u8));
        }
    }

    /// Has a running checkpoint take note of how things are first. Returns where the operation goes, if it is logged.
    pub(super) fn begin_sweeping(&mut self, changes: u64) -> Option<&mut Vec<u8>> {
        self.local.counters.changes.add(changes as i64);
        self.local.cut(self.scope.shared);
        record::take_back_lent(self.scope, self.local);
        self.local.regime.has(Regime::LOGS).then(|| self.local.journal.for_write(self.local.regime, None))
    }

    /// Appends what the transaction has done to the log, while it still has its latches.
    #[inline(never)]
    pub(super) fn close_journal(&mut self) {
        record::take_back_lent(self.scope, self.local);
        debug_assert!(
            self.is_repeating() || !self.scope.shared.restraints.has(&[Restraint::Following]),
            "a replica makes an entry of its own"
        );
        self.local.journal.close(self.scope.shared.oplog(), self.local.regime);
    }
}

#[doc(hidden)]
impl Transaction<'_> {
    /// Whether a write is to be given the changes that it has made to a collection.
    #[inline]
    pub fn is_logged(&self) -> bool {
        self.local.regime.has(Regime::LOGS)
    }

    /// Whether the transaction has done anything that the log has yet to be told of.
    pub fn has_written(&self) -> bool {
        !self.local.journal.is_empty()
    }
}

impl Drop for Transaction<'_> {
    #[inline]
    fn drop(&mut self) {
        if !self.local.journal.is_empty() && !matches!(self.locks, Locks::Lent(_)) {
            self.close_journal();
        }
    }
}
