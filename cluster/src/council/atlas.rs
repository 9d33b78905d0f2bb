//! What all nodes come to agree on: who they are, who leads each shard, and which shard has each slot.
//!
//! Each entry has a version, and a merge keeps the greater. So news may come in any order, any number of times, and any part of
//! an atlas is an atlas. Slots belong to shards, not to nodes. So a failover touches no slot, and cannot take one back.

use std::collections::{BTreeMap, BTreeSet};

use almandine_core::slots::{SLOTS, Slots};
use almandine_protocol::replication::Address;
use serde::{Deserialize, Serialize};

use super::Id;

/// How to reach a node, and what it has said of itself.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Contact {
    pub ip: String,
    pub hostname: String,
    pub name: String,
    /// Without TLS, with it, and the bus's.
    pub ports: [u16; 3],
    pub never_takes_over: bool,
}

impl Contact {
    pub fn bus(&self) -> Address {
        Address { host: self.ip.clone(), port: self.ports[2] }
    }
}

/// Only the node itself changes it, but for forgetting it. The order of the fields is the order of versions.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Profile {
    /// How often it has been met again after it was forgotten.
    pub admission: u64,
    pub is_forgotten: bool,
    pub version: u64,
    pub shard: Id,
    pub contact: Contact,
}

/// How far a node's data has come: under which of its shard's terms it was last written, and to which offset.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Progress {
    pub term: u64,
    pub offset: u64,
}

