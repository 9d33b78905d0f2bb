//! Chains: finding, writing, moving and removing records under their bucket's latch.
//!
//! A chain holds only live records, one for each key and space, in descending order of address. Every change to a
//! record is an [`overwrite`], or goes through [`ChainMut`], which keeps the counters, free lists and timers in step.
#![allow(unsafe_code)]

use std::iter;

use super::header::{Flag, Link, Shape};
use super::slot::{EXPIRY_BYTES, Header, Heap, KeyPart, Slot, SlotMut, ValuePart, bytes_needed};
use super::{Kind, key_part};
use crate::batch::Scope;
use crate::database::Space;
use crate::expiry::Timer;
use crate::index::{Hold, HoldMut};
use crate::log::{Address, Log, PackedAddress, SizeClass};
use crate::session::Local;
use crate::{Error, Key, KeyHash, UnixMillis};

/// Freeing this much can take long, so the driver does it.
const LAZY_FREE_BYTES: usize = 1 << 20;

/// A record may keep a slot that is this much too large, or twice its size, whichever is more.
const SLACK_BYTES: usize = 64;

/// The records from `head` on. `_hold` must be of the bucket that `head` came from.
#[inline]
pub fn records<'a>(log: &'a Log, _hold: Hold<'a>, head: Option<PackedAddress>) -> impl Iterator<Item = Slot<'a>> {
    // SAFETY: a chain leads only to live records, and the hold lasts for `'a`.
    let slot = move |packed| unsafe { Slot::new(Header::at(log, log.unpack(packed))) };
    let mut next = head;
    iter::from_fn(move || next.map(slot).inspect(|slot| next = slot.link().previous()))
}

#[inline(always)]
fn is_for(slot: Slot<'_>, space: Space, key: &[u8]) -> bool {
    slot.link().space() == space && are_equal(slot.key(), key)
}

/// `==` calls memcmp, whose wide loads reach past a short key into a cache line that nobody has prefetched.
#[inline]
fn are_equal(a: &[u8], b: &[u8]) -> bool {
    fn ends<const N: usize>(a: &[u8], b: &[u8]) -> bool {
        a.first_chunk::<N>() == b.first_chunk() && a.last_chunk::<N>() == b.last_chunk()
    }
    a.len() == b.len()
        && match a.len() {
            8..=16 => ends::<8>(a, b),
            17..=32 => ends::<16>(a, b),
            4..8 => ends::<4>(a, b),
            0..4 => a.iter().zip(b).all(|(a, b)| a == b),
            _ => a == b,
        }
}

#[inline(always)]
pub fn find<'a>(log: &'a Log, hold: Hold<'a>, hash: KeyHash, space: Space, key: &[u8]) -> Option<Slot<'a>> {
    let mut chain = records(log, hold, hold.head(hash));
    // Not `Iterator::find`, which the compiler leaves as a call.
    loop {
        let slot = chain.next()?;
        if is_for(slot, space, key) {
            return Some(slot);
        }
    }
}

/// Whether a record of `needed` bytes may stay in a slot of this shape.
#[inline]
fn fits(shape: Shape, needed: usize) -> bool {
    (needed..=needed + needed.max(SLACK_BYTES)).contains(&shape.class().bytes())
}

/// The commonest write: a string replaces a plain string at the head of its chain, in place. No counter, free list or
/// timer changes. False if it is any other case, and nothing has been done.
#[inline(always)]
pub fn overwrite(scope: Scope<'_>, hold: HoldMut<'_>, key: Key<'_>, value: &[u8]) -> bool {
    let log = &scope.tables.log;
    let Some(address) = hold.shared().head(key.hash()).map(|head| log.unpack(head)) else { return false };
    // SAFETY: the head of a chain is live, and `hold` is this function's alone. It is written only if it is mutable.
    let slot = unsafe { SlotMut::new(Header::at(log, address)) };
    let (old, needed) = (slot.shared(), bytes_needed(key.bytes().len(), value.len(), false));
    let is_simple = old.shape().is_plain()
        && old.link().kind() == Kind::STRING
        && is_for(old, scope.shared.spaces.of(key.database()), key.bytes())
        && fits(old.shape(), needed)
        && needed + EXPIRY_BYTES <= log.max_slot_bytes()
        && log.is_mutable(address);
    if is_simple {
        slot.overwrite(value, scope.clock.stamp);
    }
    is_simple
}

