//! A large table: elements in slots, and an index that finds them by name.
//!
//! An element only ever moves to a lower position. So a walk from the top down meets all that are there throughout.

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use rapidhash::v3::{RapidSecrets, rapidhash_v3_inline};

use super::Position;
use super::index::Index;
use super::slots::{Payload, Slots};
use crate::types::Aim;

/// Drawn anew in each process, so that no client can choose names that collide.
static SECRETS: LazyLock<RapidSecrets> = LazyLock::new(|| RapidSecrets::seed(RandomState::new().hash_one(0)));

#[inline]
pub fn hash_of(name: &[u8]) -> u64 {
    rapidhash_v3_inline::<true, true, false>(name, &SECRETS)
}

/// Says that a name is not in a table, and saves hashing it again.
pub struct Absent(u64);

#[derive(Clone, Default)]
pub struct Table<P: Payload> {
    slots: Slots<P>,
    index: Index,
}

impl<P: Payload> Table<P> {
    #[inline]
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    /// All positions are below this. About seven in eight of them, or more, have an element.
    #[inline]
    pub fn span(&self) -> usize {
        self.slots.span() as usize
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        self.slots.heap_bytes() + self.index.heap_bytes()
    }

    /// What is at a position below the span.
    #[inline]
    pub fn at(&self, position: usize) -> Option<(&[u8], &P)> {
        self.slots.get(position as Position)
    }

    /// The element at a position that has one.
    #[inline]
    pub fn element(&self, position: Position) -> (&[u8], &P) {
        self.slots.element(position)
    }

    /// Two steps: the name's bucket, and then the slot that it has or would get.
    #[inline]
    pub fn prefetch(&self, step: usize, aim: &mut Aim<'_>) -> bool {
        if step == 0 {
            aim.hash = hash_of(aim.name);
            self.index.prefetch(aim.hash);
            self.slots.prefetch_directory();
        } else if step == 1 {
            aim.position = self.index.find(aim.hash, |_| true);
            self.slots.prefetch(aim.position);
        }
        step == 0
    }

    #[inline]
    pub fn prefetch_slot(&self, position: Position) {
        self.slots.prefetch(Some(position));
    }

    #[inline(always)]
    pub fn find(&self, name: &[u8]) -> Result<Position, Absent> {
        let hash = hash_of(name);
        self.index.find(hash, |position| self.slots.element(position).0 == name).ok_or(Absent(hash))
    }

    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<&P> {
        self.find(name).ok().map(|position| self.element(position).1)
    }

    #[inline]
    pub fn insert(&mut self, Absent(hash): Absent, name: &[u8], payload: P) -> Position {
        let position = self.slots.insert(name, payload);
        self.index.insert(hash, position, |position| hash_of(self.slots.element(position).0));
        position
    }

    #[inline]
    pub fn update(&mut self, position: Position, change: impl FnOnce(&mut P)) {
        self.slots.update(position, change);
    }

    /// Says whether the element was there. Others may move.
    #[inline]
    pub fn remove(&mut self, name: &[u8]) -> bool {
        let was_there = self.take(name).is_some();
        self.tidy(|_, _, _| {});
        was_there
    }

    /// Removes an element and moves no other. `tidy` must follow.
    #[inline]
    pub(super) fn take(&mut self, name: &[u8]) -> Option<(Position, P)> {
        let name_at = |position| self.slots.element(position).0;
        let position = self.index.remove(hash_of(name), |at| name_at(at) == name, |at| hash_of(name_at(at)))?;
        Some((position, self.slots.remove(position)))
    }

    /// As `take`, for the element at a position.
    pub(super) fn take_at(&mut self, position: Position) {
        let hash_at = |position| hash_of(self.slots.element(position).0);
        self.index.remove(hash_at(position), |candidate| candidate == position, hash_at);
        self.slots.remove(position);
    }

    /// Closes holes if there are too many: two at most, after one removal. `moved` is told each old and new position.
    #[inline]
    pub(super) fn tidy(&mut self, mut moved: impl FnMut(&Self, Position, Position)) {
        while self.slots.is_sparse() {
            if let Some(to) = self.slots.shorten() {
                let from = self.slots.span();
                self.index.relocate(hash_of(self.slots.element(to).0), from, to);
                moved(self, from, to);
            }
        }
    }

    #[cfg(test)]
    pub fn check(&self) {
        self.slots.check();
        self.index.check(self.len());
    }
}
