//! How many keys each slot has, and on request, which.
//!
//! The counts change with every key that comes or goes. No key has a link to its slot, since that would cost each of them memory.
//! Names are found by one scan for a long run of slots, and that *roll* is kept up to date for as long as it is in use.

use std::collections::{BTreeMap, HashSet};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64, Ordering};
use std::sync::{Mutex, OnceLock};

use super::{SLOTS, slot_of};
use crate::database::Space;
use crate::durable::lock;
use crate::{Busy, Cursor, Database, Error, Store, Transaction, UnixMillis};

/// About what a name in the roll takes besides its bytes.
const NAME_BYTES: usize = 48;

/// The roll may take this much, or this share of a cap if that is less.
const ROLL_BYTES: u64 = 128 << 20;
const ROLL_SHARE: u64 = 16;

/// A roll that nobody has read for so long is dropped. One that is ready has a moment to be read before another takes its place.
const IDLE_MILLIS: i64 = 30_000;
const GRACE_MILLIS: i64 = 100;

const STEP_KEYS: usize = 1024;

pub struct Census {
    /// By space and slot. A count changes under the latch of the key that it is about.
    counts: Box<[OnceLock<Box<[AtomicI32]>>]>,
    emptied: AtomicU64,
    /// Whether a slot may be in the roll. Set only behind the gate.
    listed: Box<[AtomicBool]>,
    roll: Mutex<Option<Roll>>,
}

struct Roll {
    space: Space,
    names: BTreeMap<u16, HashSet<Box<[u8]>>>,
    spare_bytes: i64,
    /// Whether its one slot has more names than fit.
    is_partial: bool,
    /// `None` once the scan is over.
    cursor: Option<Cursor>,
    is_read: bool,
    used_at: UnixMillis,
}

/// What the roll says of a slot.
pub enum RollCall {
    /// Some of its keys, or none if it has none.
    Names(Vec<Box<[u8]>>),
    /// It takes [`Transaction::begin_roll`].
    Absent,
    /// It takes [`Transaction::go_on_with_roll`].
    Unfinished,
    /// Another reader comes first.
    Taken,
}

impl Roll {
    fn note(&mut self, slot: u16, name: &[u8], is_there: bool) {
        let (has_others, bytes) = (self.names.len() > 1, (name.len() + NAME_BYTES) as i64);
        let Some(names) = self.names.get_mut(&slot) else { return };
        if !is_there {
            self.spare_bytes += bytes * i64::from(names.remove(name));
        } else if self.spare_bytes < 0 && !has_others {
            self.is_partial = true;
        } else {
            self.spare_bytes -= bytes * i64::from(names.insert(name.into()));
        }
        while self.spare_bytes < 0 && self.names.len() > 1 {
            let dropped = self.names.pop_last().into_iter().flat_map(|(_, names)| names);
            self.spare_bytes += dropped.map(|name| (name.len() + NAME_BYTES) as i64).sum::<i64>();
        }
    }
}

impl Census {
    fn new() -> Self {
        Self {
            counts: (0..Space::COUNT).map(|_| OnceLock::new()).collect(),
            emptied: AtomicU64::new(0),
            listed: (0..SLOTS).map(|_| AtomicBool::new(false)).collect(),
            roll: Mutex::default(),
        }
    }

    /// A key has come or gone. Its bucket is latched.
    #[inline(never)]
    pub fn note(&self, space: Space, name: &[u8], is_there: bool) {
        let slot = slot_of(name);
        let counts = self.counts[space.number()].get_or_init(|| (0..SLOTS).map(|_| AtomicI32::new(0)).collect());
        counts[usize::from(slot)].fetch_add(if is_there { 1 } else { -1 }, Ordering::Relaxed);
        if self.listed[usize::from(slot)].load(Ordering::Relaxed) {
            lock(&self.roll)
                .iter_mut()
                .filter(|roll| roll.space == space)
                .for_each(|roll| roll.note(slot, name, is_there));
        }
    }

    /// The space has no key, and nobody else uses it just now.
    pub fn reset(&self, space: Space) {
        let counts = self.counts[space.number()].get().into_iter().flatten();
        counts.for_each(|count| count.store(0, Ordering::Relaxed));
        self.emptied.fetch_add(1, Ordering::Relaxed);
        lock(&self.roll).take_if(|roll| roll.space == space);
    }

    fn count(&self, space: Space, slot: u16) -> u64 {
        let counts = self.counts[space.number()].get();
        counts.map_or(0, |counts| counts[usize::from(slot % SLOTS)].load(Ordering::Relaxed).max(0) as u64)
    }
}

