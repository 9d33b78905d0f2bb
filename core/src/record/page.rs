//! Walking a page from slot to slot, with no help from the index.
#![allow(unsafe_code)]

use std::iter;

use super::header::{Flag, Shape};
use super::slot::{Header, Slot, SlotMut};
use crate::KeyHash;
use crate::batch::Scope;
use crate::log::{Address, Log};

/// Drops what the live records of a log hold on the heap.
pub fn release_heap(log: &mut Log) {
    let mut page = log.begin();
    while page < log.tail() {
        for Found { header, shape, .. } in slots(log, page, log.first_slot(page)) {
            if !shape.has(Flag::Dead) && shape.has_heap() {
                // SAFETY: the record is live, and `&mut Log` shows that no session can reach it.
                drop(unsafe { SlotMut::new(header) }.kill());
            }
        }
        page = page.plus(log.page_bytes());
    }
}

/// A slot that a walk has come to.
#[derive(Clone, Copy)]
pub struct Found<'a> {
    pub address: Address,
    header: Header<'a>,
    shape: Shape,
}

impl<'a> Found<'a> {
    #[inline]
    pub fn end(&self) -> Address {
        self.address.plus(self.shape.class().bytes())
    }

    /// The slot's record, if it has one.
    ///
    /// # Safety
    ///
    /// Nobody may change the slot, from before the walk came to it until the last use of the result.
    #[inline]
    pub unsafe fn live(&self) -> Option<Slot<'a>> {
        // SAFETY: the caller's promise, and the record is live.
        (!self.shape.has(Flag::Dead)).then(|| unsafe { Slot::new(self.header) })
    }
}

/// The slots of `page` from `start` on, live or dead. A page that compaction has freed has none.
#[inline]
pub fn slots(log: &Log, page: Address, start: Address) -> impl Iterator<Item = Found<'_>> {
    let (words, mut next) = (log.page(page), start);
    iter::from_fn(move || {
        let header = Header::in_page(words, (next.0 - page.0) as usize)?;
        let found = Found { address: next, header, shape: header.shape() };
        next = found.end();
        Some(found)
    })
}

/// A slot of a read-only page.
pub struct FrozenSlot {
    pub address: Address,
    pub end: Address,
    /// The hash of its key, if the record was live a moment ago.
    pub hash: Option<KeyHash>,
}

/// The slots of the log's first page, from `start` on. `start` must be a slot's, or the end of the last one.
///
/// # Safety
///
/// The page must have been read-only since before a synchronization that has ended.
pub unsafe fn frozen_slots(scope: Scope<'_>, start: Address) -> impl Iterator<Item = FrozenSlot> {
    let log = &scope.tables.log;
    slots(log, log.begin(), start).map(move |found @ Found { address, header, shape }| FrozenSlot {
        address,
        end: found.end(),
        // SAFETY: the caller's promise, and the shape is a live one.
        hash: (!shape.has(Flag::Dead)).then(|| unsafe { header.frozen_hash(shape, &scope.shared.hasher) }),
    })
}

/// Whether the record that was at `address` has died.
pub fn is_dead(log: &Log, address: Address) -> bool {
    Header::at(log, address).shape().has(Flag::Dead)
}
