//! Consumer groups: how far each has read, and which entries its consumers have yet to acknowledge.
//!
//! Each pending entry is in its group's list, and its ID is in the list of the one consumer that owns it. Times are Unix
//! milliseconds.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::{History, Id, Log};

/// The trees' nodes are about half full.
const PENDING_BYTES: usize = 2 * (size_of::<(Id, Pending)>() + size_of::<Id>());
const CONSUMER_BYTES: usize = 2 * size_of::<(Name, Consumer)>();

pub(super) type Name = Arc<[u8]>;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Pending {
    pub owner: Name,
    pub delivered_at: i64,
    pub deliveries: i64,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Consumer {
    /// When it last tried to read or to claim.
    pub seen_at: i64,
    /// When it last became the owner of an entry.
    pub active_at: Option<i64>,
    pending: BTreeSet<Id>,
}

impl Consumer {
    pub fn pending_len(&self) -> usize {
        self.pending.len()
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Group {
    pub last_id: Id,
    /// How many entries had been added when `last_id` was, if that is known.
    pub entries_read: Option<i64>,
    pending: BTreeMap<Id, Pending>,
    consumers: BTreeMap<Name, Consumer>,
    name_bytes: usize,
}

/// The terms on which a consumer takes entries over.
#[derive(Debug, Clone, Copy)]
pub struct Claim {
    pub now: i64,
    pub min_idle: i64,
    pub delivered_at: i64,
    /// What the count of deliveries becomes. Otherwise it rises by one if `is_delivery`.
    pub deliveries: Option<i64>,
    pub is_delivery: bool,
    /// Whether an entry need not be pending.
    pub is_forced: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Claimed {
    Yes,
    No,
    /// The stream no longer has the entry, so it is no longer pending.
    Gone,
}

impl Group {
    pub(super) fn new(last_id: Id, entries_read: Option<i64>) -> Self {
        Self { last_id, entries_read, ..Self::default() }
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.pending.len() * PENDING_BYTES + self.consumers.len() * CONSUMER_BYTES + self.name_bytes
    }

    pub fn pending(&self) -> &BTreeMap<Id, Pending> {
        &self.pending
    }

    pub fn consumers(&self) -> &BTreeMap<Name, Consumer> {
        &self.consumers
    }

    /// The pending entries within `ids`: one consumer's, or all.
    pub fn pending_in<'a>(
        &'a self,
        ids: RangeInclusive<Id>,
        owner: Option<&'a Consumer>,
    ) -> impl Iterator<Item = (Id, &'a Pending)> + Clone {
        let (start, end) = ids.into_inner();
        let all = if owner.is_none() { self.pending.range(start..) } else { Default::default() };
        let owned = owner.map(|owner| owner.pending.range(start..)).unwrap_or_default();
        let either = all.chain(owned.map(|id| (id, &self.pending[id])));
        either.map(|(id, pending)| (*id, pending)).take_while(move |(id, _)| *id <= end)
    }

    /// How many entries are still to be delivered, if that can be told without counting them.
    pub fn lag(&self, log: &Log<'_>) -> Option<i64> {
        let added = log.history.entries_added as i64;
        let counted = self.entries_read.filter(|_| added != 0 && !has_gap_from(log, self.last_id));
        Some(added.wrapping_sub(counted.or_else(|| log.entries_through(self.last_id))?))
    }

    /// Adds a consumer unless it is there, and says whether it did.
    pub(super) fn create_consumer(&mut self, name: &[u8], now: i64) -> bool {
        let is_new = !self.consumers.contains_key(name);
        if is_new {
            self.name_bytes += name.len();
            self.consumers.insert(name.into(), Consumer { seen_at: now, active_at: None, pending: BTreeSet::new() });
        }
        is_new
    }

    /// Removes a consumer and its pending entries, and says how many those were.
    pub(super) fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        self.name_bytes -= name.len();
        Some(consumer.pending.iter().filter_map(|id| self.pending.remove(id)).count())
    }

    /// Notes that a consumer has been seen. One that is not there is added.
    pub(super) fn see(&mut self, name: &[u8], now: i64) {
        match self.consumers.get_mut(name) {
            Some(consumer) => consumer.seen_at = now,
            None => drop(self.create_consumer(name, now)),
        }
    }

    /// A consumer that is not there is added. Returns its name as an owner.
    pub(super) fn set_times(&mut self, name: &[u8], seen_at: i64, active_at: Option<i64>) -> Name {
        self.see(name, seen_at);
        self.consumer(name).active_at = active_at;
        self.name_of(name)
    }

    /// Says whether the entry was pending.
    pub(super) fn acknowledge(&mut self, id: Id) -> bool {
        self.pending.remove(&id).is_some_and(|pending| self.consumer(&pending.owner).pending.remove(&id))
    }

    /// Delivers the next entries, `most` at most, to a consumer that has been seen. Says how many.
    pub(super) fn deliver(&mut self, log: &Log<'_>, consumer: &[u8], most: usize, needs_ack: bool, now: i64) -> usize {
        let (owner, first_id, mut count) = (self.name_of(consumer), log.first_id(), 0);
        for entry in log.after(self.last_id).take(most) {
            match self.entries_read {
                Some(read) if self.last_id >= first_id && !has_gap_from(log, self.last_id) => {
                    self.entries_read = Some(read.wrapping_add(1));
                }
                _ if log.history.entries_added != 0 => self.entries_read = entries_through(log, first_id, entry.id),
                _ => {}
            }
            self.last_id = entry.id;
            if needs_ack {
                self.assign(entry.id, Pending { owner: owner.clone(), delivered_at: now, deliveries: 1 }, Some(now));
            }
            count += 1;
        }
        count
    }

    /// Delivers again a consumer's pending entries above `after`, `most` at most. One that the stream no longer has is
    /// listed but not counted as delivered.
    pub(super) fn redeliver(&mut self, log: &Log<'_>, consumer: &[u8], after: Id, most: usize, now: i64) -> Vec<Id> {
        let owned = self.consumers[consumer].pending.range(after..).filter(|&&id| id > after);
        let ids: Vec<Id> = owned.take(most).copied().collect();
        for id in ids.iter().filter(|&&id| log.get(id).is_some()) {
            let pending = self.pending.get_mut(id).expect("a consumer's entry is in its group's list");
            (pending.delivered_at, pending.deliveries) = (now, pending.deliveries.wrapping_add(1));
        }
        ids
    }

    /// Gives an entry to a consumer that has been seen, if the terms allow.
    pub(super) fn claim(&mut self, log: &Log<'_>, consumer: &[u8], id: Id, claim: &Claim) -> Claimed {
        if log.get(id).is_none() {
            return if self.acknowledge(id) { Claimed::Gone } else { Claimed::No };
        }
        let old_deliveries = match self.pending.get(&id) {
            Some(pending) if pending.idle(claim.now) >= claim.min_idle => pending.deliveries,
            None if claim.is_forced => 1,
            _ => return Claimed::No,
        };
        let deliveries = claim.deliveries.unwrap_or(old_deliveries.wrapping_add(claim.is_delivery.into()));
        let pending = Pending { owner: self.name_of(consumer), delivered_at: claim.delivered_at, deliveries };
        self.assign(id, pending, Some(claim.now));
        Claimed::Yes
    }

    /// The owner is active at `now`, if that is given.
    pub(super) fn assign(&mut self, id: Id, pending: Pending, now: Option<i64>) {
        let owner = self.consumer(&pending.owner);
        owner.active_at = now.or(owner.active_at);
        let has_moved = owner.pending.insert(id);
        if let Some(old) = self.pending.insert(id, pending).filter(|_| has_moved) {
            self.consumer(&old.owner).pending.remove(&id);
        }
    }

    fn consumer(&mut self, name: &[u8]) -> &mut Consumer {
        self.consumers.get_mut(name).expect("an owner is a consumer")
    }

    pub(super) fn name_of(&self, consumer: &[u8]) -> Name {
        self.consumers.get_key_value(consumer).expect("the consumer has been seen").0.clone()
    }
}

impl Pending {
    /// Another thread's clock may be ahead of `now`.
    pub fn idle(&self, now: i64) -> i64 {
        (now - self.delivered_at).max(0)
    }
}

impl Log<'_> {
    /// What a group that has read up to `id` has as its `entries_read`, if that can be told.
    pub fn entries_through(&self, id: Id) -> Option<i64> {
        entries_through(self, self.first_id(), id)
    }
}

/// Whether an entry from `id` on may have been deleted by name.
fn has_gap_from(log: &Log<'_>, id: Id) -> bool {
    log.len > 0 && log.history.max_deleted_id != Id::ZERO && id <= log.history.max_deleted_id
}

/// How many entries were ever added up to `id`. That is known only at the ends of the stream.
fn entries_through(log: &Log<'_>, first_id: Id, id: Id) -> Option<i64> {
    let History { last_id, max_deleted_id, entries_added } = log.history;
    let added = entries_added as i64;
    if added == 0 || (log.len == 0 && id <= last_id) {
        return Some(added);
    }
    if id > last_id || (id != Id::ZERO && id < max_deleted_id) {
        return None;
    }
    if id == last_id {
        return Some(added);
    }
    let is_known = id <= first_id && max_deleted_id < first_id;
    is_known.then(|| added.wrapping_sub(log.len as i64).wrapping_add((id == first_id).into()))
}