/// Who leads a shard.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Charter {
    /// Raised by each election.
    pub term: u64,
    pub primary: Id,
    /// The configuration epoch that clients see. It is no lower than that of any of the shard's slots.
    pub epoch: u64,
    /// A replica that is behind this lacks keys that have been moved here, and is not elected.
    pub floor: Progress,
    /// The last term in which a deed is known to have passed. Any of an earlier one has taken effect, or never will.
    pub served: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Claim {
    pub epoch: u64,
    pub shard: Option<Id>,
    /// Whether a job has brought the keys there, so that any with the earlier owner are only copies.
    pub has_keys: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    pub first: u16,
    pub last: u16,
    pub claim: Claim,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Atlas {
    /// The highest so far.
    pub epoch: u64,
    pub nodes: BTreeMap<Id, Profile>,
    pub shards: BTreeMap<Id, Charter>,
    /// In order. A slot that is in none has the default claim.
    pub runs: Vec<Run>,
}

/// The claim on a slot, and the last slot that is sure to have the same.
fn look_up(runs: &[Run], slot: u16) -> (Option<Claim>, u16) {
    match runs.get(runs.partition_point(|run| run.last < slot)) {
        Some(run) if run.first <= slot => (Some(run.claim), run.last),
        Some(run) => (None, run.first - 1),
        None => (None, SLOTS - 1),
    }
}

fn extend(runs: &mut Vec<Run>, next: Run) {
    match runs.last_mut() {
        _ if next.claim == Claim::default() => {}
        Some(last) if last.claim == next.claim && last.last + 1 == next.first => last.last = next.last,
        _ => runs.push(next),
    }
}

impl Claim {
    /// One that an operator has made.
    pub fn bare(epoch: u64, shard: Option<Id>) -> Self {
        Self { epoch, shard, has_keys: false }
    }
}

pub fn runs_of(slots: &Slots, claim: Claim) -> Vec<Run> {
    slots.ranges().map(|range| Run { first: *range.start(), last: *range.end(), claim }).collect()
}

impl Atlas {
    /// Whether one that has come from outside can be worked with, and shown to clients.
    pub fn is_sound(&self) -> bool {
        let is_fit = |text: &String| text.is_empty() || Address::is_fit_host(text.as_bytes());
        self.runs.iter().all(|run| run.first <= run.last && run.last < SLOTS)
            && self.runs.windows(2).all(|pair| pair[0].last < pair[1].first)
            && self
                .nodes
                .values()
                .all(|Profile { contact, .. }| [&contact.ip, &contact.hostname, &contact.name].into_iter().all(is_fit))
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub fn claim(&self, slot: u16) -> Claim {
        look_up(&self.runs, slot).0.unwrap_or_default()
    }

    pub fn slots_where(&self, is_wanted: impl Fn(Claim) -> bool) -> Slots {
        self.runs.iter().filter(|run| is_wanted(run.claim)).map(|run| run.first..=run.last).collect()
    }

    pub fn slots_of(&self, shard: Id) -> Slots {
        self.slots_where(|claim| claim.shard == Some(shard))
    }

    /// `None` for a stranger, and for a node that has been forgotten.
    pub fn member(&self, id: Id) -> Option<&Profile> {
        self.nodes.get(&id).filter(|profile| !profile.is_forgotten)
    }

    pub fn members(&self) -> impl Iterator<Item = (Id, &Profile)> {
        self.nodes.iter().filter(|(_, profile)| !profile.is_forgotten).map(|(&id, profile)| (id, profile))
    }

    /// `None` if it has left the shard, or has been forgotten.
    pub fn primary(&self, shard: Id) -> Option<Id> {
        let primary = self.shards.get(&shard)?.primary;
        (self.member(primary)?.shard == shard).then_some(primary)
    }

    pub fn owner(&self, slot: u16) -> Option<Id> {
        self.primary(self.claim(slot).shard?)
    }

    /// A shard's charter, and its primary.
    pub fn excerpt(&self, shard: Id) -> Self {
        let charter = self.shards.get(&shard).copied();
        let primary = charter.and_then(|charter| Some((charter.primary, self.nodes.get(&charter.primary)?.clone())));
        let shards = charter.map(|charter| (shard, charter)).into_iter().collect();
        Self { nodes: primary.into_iter().collect(), shards, ..Self::default() }
    }

    /// The same, with all charters and all slots.
    pub fn summary(&self, shard: Id) -> Self {
        Self { epoch: self.epoch, shards: self.shards.clone(), runs: self.runs.clone(), ..self.excerpt(shard) }
    }

    /// Gives the slots of `patch` what `pick` makes of their old claim and its own. Returns those that have changed.
    pub fn overlay(&mut self, patch: &[Run], pick: impl Fn(Claim, Claim) -> Claim) -> Vec<Run> {
        let (mut runs, mut changed, mut first) = (Vec::new(), Vec::new(), 0);
        while first < SLOTS && !patch.is_empty() {
            let ((old, old_end), (new, new_end)) = (look_up(&self.runs, first), look_up(patch, first));
            let (old, last) = (old.unwrap_or_default(), old_end.min(new_end));
            let run = Run { first, last, claim: new.map_or(old, |new| pick(old, new)) };
            extend(&mut runs, run);
            if run.claim != old {
                extend(&mut changed, run);
            }
            first = last + 1;
        }
        if !patch.is_empty() {
            self.runs = runs;
        }
        changed
    }

    /// Returns what was new.
    pub fn merge(&mut self, other: Self) -> Self {
        let mut news = Self { runs: self.overlay(&other.runs, Claim::max), ..Self::default() };
        if other.epoch > self.epoch {
            (self.epoch, news.epoch) = (other.epoch, other.epoch);
        }
        for (id, profile) in other.nodes {
            if self.nodes.get(&id).is_none_or(|own| profile > *own) {
                news.nodes.insert(id, profile.clone());
                self.nodes.insert(id, profile);
            }
        }
        for (shard, charter) in other.shards {
            let own = self.shards.get(&shard).unwrap_or(&charter);
            let (term, primary) = (own.term, own.primary).max((charter.term, charter.primary));
            let merged = Charter {
                term,
                primary,
                epoch: own.epoch.max(charter.epoch),
                floor: own.floor.max(charter.floor),
                served: own.served.max(charter.served),
            };
            if self.shards.insert(shard, merged) != Some(merged) {
                news.shards.insert(shard, merged);
            }
        }
        news
    }

    /// Raises the epochs that follow from others, and drops the shards that have neither nodes nor slots.
    pub fn tidy(&mut self) {
        let mut used: BTreeSet<Id> = self.members().map(|(_, profile)| profile.shard).collect();
        for Claim { epoch, shard, .. } in self.runs.iter().map(|run| run.claim) {
            self.epoch = self.epoch.max(epoch);
            used.extend(shard);
            shard
                .and_then(|shard| self.shards.get_mut(&shard))
                .into_iter()
                .for_each(|charter| charter.epoch = charter.epoch.max(epoch));
        }
        self.epoch = self.shards.values().map(|charter| charter.epoch).fold(self.epoch, u64::max);
        self.shards.retain(|shard, _| used.contains(shard));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn claims_merge_slot_by_slot_in_any_order() {
        let mut random = fastrand::Rng::with_seed(3);
        let shards = [None, Some(Id::random(&mut random)), Some(Id::random(&mut random))];
        for _ in 0..20 {
            let mut patch = |_| {
                let claim = Claim { epoch: random.u64(..3), shard: shards[random.usize(..3)], has_keys: random.bool() };
                let slots = (0..3).map(|_| random.u16(..40) * 420..=random.u16(..41) * 420).collect();
                Atlas { runs: runs_of(&slots, claim), ..Atlas::default() }
            };
            let (patches, mut forward, mut backward): (Vec<_>, _, _) =
                ((0..6).map(&mut patch).collect(), Atlas::default(), Atlas::default());
            patches.iter().for_each(|patch| _ = forward.merge(patch.clone()));
            patches.iter().rev().for_each(|patch| _ = backward.merge(patch.clone()));
            assert!(forward == backward && forward.is_sound() && forward.merge(backward).is_empty());
            assert!(
                (0..SLOTS)
                    .step_by(7)
                    .all(|slot| Some(forward.claim(slot)) == patches.iter().map(|patch| patch.claim(slot)).max())
            );
        }
    }
}
