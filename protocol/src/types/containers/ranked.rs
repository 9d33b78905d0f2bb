//! A large table whose elements each have a key, and are in order of key and then of name.

use std::ops::Range;

use almandine_core::prefetch;

use super::order::{Item, Order};
use super::table::{Absent, Table};
use super::{Direction, Position};
use crate::types::{self, Aim};

#[derive(Clone, Default)]
pub struct Ranked {
    table: Table<i64>,
    order: Order,
}

/// Whether the element at a position has a name before `name`.
#[inline]
fn tie<'a>(table: &'a Table<i64>, name: &'a [u8]) -> impl Fn(Position) -> bool {
    move |position| table.element(position).0 < name
}

impl Ranked {
    #[inline]
    pub fn table(&self) -> &Table<i64> {
        &self.table
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        self.table.heap_bytes() + Order::heap_bytes(self.table.len())
    }

    /// The name and the key of the first element.
    #[inline]
    pub fn first(&self) -> Option<(&[u8], i64)> {
        (self.table.len() > 0).then(|| self.element(self.order.first()))
    }

    #[inline]
    fn element(&self, item: Item) -> (&[u8], i64) {
        (self.table.element(item.position).0, item.key)
    }

    /// The table's steps, and where the order matters, the ways down the tree to its old key and to `new_key`.
    #[inline]
    pub fn prefetch(&self, step: usize, aim: &mut Aim<'_>, new_key: Option<i64>) -> bool {
        if let Some(index) = aim.index {
            if let Some((leaf, place)) =
                types::place(index, self.table.len()).filter(|_| step < 2).map(|rank| self.order.leaf_at(rank))
            {
                if step == 0 { prefetch(&leaf[place]) } else { self.table.prefetch_slot(leaf[place].position) }
            }
            return step == 0;
        }
        let mut has_more = self.table.prefetch(step, aim);
        if aim.is_ranked {
            if step == 0 || new_key.is_some() {
                has_more |= self.order.prefetch(new_key.unwrap_or(0), step);
            }
            has_more |=
                aim.position.is_some_and(|at| step < 2 || self.order.prefetch(*self.table.element(at).1, step - 1));
        }
        has_more
    }

    /// Gives a name a key, whether it had one or not.
    pub fn set(&mut self, name: &[u8], key: i64) {
        match self.table.find(name) {
            Ok(position) => self.set_key(position, key),
            Err(absent) => self.insert(absent, name, key),
        }
    }

    #[inline]
    pub fn insert(&mut self, absent: Absent, name: &[u8], key: i64) {
        let position = self.table.insert(absent, name, key);
        self.order.insert(Item { key, position }, tie(&self.table, name));
    }

    #[inline]
    pub fn set_key(&mut self, position: Position, key: i64) {
        let (name, &old) = self.table.element(position);
        self.order.remove(Item { key: old, position }, tie(&self.table, name));
        self.order.insert(Item { key, position }, tie(&self.table, name));
        self.table.update(position, |stored| *stored = key);
    }

    /// Says whether the element was there.
    #[inline]
    pub fn remove(&mut self, name: &[u8]) -> bool {
        let Some((position, key)) = self.table.take(name) else { return false };
        self.order.remove(Item { key, position }, tie(&self.table, name));
        self.tidy();
        true
    }

    /// Removes the element of this rank, after `last_look` has seen its name.
    pub fn remove_at(&mut self, rank: usize, last_look: impl FnOnce(&[u8])) {
        let item = self.order.remove_at(rank);
        last_look(self.element(item).0);
        self.table.take_at(item.position);
        self.tidy();
    }

    #[inline]
    fn tidy(&mut self) {
        self.table.tidy(|table, from, to| {
            let (name, &key) = table.element(to);
            self.order.relocate(Item { key, position: from }, to, tie(table, name));
        });
    }

    /// The number of elements whose key is less.
    pub fn count_below(&self, key: i64) -> usize {
        self.order.partition_point(|item| item.key < key)
    }

    /// The number of leading elements whose names `is_before` holds for.
    pub fn partition_by_name(&self, is_before: impl Fn(&[u8]) -> bool) -> usize {
        self.order.partition_point(|item| is_before(self.element(item).0))
    }

    /// An element's rank and key.
    pub fn rank(&self, name: &[u8]) -> Option<(usize, i64)> {
        let &key = self.table.get(name)?;
        let is_before = |item: Item| item.key < key || (item.key == key && self.element(item).0 < name);
        Some((self.order.partition_point(is_before), key))
    }

    /// The names and the keys of the elements of these ranks.
    pub fn range(&self, mut ranks: Range<usize>, direction: Direction) -> impl Iterator<Item = (&[u8], i64)> {
        // What is left of the current leaf.
        let mut items: &[Item] = &[];
        std::iter::from_fn(move || {
            let rank = direction.next(&mut ranks)?;
            if items.is_empty() {
                let (leaf, place) = self.order.leaf_at(rank);
                items = if direction == Direction::Ascending { &leaf[place..] } else { &leaf[..=place] };
            }
            let item = if direction == Direction::Ascending { items.split_off_first() } else { items.split_off_last() };
            item.map(|&item| self.element(item))
        })
    }

    /// Shows every name and key, in order. The slots of a leaf lie anywhere, so they are loaded side by side.
    #[inline]
    pub fn for_each(&self, mut visit: impl FnMut(&[u8], i64)) {
        let mut rank = 0;
        while rank < self.table.len() {
            let (leaf, _) = self.order.leaf_at(rank);
            leaf.iter().for_each(|item| self.table.prefetch_slot(item.position));
            leaf.iter().map(|&item| self.element(item)).for_each(|(name, key)| visit(name, key));
            rank += leaf.len();
        }
    }

    #[cfg(test)]
    pub fn check(&self) {
        self.table.check();
        self.order.check(self.table.len());
    }
}
