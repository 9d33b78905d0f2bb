//! For tests: a key as the store keeps one, with a twin that knows only its journal and its descriptions.

use std::fmt::Debug;

use almandine_core::coding::Malformed;
use fastrand::Rng;

use super::{Change, Collection, Draft, Form, View};

pub trait Observed: Collection {
    /// All that must be equal after a replay.
    fn observe(view: View<'_, Self>) -> impl PartialEq + Debug;
}

#[derive(Clone)]
struct Key<T>(Form<Vec<u8>, T>);

impl<T: Observed> Key<T> {
    const ABSENT: Self = Self(Form::Packed(Vec::new()));

    fn view(&self) -> View<'_, T> {
        match &self.0 {
            Form::Packed(bytes) => Form::Packed(bytes),
            Form::Large(large) => Form::Large(large),
        }
    }

    fn edit<R>(&mut self, journal: Option<&mut Vec<u8>>, edit: impl FnOnce(&mut Draft<'_, T>) -> R) -> (R, Change) {
        let lent = match &mut self.0 {
            Form::Packed(bytes) => Form::Packed(&bytes[..]),
            Form::Large(large) => Form::Large(large),
        };
        let mut draft = Draft::lent(lent, Vec::new(), journal);
        let (result, change) = (edit(&mut draft), draft.change());
        match draft.finish() {
            _ if change == Change::None => {}
            (bytes, Some(Form::Packed(()))) => self.0 = Form::Packed(bytes),
            (_, Some(Form::Large(large))) => self.0 = Form::Large(*large),
            (_, None) => {}
        }
        (result, change)
    }

    fn replay(&mut self, changes: &[u8]) -> Result<(), Malformed> {
        self.edit(None, |draft| T::replay(draft, changes)).0
    }

    /// Whatever damaged changes do to a copy, they must leave one that can be read, described and changed further.
    fn bear_damage(&self, changes: &[u8], random: &mut Rng) {
        let (mut copy, mut damaged) = (self.clone(), changes.to_vec());
        let at = random.usize(..changes.len().min(1 << random.clone().u8(2..12)));
        match random.u8(..5) {
            0 => damaged.truncate(random.usize(..changes.len())),
            1 => damaged[at] = random.u8(..16),
            2 => damaged[at] ^= 1 << random.u8(..8),
            3 => _ = damaged.remove(at),
            _ => _ = damaged.splice(at..at, [0xff; 9]),
        }
        _ = (copy.replay(&damaged), copy.replay(changes));
        let rebuilt = copy.rebuilt(|_, _| {});
        assert_eq!(T::observe(rebuilt.view()), T::observe(copy.view()));
    }

    /// As it comes back from a checkpoint. `before` sees each part, and what it is about to be replayed on.
    fn rebuilt(&self, mut before: impl FnMut(&Self, &[u8])) -> Self {
        let mut rebuilt = Self::ABSENT;
        match &self.0 {
            Form::Packed(_) => return self.clone(),
            Form::Large(large) if large.is_void() => {}
            Form::Large(large) => large.describe(&mut |part| {
                before(&rebuilt, part);
                assert_eq!((rebuilt.replay(part), rebuilt.view().exists()), (Ok(()), true));
            }),
        }
        rebuilt
    }
}

pub struct Stored<T> {
    key: Key<T>,
    twin: Key<T>,
    /// Of the latest edit.
    pub journal: Vec<u8>,
    random: Rng,
}

impl<T: Observed> Stored<T> {
    pub fn new() -> Self {
        Self { key: Key::ABSENT, twin: Key::ABSENT, journal: Vec::new(), random: Rng::with_seed(1) }
    }

    pub fn view(&self) -> View<'_, T> {
        self.key.view()
    }

    pub fn large(&self) -> Option<&T> {
        if let Form::Large(large) = self.view() { Some(large) } else { None }
    }

    /// Also says whether the change was visible.
    pub fn edit<R>(&mut self, edit: impl FnOnce(&mut Draft<'_, T>) -> R) -> (R, bool) {
        self.journal.clear();
        let (result, change) = self.key.edit(Some(&mut self.journal), edit);
        assert!(change != Change::None || self.journal.is_empty());

        // The larger the collection, the rarer the checks that read all of it.
        let rarity = 1 + self.large().map_or(0, T::heap_bytes) / 2000;
        if !self.journal.is_empty() && self.random.usize(..10 * rarity) == 0 {
            self.twin.bear_damage(&self.journal, &mut self.random);
        }
        assert_eq!(self.twin.replay(&self.journal), Ok(()));
        if self.random.usize(..2 * rarity) == 0 {
            self.check_twin();
        }
        if self.random.usize(..30 * rarity) == 0 {
            self.rebuild_twin();
        }
        (result, change == Change::Visible)
    }

    pub fn expire(&mut self, now: i64, most: usize) {
        for key in [&mut self.key, &mut self.twin] {
            if let Form::Large(large) = &mut key.0 {
                large.expire(now, most);
            }
        }
    }

    pub fn check_twin(&self) {
        assert_eq!(self.twin.view().exists(), self.view().exists());
        assert_eq!(T::observe(self.twin.view()), T::observe(self.view()));
    }

    pub fn rebuild_twin(&mut self) {
        self.check_twin();
        let mut parts = 0;
        self.twin = self.key.rebuilt(|so_far, part| {
            parts += 1;
            if self.random.usize(..parts * parts) == 0 {
                so_far.bear_damage(part, &mut self.random);
            }
        });
        self.check_twin();
    }

    /// The parts of a large collection's description, joined.
    pub fn description(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.large().expect("it is large").describe(&mut |part| bytes.extend_from_slice(part));
        bytes
    }

    pub fn refuses(&self, changes: &[u8]) -> bool {
        self.key.clone().replay(changes).is_err()
    }
}
