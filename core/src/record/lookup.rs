//! Finding records in a chain, under its bucket's latch.
#![allow(unsafe_code)]

use std::iter;

use super::slot::{Header, Slot};
use crate::KeyHash;
use crate::batch::Scope;
use crate::database::Space;
use crate::index::Hold;
use crate::log::{Address, Log, PackedAddress};

/// The records from `head` on. `_hold` must be of the bucket that `head` came from.
#[inline]
pub fn records<'a>(log: &'a Log, _hold: Hold<'a>, head: Option<PackedAddress>) -> impl Iterator<Item = Slot<'a>> {
    // SAFETY: a chain leads only to live records, and the hold lasts for `'a`.
    let slot = move |packed| unsafe { Slot::new(Header::at(log, log.unpack(packed))) };
    let mut next = head;
    iter::from_fn(move || next.map(slot).inspect(|slot| next = slot.link().previous()))
}

/// The records in the chain of `hash`, with their addresses.
#[inline]
pub fn addressed<'a>(log: &'a Log, hold: Hold<'a>, hash: KeyHash) -> impl Iterator<Item = (Address, Slot<'a>)> {
    addressed_from(log, hold, hold.head(hash))
}

/// As [`records`], with their addresses.
#[inline]
pub fn addressed_from<'a>(
    log: &'a Log,
    hold: Hold<'a>,
    head: Option<PackedAddress>,
) -> impl Iterator<Item = (Address, Slot<'a>)> {
    let mut next = head;
    records(log, hold, head)
        .map_while(move |slot| Some((log.unpack(std::mem::replace(&mut next, slot.link().previous())?), slot)))
}

#[inline(always)]
pub fn is_for(slot: Slot<'_>, space: Space, key: &[u8]) -> bool {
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

/// The record, unless it has expired, whose key has this very hash.
pub fn find_by_hash<'a>(scope: Scope<'a>, hold: Hold<'a>, hash: KeyHash, space: Space) -> Option<Slot<'a>> {
    records(&scope.tables.log, hold, hold.head(hash))
        .find(|slot| slot.link().space() == space && slot.hash(&scope.shared.hasher) == hash)
        .filter(|slot| !scope.clock.has_passed(slot.expiry()))
}

/// Whether an object in the chain of `hash` has an element whose time has passed.
#[inline]
pub fn has_expired_elements(scope: Scope<'_>, hold: Hold<'_>, hash: KeyHash) -> bool {
    records(&scope.tables.log, hold, hold.head(hash)).any(|slot| scope.clock.has_passed(slot.element_expiry()))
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