/// All of a record but its key.
pub struct Contents {
    pub kind: Kind,
    /// An inline value keeps as many of the record's old inline bytes as fit, if `keep` is set.
    pub value: ValuePart,
    pub keep: bool,
    pub expiry: Option<UnixMillis>,
}

/// Where a record is in its chain.
#[derive(Clone, Copy)]
struct Position<'a> {
    address: Address,
    header: Header<'a>,
    /// The record that leads to this one, unless the index does.
    newer: Option<Header<'a>>,
}

/// One chain, held for writing, with a cursor that is at one record or at none.
pub struct ChainMut<'a> {
    scope: Scope<'a>,
    local: &'a mut Local,
    hold: HoldMut<'a>,
    hash: KeyHash,
    head: Option<PackedAddress>,
    /// Always a live record of this chain, with its true neighbour.
    at: Option<Position<'a>>,
}

impl<'a> ChainMut<'a> {
    /// The cursor starts at the newest record. `hash` must belong in the bucket of `hold`.
    #[inline(always)]
    pub fn open(scope: Scope<'a>, local: &'a mut Local, hold: HoldMut<'a>, hash: KeyHash) -> Self {
        let head = hold.shared().head(hash);
        let mut chain = Self { scope, local, hold, hash, head, at: None };
        chain.go_to(head, None);
        chain
    }

