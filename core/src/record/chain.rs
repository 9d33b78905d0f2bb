//! Chains: writing, moving and removing records under their bucket's latch.
//!
//! A chain holds only live records, one for each key and space, in descending order of address. Every change to a
//! record is an [`overwrite`], or goes through [`ChainMut`], which keeps the counters, free lists and timers in step,
//! lets a running checkpoint save the record first, and parts it from its twin on disk.
#![allow(unsafe_code)]

use super::header::{Flag, Link, Shape};
use super::heap::{Heap, HeapPart, Object};
use super::lookup::is_for;
use super::slot::{HEAP_KEY_BYTES, Header, KeyPart, Slot, SlotMut, Trailer, ValuePart, bytes_needed};
use super::{Kind, key_is_inline, key_part, value_is_inline};
use crate::batch::Scope;
use crate::database::Space;
use crate::expiry::Timer;
use crate::index::HoldMut;
use crate::interest::{Name, Stir};
use crate::log::{Address, Log, PackedAddress, SizeClass, WORD_BYTES};
use crate::memory::copy;
use crate::session::Local;
use crate::tier::Location;
use crate::{Change, Database, Error, Key, KeyHash, UnixMillis};

/// Upkeep removes so many of an object's expired elements at a time: a few milliseconds' worth.
pub const UPKEEP_ELEMENTS: usize = 8192;

/// A record may keep a slot that is this much too large, or twice its size, whichever is more.
const SLACK_BYTES: usize = 64;

/// Whether a record of `needed` bytes may stay in a slot of this shape.
#[inline]
fn fits(shape: Shape, needed: usize) -> bool {
    (needed..=needed + needed.max(SLACK_BYTES)).contains(&shape.class().bytes())
}

/// The commonest write: a string replaces a plain string at the head of its chain, in place. No counter, free list or
/// timer changes. False if it is any other case, and nothing has been done. Not for use while a checkpoint runs.
#[inline(always)]
pub fn overwrite(scope: Scope<'_>, hold: HoldMut<'_>, key: Key<'_>, value: &[u8]) -> bool {
    let log = &scope.tables.log;
    let Some(address) = hold.shared().head(key.hash()).map(|head| log.unpack(head)) else { return false };
    let (header, space) = (Header::at(log, address), scope.shared.spaces.of(key.database()));
    // SAFETY: the head of a chain is live, and `hold` is this function's alone.
    unsafe {
        let is_done =
            is_for(Slot::new(header), space, key.bytes()) && overwrite_at(scope, address, header, Kind::STRING, value);
        if is_done {
            Slot::new(header).note_write(scope.clock);
        }
        is_done
    }
}

/// # Safety
///
/// The header must be that of a live record at `address`, whose bucket is held for writing, and which is not in use.
#[inline(always)]
unsafe fn overwrite_at(scope: Scope<'_>, address: Address, header: Header<'_>, kind: Kind, value: &[u8]) -> bool {
    let (log, shape) = (&scope.tables.log, header.shape());
    let needed = bytes_needed(shape.key_bytes(), value.len(), 0);
    let is_simple = shape.is_plain()
        && header.link().kind() == kind
        && fits(shape, needed)
        && needed + Trailer::MAX_BYTES <= log.max_slot_bytes()
        && log.is_mutable(address);
    if is_simple {
        // SAFETY: the caller's promise, and the record is mutable.
        unsafe { SlotMut::new(header) }.overwrite(value, scope.clock.stamp);
    }
    is_simple
}

/// All of a record but its key.
pub struct Contents {
    pub kind: Kind,
    /// An inline value keeps as many of the record's old inline bytes as fit, if `keep` is set.
    pub value: ValuePart,
    pub keep: bool,
    pub trailer: Trailer,
}

impl Contents {
    /// What the record has now.
    pub fn of(slot: Slot<'_>) -> Self {
        Self { kind: slot.link().kind(), value: slot.value_part(), keep: true, trailer: slot.trailer() }
    }

