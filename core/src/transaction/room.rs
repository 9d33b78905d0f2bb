//! Making room under the memory cap, between transactions.

use std::mem;

use super::Transaction;
use crate::cap::{Account, Cap, Eviction, Usage, Victim};
use crate::{Access, Busy, Change, prefetch_all, record};

/// After so many turns of the hand a session lets others run. One that frees nothing has been long, and counts for more.
const TURNS: usize = 256;
const VAIN_TURN: usize = 16;

/// Writers wait for compaction once dead space takes the memory this share and so many pages beyond the cap.
const DEAD_SHARE: u64 = 16;
const DEAD_PAGES: u64 = 3;

/// So much of a victim's value is fetched.
const REUSED_BYTES: usize = 192;

/// What a session may grow by between two looks at the store, and evicts ahead.
fn step_bytes(cap: Cap) -> u64 {
    (cap.scale() / 1024).clamp(1 << 10, 128 << 10)
}

impl Transaction<'_> {
    /// Before a write that may need memory: evicts keys if the cap calls for that. False if the store is full, and nothing
    /// may be evicted. It releases whatever was locked.
    #[doc(hidden)]
    #[inline]
    pub fn find_room(&mut self) -> Result<bool, Busy> {
        let Account { checked_at, held, allowance, .. } = self.local.account;
        if checked_at == Some(self.now()) && self.local.counters.held().abs_diff(held) < allowance {
            return Ok(true);
        }
        self.look_for_room()
    }

    #[inline(never)]
    fn look_for_room(&mut self) -> Result<bool, Busy> {
        let (shared, usage) = (self.scope.shared, self.usage());
        let Some(cap) = shared.budget.cap() else { return Ok(true) };
        self.local.account.checked_at = None;
        if self.outruns_compaction(cap, &usage) {
            return Err(Busy);
        }

        let (step, held) = (step_bytes(cap) as i64, self.local.counters.held());
        if shared.budget.spills() {
            return self.await_spiller(cap, &usage);
        }
        if !shared.expires() {
            return Ok(true);
        }
        let mut excess = usage.excess(cap);
        let account = &mut self.local.account;
        let grown = (held - mem::replace(&mut account.held, held)).max(0);
        let grown = if mem::replace(&mut account.cap, cap) == cap { grown } else { 0 };
        // Far above the cap, a session pays twice for its own growth, and leaves the rest to the driver.
        account.debt = (account.debt + 2 * grown).max(step).min(excess + step).max(0);
        let mut turns = 0;
        while self.local.account.debt > 0 {
            let evicted = self.evict(cap.eviction, self.local.account.debt as usize);
            let (account, held) = (&mut self.local.account, self.local.counters.held());
            let freed = mem::replace(&mut account.held, held) - held;
            (account.debt, excess) = (account.debt - freed, excess - freed);
            match evicted? {
                true if turns < TURNS => turns += if freed > 0 { 1 } else { VAIN_TURN },
                true => return Err(Busy),
                // The keys of an emptied database are on their way out.
                false if excess > 0 && shared.spaces.has_retired() => return Err(Busy),
                false if excess > 0 => return Ok(false),
                false => break,
            }
        }
        let allowance = if excess > 0 { step } else { step.min(-excess) };
        (self.local.account.checked_at, self.local.account.allowance) = (Some(self.now()), allowance as u64);
        Ok(true)
    }

    fn await_spiller(&mut self, cap: Cap, usage: &Usage) -> Result<bool, Busy> {
        let (shared, excess) = (self.scope.shared, usage.spillable_excess(cap));
        shared.tier().wake_spiller_at(cap, excess);
        // What no key takes with it to the disk.
        let kept = usage.counted(cap.bytes) - usage.records - usage.heap - usage.outside;
        if (1..kept + cap.bytes / 16).contains(&cap.bytes) || (excess > 0 && shared.tier().is_failing()) {
            return Ok(false);
        }
        if excess > 0 && shared.can_spill() {
            return Err(Busy);
        }
        let (held, account) = (self.local.counters.held(), &mut self.local.account);
        (account.checked_at, account.held) = (Some(self.scope.clock.now()), held);
        account.allowance = step_bytes(cap).min((-excess).max(0) as u64);
        Ok(true)
    }

    pub(super) fn outruns_compaction(&self, cap: Cap, usage: &Usage) -> bool {
        let pages = DEAD_PAGES * self.scope.tables.log.page_bytes() as u64;
        let is_ahead = usage.dead_beyond(cap) > cap.scale() / DEAD_SHARE + pages;
        if is_ahead {
            self.scope.shared.wake_driver();
        }
        is_ahead
    }

    /// Evicts some keys, of about `bytes` at most. False if there is none that may go.
    #[doc(hidden)]
    pub fn evict(&mut self, eviction: Eviction, bytes: usize) -> Result<bool, Busy> {
        self.unlock();
        let Some(victims) = self.scope.shared.budget.hand.lock().pick(self.scope, eviction, bytes) else {
            return Ok(false);
        };
        let evicted = victims.iter().try_for_each(|victim| self.evict_one(victim, eviction));
        self.unlock();
        evicted.map(|()| true)
    }

    /// To the log, to watches and to waiters, this is a delete like any other.
    fn evict_one(&mut self, victim: &Victim, eviction: Eviction) -> Result<(), Busy> {
        if victim.is_garbage {
            return self.tidy(victim.chain).map(drop);
        }
        self.lock(victim.chain, Access::Write)?;
        let (tables, spaces) = (self.scope.tables, &self.scope.shared.spaces);
        let hold = self.locks.hold(&tables.index, victim.chain).expect("the chain is latched");
        let found = record::addressed(&tables.log, hold, victim.chain)
            .find(|&(address, slot)| address == victim.address && victim.is_still(slot, eviction));
        let Some((slot, database)) = found.and_then(|(_, slot)| Some((slot, spaces.database_of(slot.link().space())?)))
        else {
            return Ok(());
        };
        // A new record is about to take the slot.
        prefetch_all(slot.value(), REUSED_BYTES);
        let (heap_bytes, mut name) = (slot.heap_bytes(), mem::take(&mut self.local.account.name));
        name.extend_from_slice(slot.key());
        if self.delete(self.key(database, &name)) == Ok(true) {
            self.local.observe(self.scope.shared, database, &name, Change::Evicted);
            self.local.counters.evicted.add(1);
            self.local.counters.evicted_heap_bytes.add(heap_bytes as i64);
        }
        name.clear();
        name.shrink_to(1 << 10);
        self.local.account.name = name;
        Ok(())
    }
}