    #[inline]
    pub fn scope(&self) -> Scope<'a> {
        self.scope
    }

    #[inline]
    fn log(&self) -> &'a Log {
        &self.scope.tables.log
    }

    #[inline]
    fn go_to(&mut self, packed: Option<PackedAddress>, newer: Option<Header<'a>>) {
        let log = self.log();
        self.at = packed.map(|packed| log.unpack(packed)).map(|address| Position {
            address,
            header: Header::at(log, address),
            newer,
        });
    }

    #[inline]
    fn step(&mut self) {
        if let Some(at) = self.at {
            self.go_to(at.header.link().previous(), Some(at.header));
        }
    }

    /// The record at the cursor.
    #[inline]
    pub fn current(&self) -> Option<Slot<'_>> {
        // SAFETY: the cursor is at a live record, and changing it takes `&mut self`.
        self.at.map(|at| unsafe { Slot::new(at.header) })
    }

    /// Moves the cursor to this key's record, or to none. An expired record is removed on the way.
    #[inline(always)]
    pub fn seek_key(&mut self, space: Space, key: &[u8]) {
        while self.current().is_some_and(|slot| !is_for(slot, space, key)) {
            self.step();
        }
        if self.current().is_some_and(|slot| self.scope.clock.has_passed(slot.expiry())) {
            self.local.counters.expired.add(1);
            self.remove();
        }
    }

    /// Removes the records that have expired or whose space is retired. Returns the earliest expiry that is left.
    pub fn tidy(mut self) -> Option<UnixMillis> {
        let mut earliest = None;
        while let Some(slot) = self.current() {
            let expiry = slot.expiry();
            if !self.remove_if_garbage() {
                earliest = earliest.into_iter().chain(expiry).min();
                self.step();
            }
        }
        earliest
    }

    /// On removal the cursor moves to the next record.
    fn remove_if_garbage(&mut self) -> bool {
        let (Some(at), Some(slot)) = (self.at, self.current()) else { return false };
        let link = slot.link();
        let retired = self.scope.shared.spaces.is_retired(link.space());
        if !retired && !self.scope.clock.has_passed(slot.expiry()) {
            return false;
        }
        self.local.counters.expired.add((!retired).into());
        self.remove();
        self.go_to(link.previous(), at.newer);
        true
    }

    /// Leaves no live record of this chain at `address`, which is read-only: it is copied, or dropped if garbage.
    pub fn evacuate(mut self, address: Address) -> Result<(), Error> {
        while self.at.is_some_and(|at| at.address != address) {
            self.step();
        }
        if self.remove_if_garbage() {
            return Ok(());
        }
        let Some(slot) = self.current() else { return Ok(()) };
        let (space, stamp) = (slot.link().space(), slot.shape().stamp());
        let contents =
            Contents { kind: slot.link().kind(), value: slot.value_part(), keep: true, expiry: slot.expiry() };
        self.write_new(space, &[], contents, stamp)
    }

    /// Removes the record at the cursor, which then is at none.
    pub fn remove(&mut self) {
        let Some(at) = self.at.take() else { return };
        let previous = at.header.link().previous();
        match (at.newer, previous) {
            (Some(newer), _) => newer.set_previous(previous),
            (None, Some(previous)) => self.publish(previous).expect("replacing an entry takes no memory"),
            (None, None) => {
                self.hold.remove(self.hash, at.address.pack());
                self.head = None;
            }
        }
        // SAFETY: the record was live until now, and the cursor has left it.
        let slot = unsafe { SlotMut::new(at.header) };
        self.count(slot.shared(), -1);
        self.discard(slot, at.address);
    }

    /// Gives the record at the cursor these contents, or adds a record for `key` if the cursor is at none.
    #[inline]
    pub fn write(&mut self, space: Space, key: &[u8], contents: Contents) -> Result<(), Error> {
        let (old_expiry, expiry) = (self.current().and_then(Slot::expiry), contents.expiry);
        let stamp = self.scope.clock.stamp;
        match self.at.filter(|at| self.suits(at, &contents)) {
            Some(at) => {
                // SAFETY: the record is live and mutable, and `&mut self` shuts out every other use of it.
                let mut slot = unsafe { SlotMut::new(at.header) };
                slot.set_link(slot.shared().link().with_kind(contents.kind));
                if let ValuePart::Heap(heap) = &contents.value {
                    self.local.counters.heap_bytes.add(heap.capacity() as i64);
                }
                if let Some(displaced) = slot.reshape(contents.value, expiry, stamp) {
                    self.local.counters.heap_bytes.add(-(displaced.capacity() as i64));
                    self.free(displaced);
                }
                if expiry.is_some() != old_expiry.is_some() {
                    self.local.counters.spaces[space.number()].expiring.add(if expiry.is_some() { 1 } else { -1 });
                }
            }
            None => self.write_new(space, key, contents, stamp)?,
        }
        // A timer for an earlier expiry still stands, and arms the next when it fires.
        if let Some(deadline) = expiry.filter(|&deadline| old_expiry.is_none_or(|old| deadline < old)) {
            self.local.timers.push(Timer { deadline, hash: self.hash });
        }
        Ok(())
    }

    /// Whether the record can take `contents` in place.
    #[inline]
    fn suits(&self, at: &Position<'_>, contents: &Contents) -> bool {
        let shape = at.header.shape();
        let needed = bytes_needed(shape.key_bytes(), contents.value.slot_bytes(), contents.expiry.is_some());
        fits(shape, needed) && self.log().is_mutable(at.address)
    }

    /// Puts a new record at the head of the chain, in place of the one at the cursor if there is one.
    fn write_new(&mut self, space: Space, key: &[u8], contents: Contents, stamp: u32) -> Result<(), Error> {
        let (log, replaced) = (self.log(), self.at);
        // SAFETY: the record is live, and stays unchanged until the last use of `old`.
        let old = replaced.map(|at| unsafe { Slot::new(at.header) });
        let key = old.map_or_else(|| key_part(log, key, self.hash), |old| Ok(old.key_part()))?;
        let previous = replaced.filter(|at| at.newer.is_none()).map_or(self.head, |at| at.header.link().previous());

        let bytes = bytes_needed(key.slot_bytes(), contents.value.slot_bytes(), contents.expiry.is_some());
        let link = Link::new(previous, space, contents.kind);
        let (address, mut slot) = self.create(SizeClass::fitting(bytes), link, key)?;
        let kept = match (&contents.value, old) {
            (&ValuePart::Inline(len), Some(old)) if contents.keep => &old.value()[..len.min(old.value().len())],
            _ => &[],
        };
        slot.reshape(contents.value, contents.expiry, stamp);
        if let Err(error) = self.publish(address.pack()) {
            self.discard(slot, address);
            return Err(error);
        }
        self.count(slot.shared(), 1);
        self.at = Some(Position { address, header: Header::at(log, address), newer: None });
        if !kept.is_empty() {
            slot.into_value().expect("the value is inline")[..kept.len()].copy_from_slice(kept);
        }

        if let Some(at) = replaced {
            if let Some(newer) = at.newer {
                newer.set_previous(at.header.link().previous());
            }
            // SAFETY: the record was live until now, and `old` is not used again.
            let slot = unsafe { SlotMut::new(at.header) };
            self.count(slot.shared(), -1);
            self.discard(slot, at.address);
        }
        Ok(())
    }

    #[inline]
    fn create(&mut self, class: SizeClass, link: Link, key: KeyPart<'_>) -> Result<(Address, SlotMut<'a>), Error> {
        let log = self.log();
        assert!(class.bytes() <= log.max_slot_bytes());
        let address = match self.local.free.take(log, class, link.previous().map(|packed| log.unpack(packed))) {
            Some(address) => {
                self.local.counters.dead_bytes.add(-(class.bytes() as i64));
                self.local.counters.reused_slots.add(1);
                address
            }
            None => log.allocate(class.bytes())?,
        };
        // SAFETY: the slot has this class, and has just been taken from a free list or the tail.
        Ok((address, unsafe { SlotMut::create(Header::at(log, address), class, link, key) }))
    }

    #[inline]
    fn publish(&mut self, head: PackedAddress) -> Result<(), Error> {
        let published = self.hold.shared().publish(self.hash, self.head, head)?;
        assert!(published, "a chain changed under its latch");
        self.head = Some(head);
        Ok(())
    }

    #[inline]
    fn count(&self, slot: Slot<'_>, sign: i64) {
        let counters = &self.local.counters;
        let space = &counters.spaces[slot.link().space().number()];
        (if sign > 0 { &space.added } else { &space.removed }).add(1);
        if slot.shape().has(Flag::HasExpiry) {
            space.expiring.add(sign);
        }
        counters.heap_bytes.add(sign * slot.heap_bytes() as i64);
    }

    /// Kills a record that is in no chain, and offers its slot for reuse.
    fn discard(&mut self, slot: SlotMut<'_>, address: Address) {
        let (log, class) = (self.log(), slot.shared().shape().class());
        self.local.counters.dead_bytes.add(class.bytes() as i64);
        slot.kill().into_iter().flatten().for_each(|heap| self.free(heap));
        if log.is_mutable(address) {
            self.local.free.put(log, class, address);
        }
    }

    fn free(&self, heap: Heap) {
        if heap.capacity() >= LAZY_FREE_BYTES && Heap::strong_count(&heap) == 1 {
            self.scope.pin.retire(heap);
            self.scope.shared.wake_driver();
        }
    }

    /// The value that `write` or `change_heap` has just given the record at the cursor. It must not be a shared one.
    ///
    /// The boundary is not consulted again: if it has risen since they saw it, the driver waits for this pin.
    #[inline]
    pub fn written_value(&mut self) -> &mut [u8] {
        let at = self.at.expect("a write leaves the cursor at its record");
        // SAFETY: the record is live, it was mutable for this pin, and the result borrows `self`.
        unsafe { SlotMut::new(at.header) }.into_value().expect("the value is not shared")
    }

    /// Lets `change` work on the heap value at the cursor. `None` unless it is one that can change in place.
    pub fn change_heap<T>(&mut self, change: impl FnOnce(&mut Vec<u8>) -> T) -> Option<T> {
        let at = self.at.filter(|at| at.header.shape().has(Flag::HeapValue) && self.log().is_mutable(at.address))?;
        // SAFETY: the record is live and mutable, and `&mut self` shuts out every other use of it.
        let mut slot = unsafe { SlotMut::new(at.header) };
        let (expiry, stamp) = (slot.shared().expiry(), self.scope.clock.stamp);
        let mut heap = slot.reshape(ValuePart::Inline(0), expiry, stamp)?;
        let before = heap.capacity();
        let result = Heap::get_mut(&mut heap).map(change);
        self.local.counters.heap_bytes.add(heap.capacity() as i64 - before as i64);
        slot.reshape(ValuePart::Heap(heap), expiry, stamp);
        result
    }
}

#[cfg(test)]
#[test]
fn keys_that_differ_in_any_one_byte_are_not_equal() {
    for len in 0..40 {
        let key = vec![0; len];
        assert!(are_equal(&key, &key.clone()) && !are_equal(&key, &vec![0; len + 1]));
        for at in 0..len {
            let mut other = key.clone();
            other[at] = 1;
            assert!(!are_equal(&key, &other), "byte {at} of {len}");
        }
    }
}
