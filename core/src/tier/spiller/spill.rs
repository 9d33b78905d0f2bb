//! Making room: the records that the hand picks are dropped if they have a twin, and otherwise written first.

use std::collections::HashSet;
use std::sync::atomic::Ordering;

use super::{Page, Spiller};
use crate::cap::{TURN_BUCKETS, Victim};
use crate::driver::Progress;
use crate::record::Heat;
use crate::sync::sized;
use crate::tier::{PAGE_BYTES, is_due, page_bytes};
use crate::{Busy, Eviction, Order, Transaction};

/// The gathering ends when the hand has been round so many times in vain, or has taken so many turns in all.
const VAIN_ROUNDS: usize = sized(8, 1);
const TURNS: usize = 4096;

/// The gathering of one page.
struct Round {
    eviction: Eviction,
    /// What is still to be freed.
    wanted: i64,
    may_write: bool,
    /// A hot value of this size stays. Its next change would have to copy it.
    spared_bytes: usize,
    /// The addresses of the page's records. Once the hand has brought as many again, it has found all that it can.
    taken: HashSet<u64>,
    repeats: usize,
    has_dropped: bool,
}

impl Spiller {
    /// Frees a page's worth of memory, if that is due.
    pub(super) fn spill(&mut self, may_write: bool) -> Result<Progress, String> {
        let store = self.session.store().clone();
        let Some(cap) = store.shared().budget.cap() else { return Ok(Progress::Idle) };
        let excess = self.session.insist(|batch| Ok(batch.lock_nothing().usage().spillable_excess(cap)));
        if !is_due(cap, excess) || (!may_write && store.shared().tally.sum(|counters| &counters.twins) == 0) {
            return Ok(Progress::Idle);
        }
        let order = cap.eviction.order().filter(|&order| order == Order::LeastFrequent).unwrap_or(Order::LeastRecent);
        let mut round = Round {
            eviction: Eviction::AnyKey(order),
            wanted: excess.clamp(page_bytes(cap) as i64, PAGE_BYTES.1 as i64),
            may_write,
            spared_bytes: if excess > 0 { usize::MAX } else { page_bytes(cap).max(1 << 20) as usize },
            taken: HashSet::new(),
            repeats: 0,
            has_dropped: false,
        };
        self.gather(&mut round);
        if self.page.is_empty() {
            return Ok(if round.has_dropped { Progress::Worked } else { Progress::Idle });
        }
        let bytes = self.put_page(true)?;
        self.tier.spilled_bytes.fetch_add(bytes, Ordering::Relaxed);
        Ok(Progress::Worked)
    }

    fn gather(&mut self, round: &mut Round) {
        // Readers wait for these to go, and no other record can.
        self.session.store().shared().budget.hand.lock().wants_twins = !round.may_write && self.tier.is_failing();
        let mut vain_turns = 0;
        for _ in 0..TURNS {
            let (page, wanted) = (&mut self.page, round.wanted);
            let has_candidates = self.session.insist(|batch| {
                let scope = batch.parts().0;
                let picked = scope.shared.budget.hand.lock().pick(scope, round.eviction, round.wanted as usize);
                let mut locked = batch.lock_nothing();
                // A victim that is latched just now is in use.
                picked.iter().flatten().for_each(|victim| _ = round.take(&mut locked, victim, page));
                drop(locked);
                let (scope, local) = batch.parts();
                local.free.share(&scope.tables.log);
                vain_turns = if round.wanted == wanted { vain_turns + 1 } else { 0 };
                Ok(picked.is_some()
                    && vain_turns < VAIN_ROUNDS * scope.tables.index.bucket_count().div_ceil(TURN_BUCKETS))
            });
            if !has_candidates || round.wanted <= 0 || round.repeats > round.taken.len() || self.page.is_crowded() {
                break;
            }
        }
    }
}

impl Round {
    fn take(&mut self, locked: &mut Transaction<'_>, victim: &Victim, page: &mut Page) -> Result<(), Busy> {
        let scope = locked.scope();
        // During a recovery and on a replica, only the log says what has expired.
        if victim.is_garbage && scope.shared.expires() {
            (self.has_dropped, self.wanted) = (true, self.wanted - victim.bytes as i64);
            return locked.tidy(victim.chain).map(drop);
        }
        locked.latch_if_free(victim.chain)?;
        let mut chain = locked.chain(victim.chain).expect("it is latched");
        chain.seek_address(victim.address);
        let Some(slot) = chain.current().filter(|&slot| victim.is_still(slot, self.eviction)) else { return Ok(()) };
        if scope.shared.spaces.is_retired(slot.link().space()) {
            (self.has_dropped, self.wanted) = (true, self.wanted - victim.bytes as i64);
            return locked.tidy(victim.chain).map(drop);
        }
        match slot.twin() {
            Some(twin) => self.has_dropped |= chain.cool(twin, &scope.tables.extents.at(twin)).is_ok(),
            None if !self.may_write => return Ok(()),
            None if victim.bytes >= self.spared_bytes && slot.link().heat().level() >= Heat::HOT => self.wanted = 0,
            None if self.taken.insert(victim.address.0) => page.add_warm(slot.hash(&scope.shared.hasher), slot),
            None => {
                self.repeats += 1;
                return Ok(());
            }
        }
        self.wanted -= victim.bytes as i64;
        Ok(())
    }
}
