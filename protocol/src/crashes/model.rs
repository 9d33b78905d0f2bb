//! What a recovery may give: the data as clients saw it after some request, no earlier than the last that was promised.
//!
//! The model learns of the data from the replies to reads alone, and lets things expire by itself. It knows nothing of
//! operations, checkpoints or files.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use almandine_harness::Value;

/// A database's number, and a key.
pub type Name = (usize, String);
pub type Data = BTreeMap<Name, Rc<Contents>>;

/// All that a client can find out about a key. -1 is no expiry.
#[derive(Debug, Clone, PartialEq)]
pub struct Contents {
    pub kind: String,
    pub expiry: i64,
    /// Each with its expiry. A key that has no elements which could expire has one part.
    pub parts: Vec<(Value, Value, i64)>,
}

impl Contents {
    fn parts_at(&self, now: i64) -> impl Iterator<Item = &(Value, Value, i64)> {
        let lives = move |expiry: i64| expiry == -1 || expiry >= now;
        self.parts.iter().filter(move |part| lives(self.expiry) && lives(part.2))
    }
}

/// Whether `old` has become `new` by `now`, with no write.
fn ages_into(old: Option<&Rc<Contents>>, new: Option<&Rc<Contents>>, now: i64) -> bool {
    match (old, new) {
        (Some(old), Some(new)) => {
            (&old.kind, old.expiry) == (&new.kind, new.expiry) && old.parts_at(now).eq(&new.parts)
        }
        (Some(old), None) => old.parts_at(now).next().is_none(),
        (None, new) => new.is_none(),
    }
}

type Write = Vec<(Name, Option<Rc<Contents>>)>;

fn apply(data: &mut Data, write: &Write) {
    for (name, contents) in write {
        match contents {
            Some(contents) => data.insert(name.clone(), Rc::clone(contents)),
            None => data.remove(name),
        };
    }
}

/// A *moment* is a number of writes.
#[derive(Default)]
pub struct Model {
    writes: Vec<Write>,
    latest: Data,
    /// No crash may go back before this moment.
    promised: usize,
    /// Nor may a crash of the process alone go back before this one.
    written: usize,
}

impl Model {
    pub fn moment(&self) -> usize {
        self.writes.len()
    }

    pub fn names(&self) -> impl Iterator<Item = &Name> {
        self.latest.keys()
    }

    /// Takes in what has been `found` under `names`. All that has changed is one write.
    pub fn note(&mut self, names: BTreeSet<Name>, found: &Data, now: i64) {
        let changed = names.into_iter().filter(|name| !ages_into(self.latest.get(name), found.get(name), now));
        let write: Write = changed.map(|name| (name.clone(), found.get(&name).cloned())).collect();
        if !write.is_empty() {
            apply(&mut self.latest, &write);
            self.writes.push(write);
        }
    }

    /// The moment after the last write to one of these keys.
    pub fn last_write(&self, is_meant: impl Fn(&Name) -> bool) -> usize {
        self.writes.iter().rposition(|write| write.iter().any(|(name, _)| is_meant(name))).map_or(0, |at| at + 1)
    }

    pub fn promise(&mut self, moment: usize) {
        self.promised = self.promised.max(moment);
    }

    pub fn promise_unless_power_fails(&mut self, moment: usize) {
        self.written = self.written.max(moment);
    }

    pub fn cut_power(&mut self) {
        self.written = 0;
    }

    /// The latest moment whose data is `found` at `now`. Panics unless a crash may have gone back to that.
    pub fn judge(&self, found: &Data, now: i64, has_lost_power: bool) -> usize {
        let least = self.promised.max(if has_lost_power { 0 } else { self.written });
        let (mut data, mut wrong) = (Data::new(), found.keys().collect::<BTreeSet<&Name>>());
        let mut nearest = (0, wrong.clone(), data.clone());
        for (moment, write) in (1..).zip(&self.writes) {
            apply(&mut data, write);
            for (name, contents) in write {
                match ages_into(contents.as_ref(), found.get(name), now) {
                    true => wrong.remove(name),
                    false => wrong.insert(name),
                };
            }
            if wrong.len() <= nearest.1.len() {
                let expected = wrong.first().and_then(|&name| Some((name.clone(), Rc::clone(data.get(name)?))));
                nearest = (moment, wrong.iter().copied().collect(), expected.into_iter().collect());
            }
        }
        let (moment, wrong, expected) = nearest;
        if let Some(&name) = wrong.first() {
            let show = |data: &Data| format!("{:?}", data.get(name)).chars().take(3000).collect::<String>();
            panic!(
                "at {now}, the data is as at no moment. The nearest is {moment} ({least} to {} may be), but for {wrong:?}\n\
                 expected {}\n   found {}",
                self.moment(),
                show(&expected),
                show(found),
            );
        }
        assert!(moment >= least, "the data is as at moment {moment} of {}, and {least} was promised", self.moment());
        moment
    }

    /// Forgets the writes that a crash has lost.
    pub fn go_back_to(&mut self, moment: usize) {
        self.writes.truncate(moment);
        self.latest.clear();
        self.writes.iter().for_each(|write| apply(&mut self.latest, write));
        self.written = 0;
    }
}
