//! The hand that goes round the index and picks the keys to evict.
//!
//! Each record has a [`Heat`]. A new one gets a second chance: the hand makes it cold, and takes it on its next round. A use
//! in between makes it hot, and so does having been evicted lately. Hot records cool only while they are more than
//! `HOT_SHARE` of all, by number or by size, so no scan, however long, displaces them.
//!
//! The hand looks at a window of records at a time, and takes a few of the least valuable even if none is cold. That bounds
//! the work for each eviction, and is all there is to the orders that do not go by use.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::sync::atomic::Ordering;

use super::ghosts::Ghosts;
use super::{Eviction, Order};
use crate::batch::Scope;
use crate::log::Address;
use crate::prefetch::WALKED_BUCKETS;
use crate::record::{self, Heat, Slot};
use crate::store::Tables;
use crate::{Access, KeyHash};

/// A window has so many records that may be evicted, unless these are rare.
const WINDOW_RECORDS: usize = 256;
const WINDOW_BUCKETS: usize = 1 << 15;

/// One turn of the hand passes so many buckets at most.
pub const TURN_BUCKETS: usize = 2048;

/// So many victims are handed out at a time.
const HANDFUL: usize = 64;

/// Hot records cool while they are more than the first share of all. Beyond the second, they can be chosen while still hot.
const HOT_SHARE: f32 = 0.8;
const OVERRUN_SHARE: f32 = 0.9;

/// By recency, the uses beyond this heat count for nothing.
const RECENT_HEAT: Heat = Heat(Heat::HOT.0 + 2);

/// A record that is to go, unless it has been used since the hand passed.
#[derive(Clone, Copy)]
pub struct Victim {
    pub chain: KeyHash,
    pub address: Address,
    /// Whether it has expired, or its database has been emptied.
    pub is_garbage: bool,
    use_mark: (Heat, u32),
    pub bytes: usize,
}

impl Victim {
    /// Whether `slot`, which is at its address, may still go.
    pub fn is_still(&self, slot: Slot<'_>, eviction: Eviction) -> bool {
        (slot.link().heat(), slot.shape().stamp()) == self.use_mark && may_evict(slot, eviction)
    }
}

fn may_evict(slot: Slot<'_>, eviction: Eviction) -> bool {
    !matches!(eviction, Eviction::Expiring(_)) || slot.expiry().is_some()
}

/// What a record is worth. The lower goes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Garbage,
    Cold(Reverse<u32>),
    Other(u64),
}

#[derive(Default, Clone, Copy)]
struct Amount {
    records: usize,
    bytes: usize,
}

impl Amount {
    #[inline]
    fn add(&mut self, bytes: usize) {
        (self.records, self.bytes) = (self.records + 1, self.bytes + bytes);
    }

    fn share_of(self, all: Self) -> f32 {
        (self.records as f32 / all.records as f32).max(self.bytes as f32 / all.bytes as f32)
    }
}

#[derive(Default)]
pub struct Hand {
    /// What the window and the victims have been picked by.
    eviction: Eviction,
    /// The bucket that it has last passed.
    last: usize,
    /// Those of the window's records that can be chosen.
    window: Vec<(Rank, Victim)>,
    /// The window's records, the hot ones among them, and the buckets that it spans.
    seen: Amount,
    hot: Amount,
    buckets: usize,
    /// Among the records of the last few windows.
    hot_share: f32,
    victims: VecDeque<Victim>,
    ghosts: Ghosts,
    /// Whether there was no key that may be evicted, when it last looked.
    is_barren: bool,
    /// While this is set it picks the records that have a twin on disk, however hot, and no others.
    pub wants_twins: bool,
}

impl Hand {
    /// Victims of about `bytes` together, or fewer if it takes long to find them. `None` if no key may be evicted.
    pub fn pick(&mut self, scope: Scope<'_>, eviction: Eviction, bytes: usize) -> Option<Vec<Victim>> {
        let order = eviction.order()?;
        if self.eviction != eviction {
            *self = Self { eviction, last: self.last, wants_twins: self.wants_twins, ..Self::default() };
        }
        if self.is_barren && !has_candidates(scope, eviction) {
            return None;
        }
        let buckets = scope.tables.index.bucket_count();
        let goes_by_use = order.goes_by_use();
        if goes_by_use {
            // Few of a large index's keys are in memory where the others are on disk.
            let most = scope.shared.budget.spills().then(|| (scope.shared.warm_keys().keys as usize / 4).max(1));
            self.ghosts.fit(buckets, most.unwrap_or(buckets));
        }
        scope.shared.budget.ghost_bytes.store(self.ghosts.bytes() as u64, Ordering::Relaxed);
        if self.victims.is_empty() {
            self.turn(scope, order, buckets);
            self.is_barren = self.seen.records == 0 && !has_candidates(scope, eviction);
            if self.seen.records == 0 {
                return (!self.is_barren).then(Vec::new);
            }
            if self.seen.records >= WINDOW_RECORDS || self.buckets >= WINDOW_BUCKETS.min(buckets) {
                self.close_window(order);
            }
        }
        let (mut picked, mut sum) = (Vec::with_capacity(HANDFUL), 0);
        while let Some(victim) = self.victims.pop_front_if(|_| sum < bytes && picked.len() < HANDFUL) {
            if goes_by_use && !victim.is_garbage {
                self.ghosts.note(victim.chain);
            }
            sum += victim.bytes;
            picked.push(victim);
        }
        Some(picked)
    }