#[doc(hidden)]
impl Store {
    /// Has the keys of each slot counted. It is to be called before there is any.
    pub fn count_slots(&self) {
        self.shared().census.get_or_init(Census::new);
    }

    fn census(&self) -> Option<(&Census, Space)> {
        Some((self.shared().census.get()?, self.shared().spaces.of(Database::default())))
    }

    /// With any that have expired and are still there.
    pub fn keys_in_slot(&self, slot: u16) -> u64 {
        self.census().map_or(0, |(census, space)| census.count(space, slot))
    }

    /// Moves on whenever a database is emptied.
    pub fn emptyings(&self) -> u64 {
        self.census().map_or(0, |(census, _)| census.emptied.load(Ordering::Relaxed))
    }

    /// Up to `most` of a slot's keys.
    pub fn call_roll(&self, slot: u16, most: usize) -> RollCall {
        let Some((census, space)) = self.census().filter(|_| most > 0 && self.keys_in_slot(slot) > 0) else {
            return RollCall::Names(Vec::new());
        };
        let (mut roll, now) = (lock(&census.roll), UnixMillis::now());
        let Some(roll) = roll.as_mut().filter(|roll| roll.space == space) else { return RollCall::Absent };
        match roll.names.get(&slot).filter(|names| !(roll.is_partial && names.is_empty())) {
            _ if roll.cursor.is_some() => RollCall::Unfinished,
            Some(names) => {
                (roll.is_read, roll.used_at) = (true, now);
                RollCall::Names(names.iter().take(most).cloned().collect())
            }
            None if roll.is_read || now.0.abs_diff(roll.used_at.0) > GRACE_MILLIS as u64 => RollCall::Absent,
            None => RollCall::Taken,
        }
    }

    /// Gives back the memory of a roll that is no longer in use.
    pub fn drop_idle_roll(&self) {
        let Some((census, _)) = self.census() else { return };
        let mut roll = lock(&census.roll);
        let idle = roll.take_if(|roll| UnixMillis::now().0 - roll.used_at.0 > IDLE_MILLIS);
        census.listed.iter().take_while(|_| idle.is_some()).for_each(|listed| listed.store(false, Ordering::Relaxed));
        drop(roll);
    }
}

#[doc(hidden)]
impl Transaction<'_> {
    /// Begins a roll of this slot, and of as many after it as are likely to fit. Needs a lock on everything.
    pub fn begin_roll(&mut self, first: u16) -> Result<(), Error> {
        self.check_alone()?;
        let (shared, used_at) = (self.scope().shared, UnixMillis::now());
        let (Some(census), space) = (shared.census.get(), shared.spaces.of(Database::default())) else { return Ok(()) };
        let mut roll = lock(&census.roll);
        if roll.as_ref().is_some_and(|roll| roll.space == space && roll.cursor.is_some()) {
            return Ok(());
        }
        let bytes = shared.budget.cap().map_or(ROLL_BYTES, |cap| (cap.scale() / ROLL_SHARE).min(ROLL_BYTES));
        let mut keys = 0;
        let fitting = (first..SLOTS).take_while(|&slot| {
            keys += census.count(space, slot);
            slot == first || keys * NAME_BYTES as u64 <= bytes
        });
        let names: BTreeMap<_, _> = fitting.map(|slot| (slot, HashSet::new())).collect();
        (0..).zip(&census.listed).for_each(|(slot, listed)| listed.store(names.contains_key(&slot), Ordering::Relaxed));
        let cursor = Some(Cursor::START);
        let old = roll.replace(Roll {
            space,
            names,
            spare_bytes: bytes as i64,
            is_partial: false,
            cursor,
            is_read: false,
            used_at,
        });
        self.scope().pin.retire(old);
        Ok(())
    }

    /// Scans a little further for the roll.
    pub fn go_on_with_roll(&self) -> Result<Result<(), Error>, Busy> {
        // No other roll can begin during this batch.
        let Some(census) = self.scope().shared.census.get() else { return Ok(Ok(())) };
        let Some(start) = lock(&census.roll).as_ref().and_then(|roll| roll.cursor) else { return Ok(Ok(())) };
        let next = self.list(Database::default(), start, STEP_KEYS, |key| {
            let slot = slot_of(key.name);
            if census.listed[usize::from(slot)].load(Ordering::Relaxed) {
                lock(&census.roll).iter_mut().for_each(|roll| roll.note(slot, key.name, true));
            }
        })?;
        Ok(next.map(|next| {
            for roll in lock(&census.roll).iter_mut().filter(|roll| roll.cursor == Some(start)) {
                (roll.cursor, roll.used_at) = ((next != Cursor::START).then_some(next), UnixMillis::now());
            }
        }))
    }
}
