//! Changing a sorted set.

use std::ops::Range;

use super::score::{self, Encoded};
use super::{SortedSet, changes};
use crate::types::containers::{Expiring, Packed, packed};
use crate::types::{Change, Draft, Form};

/// When and how a member gets a score. By default it simply does.
#[derive(Debug, Clone, Copy, Default)]
pub struct Rule {
    /// NX.
    pub only_new: bool,
    /// XX.
    pub only_existing: bool,
    /// GT.
    pub only_greater: bool,
    /// LT.
    pub only_less: bool,
    /// The score is added to the old one, and the member keeps its expiry.
    pub increments: bool,
}

/// What has come of adding a member, with the score that it now has.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Added {
    New(f64),
    Changed(f64),
    Unchanged(f64),
    /// The rule forbids it.
    Refused,
    /// It would have summed opposite infinities.
    NotANumber,
}

impl Rule {
    #[inline]
    fn apply(self, old: Option<f64>, score: f64) -> Added {
        let Some(old) = old else { return if self.only_existing { Added::Refused } else { Added::New(score) } };
        match if self.increments { old + score } else { score } {
            _ if self.only_new => Added::Refused,
            new if new.is_nan() => Added::NotANumber,
            new if (self.only_greater && new <= old) || (self.only_less && new >= old) => Added::Refused,
            new if new == old => Added::Unchanged(new),
            new => Added::Changed(new),
        }
    }
}

impl SortedSet {
    /// Also says whether the member has lost its expiry.
    #[inline]
    fn add(&mut self, name: &[u8], score: f64, rule: Rule) -> (Added, bool) {
        let table = self.members.table();
        let found = table.find(name);
        let added = rule.apply(found.as_ref().ok().map(|&at| score::from_key(*table.element(at).1)), score);
        match (added, found) {
            (Added::New(score), Err(absent)) => self.members.insert(absent, name, score::to_key(score)),
            (Added::Changed(score), Ok(position)) => self.members.set_key(position, score::to_key(score)),
            (Added::Unchanged(_), _) => {}
            _ => return (added, false),
        }
        (added, !rule.increments && self.deadlines.clear(name))
    }
}

impl Draft<'_, SortedSet> {
    /// `score` must not be NaN.
    #[inline]
    pub fn add(&mut self, name: &[u8], score: f64, rule: Rule) -> Added {
        if let Form::Packed(bytes) = self.view() {
            let table = Packed::new(bytes);
            let found = table.find(name).map(|(rank, payload)| (rank, score::decode(payload)));
            let added = rule.apply(found.map(|(_, old)| old), score);
            let (Added::New(score) | Added::Changed(score)) = added else { return added };
            let payload = Encoded::new(score);
            let payload = payload.bytes();
            if if found.is_some() { table.can_grow_by(payload.len()) } else { table.has_room_for(name, payload) } {
                let rank = table.partition_point(|other, payload| {
                    let other_score = score::decode(payload);
                    other_score < score || (other_score == score && other < name)
                });
                place(self.packed_mut(), found.map(|(old, _)| old), rank, name, payload);
                self.log(|to| changes::put(to, name, score));
                return added;
            }
        }
        let (added, has_lost_expiry) = self.enlarge(Change::None, SortedSet::unpack).add(name, score, rule);
        if let Added::New(score) | Added::Changed(score) = added {
            self.note(Change::Visible);
            self.log(|to| changes::put(to, name, score));
        }
        if has_lost_expiry {
            self.note(Change::Visible);
            self.log(|to| changes::clear_deadline(to, name));
        }
        added
    }

    /// Removes the members of these ranks, all of which must exist.
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        if ranks.is_empty() {
            return;
        }
        self.log(|to| changes::remove_range(to, &ranks));
        let is_all = ranks.len() == self.view().len();
        match self.edit() {
            Form::Packed(bytes) if is_all => bytes.clear(),
            Form::Large(set) if is_all => *set = SortedSet::default(),
            Form::Packed(bytes) => ranks.rev().for_each(|rank| packed::remove(bytes, rank)),
            Form::Large(SortedSet { members, deadlines }) => {
                ranks.rev().for_each(|rank| members.remove_at(rank, |name| _ = deadlines.clear(name)));
            }
        }
    }
}

/// Puts a member before the one that now has `rank`, and takes it away from `old_rank`.
#[inline]
fn place(bytes: &mut Vec<u8>, old_rank: Option<usize>, rank: usize, name: &[u8], payload: &[u8]) {
    match old_rank {
        None => packed::insert(bytes, rank, name, payload),
        Some(old) if rank == old || rank == old + 1 => packed::set_payload(bytes, old, payload),
        Some(old) => {
            packed::remove(bytes, old);
            packed::insert(bytes, rank - usize::from(old < rank), name, payload);
        }
    }
}

/// Of a repeated name, the last score counts.
impl<N: AsRef<[u8]>> FromIterator<(N, f64)> for Draft<'static, SortedSet> {
    fn from_iter<I: IntoIterator<Item = (N, f64)>>(members: I) -> Self {
        let mut draft = Self::default();
        for (name, score) in members {
            draft.add(name.as_ref(), score, Rule::default());
        }
        draft
    }
}
