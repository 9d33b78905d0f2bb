//! Who has failed, and whether this node is with the majority.
//!
//! foca may declare a node down on the word of one that was cut off itself. So such a node is hailed, and has failed only if it
//! is silent toward this one too. foca would also take long to find most nodes down. So whoever has a probe go unanswered calls
//! the roll of the voters, and is cut off unless the majority answers within the node timeout.

use std::collections::BTreeSet;
use std::ops::Bound;

use super::message::{Message, Report};
use super::watch::Face;
use super::{Council, Id, PERIOD};

/// So many of the nodes that are down are hailed in each period.
const HAILS: usize = 4;

#[derive(Default)]
pub struct Peer {
    pub generation: u64,
    pub heard_at: Option<u64>,
    pub report: Report,
    /// When the last hail that it has answered was sent.
    pub answered: Option<u64>,
    /// Whether it has been hailed since it was declared down.
    is_hailed: bool,
}

impl Council {
    pub(super) fn hear(&mut self, face @ Face(id, generation): Face, report: Report, is_answer: bool) {
        let Some(peer) = self.peers.get_mut(&id).filter(|peer| generation >> 32 >= peer.generation >> 32) else {
            return;
        };
        (peer.heard_at, peer.report) = (Some(self.now), report);
        if generation > peer.generation {
            peer.generation = generation;
            self.watch.enrol(face, true, self.now);
        }
        if is_answer && self.watch.down.contains_key(&id) {
            self.watch.rouse(face, self.now);
        }
    }

    pub(super) fn be_answered(&mut self, from: Id, time: u64) {
        // One from before a restart may name any time.
        if let Some(peer) = self.peers.get_mut(&from).filter(|_| time <= self.now) {
            peer.answered = peer.answered.max(Some(time));
        }
        self.check_quorum();
    }

    pub(super) fn has_answered(&self, id: Id, since: u64) -> bool {
        id == self.id() || self.peers.get(&id).is_some_and(|peer| peer.answered >= Some(since))
    }

    pub(super) fn call_roll(&mut self, since: u64) {
        self.roll_call.get_or_insert((since, 0));
    }

    pub(super) fn check_health(&mut self) {
        let (now, timeout) = (self.now, self.timeout());
        let mut hailed = std::mem::take(&mut self.watch.missed);
        hailed.retain(|id| self.peers.contains_key(id));
        if !hailed.is_empty() {
            self.call_roll(now.saturating_sub(PERIOD));
        }
        let mut failed = BTreeSet::new();
        for (&id, &since) in &self.watch.down {
            let Some(peer) = self.peers.get_mut(&id) else { continue };
            let is_new = !std::mem::replace(&mut peer.is_hailed, now < since + PERIOD);
            hailed.extend((is_new && peer.is_hailed).then_some(id));
            failed.extend((!peer.is_hailed && peer.heard_at.is_none_or(|at| now > at + timeout / 2)).then_some(id));
        }
        if now >= self.hailed.1 + PERIOD {
            let (down, last) = (&self.watch.down, self.hailed.0);
            let in_turn = down.range((Bound::Excluded(last), Bound::Unbounded)).chain(down.range(..=last));
            let due: Vec<Id> =
                in_turn.map(|(&id, _)| id).filter(|id| self.peers.contains_key(id)).take(HAILS).collect();
            self.hailed = (due.last().copied().unwrap_or(last), now);
            hailed.extend(due);
        }
        hailed.into_iter().for_each(|id| self.send(id, Message::Hail(now)));
        if failed != self.failed {
            failed.difference(&self.failed).for_each(|&id| tracing::warn!("the node {} has failed", self.name_of(id)));
            let back = self.failed.difference(&failed).filter(|id| self.peers.contains_key(id));
            back.for_each(|&id| tracing::info!("the node {} is back", self.name_of(id)));
            (self.failed, self.has_changed) = (failed, true);
        }
        if !self.failed.is_empty() && self.voters.difference(&self.failed).count() < self.majority {
            self.call_roll(now);
            self.set_cut_off(true);
        }
        self.check_quorum();
        if let Some((since, _)) =
            self.roll_call.filter(|&(_, at)| at == 0 || now >= at + PERIOD.max(timeout / 8).min(1000))
        {
            self.roll_call = Some((since, now));
            self.voters.clone().into_iter().for_each(|id| self.send(id, Message::Hail(now)));
        }
    }

    pub(super) fn check_quorum(&mut self) {
        let Some((since, _)) = self.roll_call else { return };
        let fresh = since.max(self.now.saturating_sub(self.timeout() / 2));
        if self.voters.iter().filter(|&&id| self.has_answered(id, fresh) && !self.failed.contains(&id)).count()
            >= self.majority
        {
            self.roll_call = None;
            self.set_cut_off(false);
        } else if self.now + PERIOD >= since + self.timeout() {
            self.set_cut_off(true);
        }
    }

    fn set_cut_off(&mut self, is_so: bool) {
        if std::mem::replace(&mut self.is_cut_off, is_so) != is_so {
            self.has_changed = true;
            match is_so {
                true => tracing::warn!("the majority of the primaries is out of reach, so this node serves no slot"),
                false if self.voters.len() > 1 => tracing::info!("the majority of the primaries is within reach"),
                false => {}
            }
        }
    }

    /// For the log.
    pub fn name_of(&self, id: Id) -> String {
        let Some(contact) = self.atlas().nodes.get(&id).map(|profile| &profile.contact) else { return id.to_string() };
        let port = contact.ports.into_iter().find(|&port| port != 0).unwrap_or(0);
        format!("{id} ({}{}{}:{port})", contact.name, if contact.name.is_empty() { "" } else { ", " }, contact.ip)
    }
}
