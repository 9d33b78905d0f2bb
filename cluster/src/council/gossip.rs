//! Spreading the atlas. Whoever changes it tells all. Each probe carries a digest, and two nodes that differ exchange all they know.

use std::collections::BTreeSet;

use almandine_protocol::replication::Address;

use super::atlas::Profile;
use super::message::Message;
use super::watch::Face;
use super::{Atlas, Council, Id, PERIOD, encode};

/// A node exchanges its whole atlas no more often, and not so soon after it has changed: the news may be on its way.
const COMPARISON_MILLIS: u64 = 1000;

const MOST_MEETINGS: usize = 4096;

pub struct Meeting {
    address: Address,
    nonce: u64,
    pub due: u64,
    until: u64,
}

impl Council {
    /// Returns what was new.
    pub fn learn(&mut self, atlas: Atlas) -> Atlas {
        if !atlas.is_sound() {
            return Atlas::default();
        }
        let own = self.profile().clone();
        let mut news = self.ledger.atlas.merge(atlas);
        // Others remember an earlier life of this node's, or have forgotten it and now meet it again.
        let revived = news.nodes.remove(&self.id()).map(|theirs| Profile {
            admission: theirs.admission.saturating_add(theirs.is_forgotten.into()),
            version: theirs.version.saturating_add(1),
            ..own
        });
        self.ledger.atlas.nodes.extend(revived.clone().map(|own| (self.ledger.id, own)));
        if !news.is_empty() || revived.is_some() {
            self.reconcile();
        }
        if let Some(own) = revived {
            news.nodes.insert(self.id(), own.clone());
            self.broadcast(&Atlas { nodes: [(self.id(), own)].into(), ..self.atlas().excerpt(self.shard()) });
        }
        news
    }

    /// Makes a change, and tells all of it.
    pub(super) fn announce(&mut self, atlas: Atlas) {
        let news = self.learn(atlas);
        self.broadcast(&news);
    }

    pub(super) fn broadcast(&mut self, news: &Atlas) {
        let all: Vec<Id> = self.peers.keys().copied().filter(|_| !news.is_empty()).collect();
        all.into_iter().for_each(|id| self.send(id, Message::News(news.clone())));
    }

    /// Brings all that follows from the atlas up to date.
    pub(super) fn reconcile(&mut self) {
        let (own, shard) = (self.id(), self.shard());
        self.ledger.atlas.tidy();
        let super::Ledger { atlas, pledges, leaving, arriving, .. } = &mut self.ledger;
        self.digest = crc32fast::hash(&encode(atlas));
        (self.is_unsaved, self.has_changed, self.compared_at) =
            (true, true, self.compared_at.max(self.now.saturating_sub(PERIOD * 3)));
        self.owned = atlas.slots_of(shard);
        self.siblings =
            atlas.members().filter(|&(id, profile)| profile.shard == shard && id != own).map(|(id, _)| id).collect();
        let is_primary = atlas.primary(shard) == Some(own);
        pledges.retain(|shard, _| atlas.shards.contains_key(shard));
        leaving.retain(|&slot, to| is_primary && self.owned.has(slot) && atlas.primary(*to).is_some());
        arriving.retain(|&slot, from| is_primary && !self.owned.has(slot) && atlas.primary(*from).is_some());

        let is_forgotten = |shard: &Id| {
            atlas
                .shards
                .get(shard)
                .and_then(|charter| atlas.nodes.get(&charter.primary))
                .is_some_and(|primary| primary.is_forgotten)
        };
        let voting: BTreeSet<Id> =
            atlas.runs.iter().filter_map(|run| run.claim.shard).filter(|shard| !is_forgotten(shard)).collect();
        self.voters = voting.iter().filter_map(|&shard| atlas.primary(shard)).collect();
        self.majority = if voting.is_empty() { 0 } else { voting.len() / 2 + 1 };

        let gone: Vec<_> = self.peers.extract_if(.., |&id, _| atlas.member(id).is_none()).collect();
        let come: Vec<Id> =
            atlas.members().map(|(id, _)| id).filter(|id| *id != own && !self.peers.contains_key(id)).collect();
        if !gone.is_empty() || !come.is_empty() {
            self.watch.configure(self.timeout(), self.peers.len() + come.len() + 1);
        }
        gone.into_iter().for_each(|(id, peer)| self.watch.enrol(Face(id, peer.generation), false, self.now));
        for id in come {
            self.peers.entry(id).or_default();
            self.watch.enrol(Face(id, 0), true, self.now);
            self.send(id, Message::Hail(self.now));
        }
        self.check_office(is_primary);
    }

    pub(super) fn compare(&mut self, with: Id, digest: u32) {
        if digest != self.digest && self.now >= self.compared_at + COMPARISON_MILLIS {
            self.compared_at = self.now;
            self.send(with, Message::Compare(self.atlas().clone()));
        }
    }

    pub(super) fn answer_comparison(&mut self, from: Id, mut theirs: Atlas) {
        if theirs.is_sound() {
            self.learn(theirs.clone());
            let lacking = theirs.merge(self.atlas().clone());
            self.send(from, Message::News(lacking));
        }
    }

    pub(super) fn meet(&mut self, address: Address) -> Result<(), String> {
        self.meetings.retain(|meeting| meeting.address != address);
        if self.meetings.len() >= MOST_MEETINGS {
            return Err("ERR too many meetings are going on".into());
        }
        let until = self.now + self.timeout().max(COMPARISON_MILLIS * 5);
        self.meetings.push(Meeting { address, nonce: self.random.u64(..), due: 0, until });
        self.go_on_meeting();
        Ok(())
    }

    pub(super) fn go_on_meeting(&mut self) {
        let (now, mut due) = (self.now, Vec::new());
        self.meetings.retain_mut(|meeting| {
            if now >= meeting.until {
                tracing::warn!("no node has answered at {}. Its log may say why", meeting.address);
            } else if now >= meeting.due {
                meeting.due = now + PERIOD * 2;
                due.push((meeting.address.clone(), meeting.nonce));
            }
            now < meeting.until
        });
        due.into_iter()
            .for_each(|(address, nonce)| self.post(Some(address), None, Message::Meet(nonce, self.atlas().clone())));
    }

    pub(super) fn be_met(&mut self, from: Id, nonce: u64, atlas: Atlas) {
        let address =
            atlas.member(from).map(|profile| profile.contact.bus()).filter(|address| !address.host.is_empty());
        if address.is_some() && atlas.is_sound() && from != self.id() {
            self.announce(atlas);
            self.post(address, Some(from), Message::Welcome(nonce, self.atlas().clone()));
        }
    }

    pub(super) fn be_welcomed(&mut self, nonce: u64, atlas: Atlas) {
        let Some(at) = self.meetings.iter().position(|meeting| meeting.nonce == nonce) else { return };
        match atlas.member(self.id()) {
            Some(_) => _ = self.meetings.remove(at),
            None => self.meetings[at].due = 0,
        }
        self.announce(atlas);
    }
}