    #[inline]
    fn bytes_needed(&self, key_bytes: usize) -> usize {
        bytes_needed(key_bytes, self.value.slot_bytes(), self.trailer.slot_bytes())
    }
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
    pub(super) scope: Scope<'a>,
    pub(super) local: &'a mut Local,
    pub(super) hold: HoldMut<'a>,
    pub(super) hash: KeyHash,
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
    pub fn local(&self) -> &Local {
        self.local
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

    #[inline]
    pub(super) fn current_and_local(&mut self) -> (Option<(Address, Slot<'_>)>, &mut Local) {
        // SAFETY: as in `current`.
        (self.at.map(|at| (at.address, unsafe { Slot::new(at.header) })), self.local)
    }

    /// Moves the cursor to this key's record, or to none.
    #[inline(always)]
    pub fn seek(&mut self, space: Space, key: &[u8]) {
        while self.current().is_some_and(|slot| !is_for(slot, space, key)) {
            self.step();
        }
    }

    /// As `seek`, for the record at `address`.
    pub fn seek_address(&mut self, address: Address) {
        while self.at.is_some_and(|at| at.address != address) {
            self.step();
        }
    }

    /// As `seek`, and an expired record is removed.
    #[inline(always)]
    pub fn seek_key(&mut self, space: Space, key: &[u8]) {
        self.seek(space, key);
        if self.current().is_some_and(|slot| self.scope.clock.has_passed(slot.expiry())) && self.scope.shared.expires()
        {
            self.remove_expired();
        }
    }

    /// Removes the record at the cursor, whose time has passed.
    #[cold]
    fn remove_expired(&mut self) {
        let scope = self.scope;
        if let (Some((_, slot)), local) = self.current_and_local() {
            let change = match scope.clock.has_passed(slot.expiry()) {
                true => Change::Expired,
                false => Change::ElementsExpired { kind: slot.link().kind(), is_gone: true },
            };
            local.note_expiry(scope, slot.link().space(), slot.key(), change);
        }
        self.remove();
    }

    /// Tells the watchers and waiters of the chain's key in `database` that it has been written.
    #[inline]
    pub fn announce(&mut self, database: Database) {
        let (name, holds) = (Name { hash: self.hash, database }, self.at.map(|at| at.header.link().kind()));
        self.scope.shared.interests.stir(name, holds, Stir::All, &mut self.local.due);
    }

    /// Removes the records that have expired or whose space is retired, and up to `most` expired elements of each other.
    /// Returns the earliest expiry that is left.
    pub fn tidy(mut self, most: usize) -> Option<UnixMillis> {
        let mut earliest = None;
        while self.at.is_some() {
            if !self.remove_if_garbage(most) {
                earliest = earliest.into_iter().chain(self.current().and_then(Slot::deadline)).min();
                self.step();
            }
        }
        earliest
    }

    /// On removal the cursor moves to the next record. A record that only loses elements may move to the head.
    fn remove_if_garbage(&mut self, most: usize) -> bool {
        let (Some(at), Some(slot), clock) = (self.at, self.current(), self.scope.clock) else { return false };
        let is_retired = self.scope.shared.spaces.is_retired(slot.link().space());
        let expires = self.scope.shared.expires();
        if !(is_retired || (expires && slot.is_spent(clock))) {
            let has_expired = expires && most > 0 && clock.has_passed(slot.element_expiry());
            // With no memory for a copy of the record, its elements stay until the next try.
            if has_expired && self.change_object(|object| object.expire(clock.now(), most)).is_ok() {
                self.record_expired_elements(most);
            }
            return false;
        }
        let previous = at.header.link().previous();
        if is_retired {
            self.remove()
        } else {
            self.remove_expired()
        }
        self.go_to(previous, at.newer);
        true
    }

    /// Leaves no live record of this chain at `address`, which is read-only: it is copied, or dropped if garbage.
    pub fn evacuate(mut self, address: Address) -> Result<(), Error> {
        self.seek_address(address);
        if self.remove_if_garbage(0) {
            return Ok(());
        }
        self.prepare_to_move();
        let Some(slot) = self.current() else { return Ok(()) };
        self.write_new(slot.link().space(), &[], Contents::of(slot), slot.shape().stamp(), slot.twin())
    }

    /// Adds a record for `key`, which has none in memory. It has `twin` if its slot can be large enough for that.
    pub(super) fn add(&mut self, space: Space, key: &[u8], contents: Contents, twin: Location) -> Result<(), Error> {
        self.at = None;
        self.prepare();
        let key_bytes = if key_is_inline(self.log(), key.len()) { key.len() } else { HEAP_KEY_BYTES };
        let twin = (contents.bytes_needed(key_bytes) + WORD_BYTES <= self.log().max_slot_bytes()).then_some(twin);
        self.write_new(space, key, contents, self.scope.clock.stamp, twin)?;
        self.arm(None, self.current().and_then(Slot::deadline));
        Ok(())
    }

    /// Takes the twin from the record at the cursor, if it has one.
    #[inline]
    pub(super) fn take_twin(&mut self) -> Option<Location> {
        let twin = self.current()?.twin()?;
        self.at?.header.forget_twin();
        Some(twin)
    }

    /// Removes the record at the cursor, which then is at none.
    pub fn remove(&mut self) {
        self.current().inspect(|slot| self.scope.shared.note_key(slot.link().space(), slot.key(), false));
        self.unlink();
    }

    /// As `remove`, for a key that lives on elsewhere.
    pub(super) fn unlink(&mut self) {
        self.prepare();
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

    /// Replaces the inline value at the cursor, if the record is plain, of this kind, and can stay where it is.
    #[inline(always)]
    pub fn overwrite(&mut self, kind: Kind, value: &[u8]) -> bool {
        self.prepare();
        // SAFETY: the cursor is at a live record, and `&mut self` shuts out every other use of it.
        self.at.is_some_and(|at| unsafe { overwrite_at(self.scope, at.address, at.header, kind, value) })
    }

    /// The commonest way to add a key: it has no chain yet, and fits a slot with its value. False if it is any other case,
    /// and nothing has been done.
    #[inline(always)]
    pub fn start(
        &mut self,
        space: Space,
        key: &[u8],
        kind: Kind,
        value: &[u8],
        trailer: Trailer,
    ) -> Result<bool, Error> {
        let log = self.log();
        if self.head.is_some() || !key_is_inline(log, key.len()) || !value_is_inline(log, key.len(), value.len()) {
            return Ok(false);
        }
        self.prepare();
        let class = SizeClass::fitting(bytes_needed(key.len(), value.len(), trailer.slot_bytes()));
        let (address, mut slot) = self.create(class, Link::new(None, space, kind), KeyPart::Inline(key))?;
        slot.reshape(ValuePart::Inline(value.len()), trailer, self.scope.clock.stamp);
        if let Err(error) = self.hold.start(self.hash, address.pack()) {
            self.discard(slot, address);
            return Err(error);
        }
        self.count(slot.shared(), 1);
        self.scope.shared.note_key(space, key, true);
        copy(slot.into_value().expect("the value is inline"), value);
        self.head = Some(address.pack());
        self.at = Some(Position { address, header: Header::at(log, address), newer: None });
        self.arm(None, trailer.expiry);
        Ok(true)
    }

    /// Gives the record at the cursor these contents, or adds a record for `key` if the cursor is at none.
    #[inline]
    pub fn write(&mut self, space: Space, key: &[u8], contents: Contents) -> Result<(), Error> {
        self.prepare();
        let (old_deadline, stamp) = (self.current().and_then(Slot::deadline), self.scope.clock.stamp);
        match self.at.filter(|at| self.suits(at, &contents)) {
            Some(at) => {
                // SAFETY: the record is live and mutable, and `&mut self` shuts out every other use of it.
                let mut slot = unsafe { SlotMut::new(at.header) };
                slot.set_link(slot.shared().link().with_kind(contents.kind));
                self.count_contents(slot.shared(), -1);
                let displaced = slot.reshape(contents.value, contents.trailer, stamp);
                self.count_contents(slot.shared(), 1);
                displaced.into_iter().for_each(|heap| self.free(heap));
            }
            None => {
                let is_new = self.at.is_none();
                self.write_new(space, key, contents, stamp, None)?;
                if is_new {
                    self.scope.shared.note_key(space, key, true);
                }
            }
        }
        self.arm(old_deadline, self.current().and_then(Slot::deadline));
        Ok(())
    }

    /// A timer for an earlier expiry still stands, and arms the next when it fires.
    #[inline]
    fn arm(&mut self, old: Option<UnixMillis>, new: Option<UnixMillis>) {
        if let Some(deadline) = new.filter(|&deadline| old.is_none_or(|old| deadline < old)) {
            self.local.timers.push(Timer { deadline, hash: self.hash });
        }
    }

    /// Whether the record can take `contents` in place.
    #[inline]
    fn suits(&self, at: &Position<'_>, contents: &Contents) -> bool {
        let shape = at.header.shape();
        fits(shape, contents.bytes_needed(shape.key_bytes())) && self.log().is_mutable(at.address)
    }

    /// Puts a new record at the head of the chain, in place of the one at the cursor if there is one.
    fn write_new(
        &mut self,
        space: Space,
        key: &[u8],
        contents: Contents,
        stamp: u32,
        twin: Option<Location>,
    ) -> Result<(), Error> {
        let (log, replaced) = (self.log(), self.at);
        // SAFETY: the record is live, and stays unchanged until the last use of `old`.
        let old = replaced.map(|at| unsafe { Slot::new(at.header) });
        let key = old.map_or_else(|| key_part(log, key, self.hash), |old| Ok(old.key_part()))?;
        let previous = replaced.filter(|at| at.newer.is_none()).map_or(self.head, |at| at.header.link().previous());

        let bytes = contents.bytes_needed(key.slot_bytes()) + twin.map_or(0, |_| WORD_BYTES);
        let link = Link::new(previous, space, contents.kind);
        let link = old.map_or(link, |old| link.with_heat(old.link().heat()));
        let (address, mut slot) = self.create(SizeClass::fitting(bytes), link, key)?;
        let kept = match (&contents.value, old) {
            (&ValuePart::Inline(len), Some(old)) if contents.keep => &old.value()[..len.min(old.value().len())],
            _ => &[],
        };
        slot.reshape(contents.value, contents.trailer, stamp);
        if let Some(twin) = twin {
            slot.set_twin(twin);
        }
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

    #[inline(always)]
    fn create(&mut self, class: SizeClass, link: Link, key: KeyPart<'_>) -> Result<(Address, SlotMut<'a>), Error> {
        let log = self.log();
        assert!(class.bytes() <= log.max_slot_bytes());
        let address = match self.local.free.take(log, class, link.previous().map(|packed| log.unpack(packed))) {
            Some(address) => {
                self.local.counters.dead_bytes.add(-(class.bytes() as i64));
                self.local.counters.reused_slots.add(1);
                address
            }
            None => log.allocate(class.bytes()).inspect(|_| self.local.counters.new_bytes.add(class.bytes() as i64))?,
        };
        self.prepare_slot(address);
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

    #[inline(always)]
    fn count(&self, slot: Slot<'_>, sign: i64) {
        let space = &self.local.counters.spaces[slot.link().space().number()];
        (if sign > 0 { &space.added } else { &space.removed }).add(1);
        self.count_contents(slot, sign);
    }

    #[inline]
    fn count_contents(&self, slot: Slot<'_>, sign: i64) {
        let (counters, shape) = (&self.local.counters, slot.shape());
        if shape.has(Flag::HasExpiry) {
            counters.spaces[slot.link().space().number()].expiring.add(sign);
        }
        if shape.has_heap() {
            counters.heap_bytes.add(sign * slot.heap_bytes() as i64);
        }
        if shape.has(Flag::Perishable) {
            self.count_perishable(sign);
        }
    }

    fn count_perishable(&self, sign: i64) {
        self.local.counters.perishable.add(sign);
        self.scope.shared.has_perishables.raise();
    }

    /// Kills a record that is in no chain, and offers its slot for reuse.
    fn discard(&mut self, slot: SlotMut<'_>, address: Address) {
        let (log, class) = (self.log(), slot.shared().shape().class());
        self.local.counters.dead_bytes.add(class.bytes() as i64);
        slot.kill().into_iter().flatten().for_each(|heap| self.free(heap));
        if log.is_mutable(address) && self.may_offer_slots() {
            self.local.free.put(log, class, address);
        }
    }

    fn free(&self, heap: HeapPart) {
        if heap.is_slow_to_drop() {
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

    /// Lets `change` work on the heap bytes at the cursor, and gives the record this ETag if it has one. `None`, with
    /// nothing done, unless the bytes can change in place.
    pub fn change_heap(
        &mut self,
        etag: u64,
        change: impl FnOnce(&mut Vec<u8>) -> Result<(), Error>,
    ) -> Option<Result<(), Error>> {
        self.prepare();
        let at = self.at.filter(|at| at.header.shape().has(Flag::HeapValue) && self.log().is_mutable(at.address))?;
        // SAFETY: the record is live and mutable, and `&mut self` shuts out every other use of it.
        let mut slot = unsafe { SlotMut::new(at.header) };
        let (mut trailer, stamp) = (slot.shared().trailer(), self.scope.clock.stamp);
        let Some(HeapPart::Bytes(mut heap)) = slot.reshape(ValuePart::Inline(0), trailer, stamp) else {
            unreachable!("the shape has said that the value is heap bytes")
        };
        let before = heap.capacity();
        let result = Heap::get_mut(&mut heap).map(change);
        if result == Some(Ok(())) && trailer.etag != 0 {
            trailer.etag = etag;
        }
        self.local.counters.heap_bytes.add(heap.capacity() as i64 - before as i64);
        slot.reshape(ValuePart::Heap(HeapPart::Bytes(heap)), trailer, stamp);
        result
    }

    /// Lets `change` work on the object at the cursor, which must be at one.
    #[inline(always)]
    pub fn change_object<T>(&mut self, change: impl FnOnce(&mut dyn Object) -> T) -> Result<T, Error> {
        self.prepare();
        let mut at = self.at.expect("the cursor is at an object");
        if !self.log().is_mutable(at.address) {
            at = self.rewrite(|_| ())?;
        }
        // SAFETY: the record is live and mutable, and `&mut self` shuts out every other use of it.
        let mut slot = unsafe { SlotMut::new(at.header) };
        let object = match slot.object_mut() {
            Some(object) => object,
            None => {
                let copy = slot.shared().object().expect("the cursor is at an object").duplicate();
                let at = self.rewrite(|contents| contents.value = ValuePart::Heap(HeapPart::Object(copy)))?;
                // SAFETY: as above, and the old `slot` is not used again.
                slot = unsafe { SlotMut::new(at.header) };
                slot.object_mut().expect("nothing shares the copy")
            }
        };
        let (old_bytes, old_expiry) = (object.heap_bytes(), object.next_expiry());
        let result = change(object);
        let (bytes, expiry) = (object.heap_bytes(), object.next_expiry());
        self.local.counters.heap_bytes.add(bytes as i64 - old_bytes as i64);
        if expiry.is_some() != old_expiry.is_some() {
            slot.set_perishable(expiry.is_some());
            self.count_perishable(if expiry.is_some() { 1 } else { -1 });
        }
        self.arm(old_expiry, expiry);
        Ok(result)
    }

    /// Writes the record at the cursor again, with what `amend` changes. It is mutable afterwards.
    #[cold]
    fn rewrite(&mut self, amend: impl FnOnce(&mut Contents)) -> Result<Position<'a>, Error> {
        let slot = self.current().expect("the cursor is at a record");
        let (space, mut contents) = (slot.link().space(), Contents::of(slot));
        amend(&mut contents);
        self.write(space, &[], contents)?;
        Ok(self.at.expect("a write leaves the cursor at its record"))
    }
}