    pub fn forget_evicted(&mut self) {
        self.ghosts = Ghosts::default();
    }

    /// Adds to the window. A bucket that is latched just now is passed over.
    fn turn(&mut self, scope: Scope<'_>, order: Order, buckets: usize) {
        let Tables { index, log, .. } = scope.tables;
        if self.seen.records == 0 {
            self.buckets = 0;
        }
        for _ in 0..TURN_BUCKETS.min(buckets.saturating_sub(self.buckets)) {
            // A bucket's number is a hash that leads to it.
            self.last = if self.last + 1 < buckets { self.last + 1 } else { 0 };
            let hash = KeyHash(self.last as u64);
            if self.last.is_multiple_of(WALKED_BUCKETS) {
                scope.tables.prefetch_walk(self.last + WALKED_BUCKETS);
            }
            let mut has_chains = false;
            let may_have_more = index.peek_deeper(hash, |_| has_chains = true);
            if let Some(latched) =
                (has_chains || may_have_more).then(|| index.latch_if_free(hash, Access::Read)).flatten()
            {
                latched.hold().chains(hash).for_each(|(chain, head)| {
                    for (address, slot) in record::addressed_from(log, latched.hold(), Some(head)) {
                        self.pass(scope, order, chain, address, slot);
                    }
                });
            }
            self.buckets += 1;
            if self.seen.records >= WINDOW_RECORDS {
                break;
            }
        }
    }

    #[inline]
    fn pass(&mut self, scope: Scope<'_>, order: Order, chain: KeyHash, address: Address, slot: Slot<'_>) {
        let is_garbage = scope.shared.spaces.is_retired(slot.link().space()) || scope.clock.has_passed(slot.expiry());
        if !is_garbage && (!may_evict(slot, self.eviction) || (self.wants_twins && slot.twin().is_none())) {
            return;
        }
        let bytes = slot.bytes();
        self.seen.add(bytes);
        let rank = match order {
            _ if is_garbage => Some(Rank::Garbage),
            _ if self.wants_twins => Some(Rank::Cold(Reverse(0))),
            Order::Random => Some(Rank::Other(fastrand::u64(..))),
            Order::SoonestExpiry => Some(Rank::Other(slot.expiry().map_or(u64::MAX, |expiry| expiry.0 as u64))),
            Order::LeastRecent | Order::LeastFrequent => self.cool(scope, order, chain, slot, bytes),
        };
        if let Some(rank) = rank {
            let use_mark = (slot.link().heat(), slot.shape().stamp());
            self.window.push((rank, Victim { chain, address, is_garbage, use_mark, bytes }));
        }
    }

    /// Ranks a record by its use, unless it is to stay, and takes its heat down.
    #[inline]
    fn cool(&mut self, scope: Scope<'_>, order: Order, chain: KeyHash, slot: Slot<'_>, bytes: usize) -> Option<Rank> {
        let (idle, is_crowded) = (scope.clock.seconds_since(slot.shape().stamp()), self.hot_share > HOT_SHARE);
        let (heat, next) = match slot.link().heat().level() {
            Heat::COLD => return Some(Rank::Cold(Reverse(idle))),
            heat if heat < Heat::HOT && self.ghosts.take(chain) => (Heat::HOT, Heat::HOT),
            heat if heat < Heat::HOT => (heat, Heat::COLD),
            heat if !is_crowded => (heat, heat),
            Heat::HOT => (Heat::HOT, Heat::COLD),
            heat if order == Order::LeastRecent => (heat, Heat(heat.min(RECENT_HEAT).0 - 1)),
            heat => (heat, Heat(heat.0 - 1)),
        };
        slot.set_heat(next);
        if heat >= Heat::HOT {
            self.hot.add(bytes);
        }
        let first = if order == Order::LeastFrequent { u64::from(heat.0) } else { 0 };
        let rank = Rank::Other(first << 48 | u64::from(!idle) << 8 | u64::from(heat.0));
        (heat < Heat::HOT || self.hot_share > OVERRUN_SHARE).then_some(rank)
    }

    fn close_window(&mut self, order: Order) {
        let seen = std::mem::take(&mut self.seen);
        let least = seen.records.div_ceil(match order {
            Order::Random => 4,
            Order::SoonestExpiry => 16,
            Order::LeastRecent | Order::LeastFrequent => 32,
        });
        let count = |is_counted: fn(Rank) -> bool| self.window.iter().filter(|(rank, _)| is_counted(*rank)).count();
        let taken = match count(|rank| rank == Rank::Garbage) {
            garbage if garbage >= least => garbage,
            _ => least.max(count(|rank| !matches!(rank, Rank::Other(_)))),
        };
        if taken < self.window.len() {
            self.window.select_nth_unstable_by_key(taken, |&(rank, _)| rank);
        }
        self.window.truncate(taken);
        self.window.sort_unstable_by_key(|&(rank, _)| rank);
        self.victims.extend(self.window.drain(..).map(|(_, victim)| victim));
        self.hot_share += (std::mem::take(&mut self.hot).share_of(seen) - self.hot_share) / 4.0;
    }
}

fn has_candidates(Scope { shared, .. }: Scope<'_>, eviction: Eviction) -> bool {
    let counts = shared.warm_keys();
    0 < if matches!(eviction, Eviction::Expiring(_)) { counts.expiring } else { counts.keys }
}
