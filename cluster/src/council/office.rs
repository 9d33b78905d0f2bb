//! Becoming a shard's primary, and deciding as one. Both take a majority of the voters, in the two rounds of Paxos.
//!
//! ```text
//! replica --its primary fails, or invites it--.
//!                                              campaign (votes) --> motion (acceptances) --> held --> further motions
//! vacant (it has restarted) ------------------'
//! ```
//!
//! A vote shuts out the deeds of earlier terms, and brings the last one that the voter has accepted. The winner moves the latest of
//! those first, and serves only once that has passed. So a transfer of slots that has passed is never undone, and one that a later
//! deed has replaced never happens. A primary that has restarted may have lost writes, so it stands again, unless a replica is
//! further ahead.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use almandine_core::slots::Slots;

use super::atlas::{Charter, Claim, runs_of};
use super::message::{Candidacy, Deed, Message, Pledge, Transfer};
use super::{Atlas, Council, Id, PERIOD, Progress};

/// A campaign lasts at least so long, and a replica waits as long for each that is further ahead.
const CAMPAIGN_MILLIS: u64 = 2000;

/// How long a replica waits to hear how far the others have come.
const RANKING_MILLIS: u64 = 500;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Office {
    Replica,
    /// The charter names this node, which does not serve yet. With since when.
    Vacant(u64),
    Held,
    /// Writes wait for a replica to take over, until a time. After that it takes an election to go on.
    Halted(Id, u64),
}

/// One request to all voters.
struct Round {
    ayes: BTreeSet<Id>,
    sent_at: Option<u64>,
    until: u64,
    matter: Matter,
}

#[derive(Clone)]
enum Matter {
    Campaign { term: u64, basis: u64, candidacy: Candidacy },
    Motion(Deed),
}

/// All that a node has to do with its shard's office.
pub struct Desk {
    pub office: Office,
    /// Raised whenever the office ceases to be held.
    pub tenure: u64,
    round: Option<Round>,
    /// The highest term that this node has heard of, and the number of its last deed.
    pub(super) term: u64,
    serial: u64,
    /// The deeds that are asked for, each with the slots and the shard of its transfer. Tickets count them.
    wishes: VecDeque<Option<(Slots, Id)>>,
    moved: u64,
    passed: u64,
    /// By who has asked: the ticket that must pass first, and the question.
    doubts: BTreeMap<Id, (u64, u64, Slots)>,
    /// This node's own question: whom it has asked, and the nonce.
    doubt: Option<(Id, u64)>,
    /// The slots whose copies here may go, for the caller to take.
    pub settled: Slots,
    /// The slots that jobs are moving from here.
    pub exporting: Slots,
    /// Until when this replica asks its primary to yield.
    asks_until: u64,
    /// The term of the primary that has invited it, how far it must come first, and until when that counts.
    invitation: Option<(u64, Option<Progress>, u64)>,
    orphaned_at: Option<u64>,
    linked_at: Option<u64>,
    reminded_at: u64,
}

impl Desk {
    pub fn new(office: Office) -> Self {
        let (tenure, round, term, serial, wishes, moved, passed, doubts) = Default::default();
        let (doubt, settled, exporting, asks_until, invitation, orphaned_at, linked_at, reminded_at) =
            Default::default();
        Self {
            office,
            tenure,
            round,
            term,
            serial,
            wishes,
            moved,
            passed,
            doubts,
            doubt,
            settled,
            exporting,
            asks_until,
            invitation,
            orphaned_at,
            linked_at,
            reminded_at,
        }
    }

    /// Whether clients wait for what it is doing.
    pub fn is_urgent(&self) -> bool {
        matches!(self.office, Office::Halted(..)) || self.invitation.is_some()
    }
}

impl Council {
    pub(super) fn set_office(&mut self, office: Office) {
        let desk = &mut self.desk;
        if desk.office == Office::Held {
            (desk.tenure, desk.linked_at) = (desk.tenure + 1, Some(self.now));
            (desk.wishes, desk.doubts, desk.doubt, desk.settled) = Default::default();
        }
        (desk.office, desk.round, desk.invitation, desk.asks_until, desk.orphaned_at) = (office, None, None, 0, None);
        self.has_changed = true;
    }

    /// After the atlas has changed.
    pub(super) fn check_office(&mut self, is_primary: bool) {
        match (self.desk.office, is_primary) {
            (Office::Replica, true) => self.set_office(Office::Vacant(self.now)),
            (Office::Replica, false) | (_, true) => {}
            (_, false) => self.set_office(Office::Replica),
        }
        let term = self.charter().term;
        self.desk.round.take_if(|round| matches!(round.matter, Matter::Campaign { basis, .. } if basis != term));
        self.desk.invitation.take_if(|&mut (basis, ..)| basis != term);
    }

    /// Whether this node has won, or has only just begun to stand.
    pub fn is_taking_office(&self) -> bool {
        let has_won = matches!(self.desk.round, Some(Round { matter: Matter::Motion(_), .. }));
        matches!(self.desk.office, Office::Vacant(since) if has_won || self.now < since + CAMPAIGN_MILLIS)
    }

    pub(super) fn is_eligible(&self) -> bool {
        let factor = u64::from(self.settings.validity_factor);
        let is_fresh = |at: u64| self.now - at <= self.timeout().saturating_mul(factor + 1).saturating_add(10_000);
        !self.settings.never_takes_over
            && self.progress() >= Some(self.charter().floor)
            && (factor == 0 || self.desk.linked_at.is_some_and(is_fresh))
    }

    pub(super) fn tend_office(&mut self) {
        let now = self.now;
        if self.facts.is_linked {
            self.desk.linked_at = Some(now);
        }
        if let Some(Round { matter: Matter::Motion(_), .. }) = self.desk.round.take_if(|round| now >= round.until) {
            self.stand(Candidacy::Incumbent);
        }
        let is_due = now >= self.desk.reminded_at + PERIOD / 2;
        self.desk.reminded_at = if is_due { now } else { self.desk.reminded_at };
        match self.desk.office {
            Office::Replica => self.tend_replica(is_due),
            Office::Vacant(_) if !self.facts.is_loaded => self.desk.office = Office::Vacant(now),
            Office::Vacant(since) => {
                self.has_changed |= is_due && now < since + CAMPAIGN_MILLIS + PERIOD;
                self.tend_vacancy(since, is_due)
            }
            _ if self.desk.round.is_some() => {}
            Office::Halted(_, until) if now >= until => self.stand(Candidacy::Incumbent),
            Office::Halted(heir, _) if self.facts.is_halted => {
                self.send(heir, Message::Invite(self.charter().term, self.progress()))
            }
            Office::Halted(..) => {}
            Office::Held if self.desk.term > self.charter().term => self.stand(Candidacy::Incumbent),
            Office::Held => {
                self.move_next();
                if is_due {
                    self.make_epoch_unique();
                }
            }
        }
        self.remind_voters();
    }

    fn tend_vacancy(&mut self, since: u64, is_due: bool) {
        let live: Vec<Id> = self.siblings.iter().copied().filter(|id| !self.failed.contains(id)).collect();
        let own = self.progress();
        let is_whole = own.is_some_and(|own| own.term == self.charter().term);
        let is_known = |id: &Id| self.has_answered(*id, since) && self.peers[id].report.is_loaded;
        let may_go_on = live.iter().all(is_known) || (is_whole && self.now >= since + self.timeout());
        let willing = live.iter().filter(|id| is_known(id) && !self.atlas().nodes[id].contact.never_takes_over);
        let heir =
            willing.map(|&id| (self.peers[&id].report.progress, id)).max().filter(|&(progress, _)| progress > own);
        live.into_iter().filter(|_| is_due).for_each(|id| self.send(id, Message::Hail(self.now)));
        match (heir, &self.desk.round) {
            (_, Some(Round { matter: Matter::Motion(_), .. })) => {}
            (Some((_, heir)), _) => {
                self.desk.round = None;
                if is_due && may_go_on {
                    self.send(heir, Message::Invite(self.charter().term, None));
                }
            }
            (None, None) if may_go_on => self.stand(Candidacy::Incumbent),
            (None, _) => {}
        }
    }

    fn tend_replica(&mut self, is_due: bool) {
        let (now, charter) = (self.now, self.charter());
        let primary = self.atlas().primary(self.shard());
        let moved_to = self.atlas().member(charter.primary).map(|profile| profile.shard).filter(|_| primary.is_none());
        if let Some(shard) = moved_to.filter(|shard| self.owned.is_empty() && self.atlas().shards.contains_key(shard)) {
            return self.change_profile(|own| own.shard = shard);
        }
        if is_due && now < self.desk.asks_until && self.desk.invitation.is_none() {
            self.send(charter.primary, Message::Yield);
        }
        self.desk.invitation.take_if(|&mut (.., until)| now >= until);
        if let Some((_, wanted, _)) = self.desk.invitation {
            if self.desk.round.is_none() && self.facts.is_loaded && self.progress() >= wanted {
                self.stand(Candidacy::Asked);
            }
            return;
        }
        // Nobody probes one that has been forgotten, and it may live on.
        let is_unlinked = self.desk.linked_at.is_none_or(|at| now > at + self.timeout());
        if !primary.map_or(is_unlinked, |primary| self.failed.contains(&primary))
            || self.owned.is_empty()
            || !self.is_eligible()
        {
            self.desk.orphaned_at = None;
            self.desk
                .round
                .take_if(|round| matches!(round.matter, Matter::Campaign { candidacy: Candidacy::Unasked, .. }));
            return;
        }
        let is_first = self.desk.orphaned_at.is_none();
        let since = *self.desk.orphaned_at.get_or_insert(now);
        let rivals: Vec<Id> = self.siblings.iter().copied().filter(|id| !self.failed.contains(id)).collect();
        let is_ahead = |id: &&Id| {
            self.peers[*id].report.is_eligible && (self.peers[*id].report.progress, **id) > (self.progress(), self.id())
        };
        let rank = rivals.iter().filter(is_ahead).count() as u64;
        let has_heard = rivals.iter().all(|&id| self.has_answered(id, since)) || now >= since + RANKING_MILLIS;
        if self.desk.round.is_none() && has_heard && now >= since + rank * CAMPAIGN_MILLIS {
            self.stand(Candidacy::Unasked);
        }
        rivals.into_iter().filter(|_| is_due || is_first).for_each(|id| self.send(id, Message::Hail(now)));
    }

    /// Of the shards that have the same epoch, all but the first take another. Only tools mind.
    fn make_epoch_unique(&mut self) {
        let (shard, charter) = (self.shard(), self.charter());
        let equals = self
            .atlas()
            .shards
            .range(..shard)
            .filter(|(other, theirs)| theirs.epoch == charter.epoch && self.atlas().primary(**other).is_some());
        if let rank @ 1.. = equals.count() as u64 {
            self.amend_charter(Charter { epoch: self.atlas().epoch.saturating_add(rank), ..charter });
        }
    }

    pub(super) fn amend_charter(&mut self, charter: Charter) {
        self.announce(Atlas { shards: [(self.shard(), charter)].into(), ..Atlas::default() });
    }

    fn next_term(&mut self) -> u64 {
        let pledged = self.ledger.pledges.get(&self.shard()).map_or(0, |pledge| pledge.term);
        self.desk.term = self.desk.term.max(self.charter().term).max(pledged).saturating_add(1);
        self.desk.term
    }

    fn begin_round(&mut self, matter: Matter, until: u64) {
        self.desk.round = Some(Round { ayes: BTreeSet::new(), sent_at: None, until, matter });
        self.remind_voters();
    }

    pub(super) fn stand(&mut self, candidacy: Candidacy) {
        let (term, basis) = (self.next_term(), self.charter().term);
        let until = self.now + CAMPAIGN_MILLIS + self.random.u64(..CAMPAIGN_MILLIS / 2);
        self.begin_round(Matter::Campaign { term, basis, candidacy }, until);
    }

    fn remind_voters(&mut self) {
        let (now, shard) = (self.now, self.shard());
        let Some(round) = self.desk.round.as_mut().filter(|round| round.sent_at.is_none_or(|at| now >= at + PERIOD))
        else {
            return;
        };
        round.sent_at = Some(now);
        let message = match round.matter.clone() {
            Matter::Campaign { term, basis, candidacy } => Message::Canvass { shard, term, basis, candidacy },
            Matter::Motion(deed) => Message::Propose { shard, deed, atlas: self.ledger.atlas.summary(shard) },
        };
        let silent: Vec<Id> = self.voters.difference(&round.ayes).copied().collect();
        silent.into_iter().for_each(|id| self.send(id, message.clone()));
        self.count_ayes();
    }

    pub(super) fn count_vote(&mut self, from: Id, term: u64, atlas: Atlas, pledges: BTreeMap<Id, Pledge>) {
        self.learn(atlas);
        let is_current = |round: &&mut Round| matches!(round.matter, Matter::Campaign { term: own, .. } if own == term);
        let Some(round) = self.desk.round.as_mut().filter(is_current) else { return };
        round.ayes.insert(from);
        // The winner is going to be a voter, in the place of one whose pledges it has not seen.
        for (shard, theirs) in pledges {
            let own = self.ledger.pledges.entry(shard).or_default();
            if theirs.term > own.term {
                (own.term, own.to) = (theirs.term, theirs.to);
            }
            if theirs.deed.ballot > own.deed.ballot {
                own.deed = theirs.deed;
            }
        }
        (self.is_unsaved, self.has_changed) = (true, true);
        self.count_ayes();
    }

    pub(super) fn count_acceptance(&mut self, from: Id, ballot: (u64, u64)) {
        let is_current = |round: &&mut Round| matches!(&round.matter, Matter::Motion(deed) if deed.ballot == ballot);
        self.desk.round.iter_mut().filter(is_current).for_each(|round| _ = round.ayes.insert(from));
        self.count_ayes();
    }

    pub(super) fn be_refused(&mut self, term: u64, atlas: Atlas) {
        let is_about_own = atlas.shards.contains_key(&self.shard());
        self.learn(atlas);
        let Some(round) = self.desk.round.as_mut().filter(|_| is_about_own) else { return };
        let is_outbid = match &round.matter {
            Matter::Campaign { term: own, .. } => term >= *own,
            Matter::Motion(deed) => term > deed.ballot.0,
        };
        if is_outbid {
            // The others may yet make a majority.
            round.until = round.until.min(self.now + PERIOD / 2 + self.random.u64(..PERIOD));
            self.desk.term = self.desk.term.max(term);
        }
    }

    fn count_ayes(&mut self) {
        let has_majority = |round: &mut Round| round.ayes.intersection(&self.voters).count() >= self.majority;
        match self.desk.round.take_if(has_majority).map(|round| round.matter) {
            Some(Matter::Campaign { term, .. }) => {
                self.take_charter(term);
                self.propose(self.pending_transfer());
            }
            Some(Matter::Motion(deed)) => self.pass(deed),
            None => {}
        }
    }

    fn take_charter(&mut self, term: u64) {
        let charter = self.charter();
        let epoch = if charter.primary == self.id() { charter.epoch } else { self.atlas().epoch.saturating_add(1) };
        self.desk.term = term;
        self.amend_charter(Charter { term, primary: self.id(), epoch, ..charter });
    }

    /// With no vote.
    pub(super) fn usurp(&mut self) {
        let term = self.next_term();
        self.take_charter(term);
        self.amend_charter(Charter { served: term, ..self.charter() });
        self.set_office(Office::Held);
        self.wish(None);
    }

    /// The part of the shard's last deed that has yet to take effect.
    fn pending_transfer(&self) -> Option<Transfer> {
        let (shard, atlas) = (self.shard(), self.atlas());
        let deed = &self.ledger.pledges.get(&shard)?.deed;
        let transfer = deed.transfer.as_ref().filter(|_| deed.ballot.0 >= self.charter().served)?;
        let slots =
            &transfer.slots & &atlas.slots_where(|claim| claim.shard == Some(shard) && claim.epoch < transfer.epoch);
        (!slots.is_empty()).then_some(Transfer { slots, ..*transfer })
    }

    /// The slots that may have gone to another shard.
    pub fn frozen(&self) -> Slots {
        let moving =
            self.pending_transfer().filter(|_| self.desk.office != Office::Replica).map(|transfer| transfer.slots);
        self.desk.wishes.iter().flatten().fold(moving.unwrap_or_default(), |all, (slots, _)| &all | slots)
    }

    fn propose(&mut self, transfer: Option<Transfer>) {
        self.desk.serial += 1;
        let deed = Deed { ballot: (self.charter().term, self.desk.serial), transfer };
        self.ledger.pledges.entry(self.shard()).or_default().deed = deed.clone();
        (self.is_unsaved, self.has_changed) = (true, true);
        self.begin_round(Matter::Motion(deed), u64::MAX);
    }

    /// Asks for a deed, in an office that is held. Returns its ticket, which goes for this tenure.
    pub fn wish(&mut self, transfer: Option<(Slots, Id)>) -> u64 {
        self.has_changed |= transfer.is_some();
        self.desk.wishes.push_back(transfer);
        let ticket = self.desk.moved + self.desk.wishes.len() as u64;
        self.move_next();
        ticket
    }

    pub fn has_passed(&self, ticket: u64) -> bool {
        self.desk.passed >= ticket
    }

    fn move_next(&mut self) {
        let (desk, is_doubted) = (&self.desk, self.desk.term > self.charter().term);
        if desk.round.is_some() || desk.wishes.is_empty() || is_doubted {
            return;
        }
        let count = desk.wishes.iter().position(Option::is_some).map_or(desk.wishes.len(), |at| at + 1);
        let epoch = self.atlas().epoch.saturating_add(1);
        let wish = self.desk.wishes.drain(..count).next_back().flatten();
        self.desk.moved += count as u64;
        self.propose(wish.map(|(slots, to)| Transfer { slots: &slots & &self.owned, to, epoch }));
    }

    fn pass(&mut self, deed: Deed) {
        let runs = deed
            .transfer
            .map(|Transfer { slots, to, epoch }| runs_of(&slots, Claim { epoch, shard: Some(to), has_keys: true }));
        let shards = [(self.shard(), Charter { served: deed.ballot.0, ..self.charter() })].into();
        self.announce(Atlas { runs: runs.unwrap_or_default(), shards, ..Atlas::default() });
        if self.desk.office != Office::Held {
            tracing::info!("this node leads its shard, in epoch {}", self.charter().epoch);
            self.set_office(Office::Held);
        }
        self.desk.passed = self.desk.moved;
        let (passed, settled) = (self.desk.passed, &(&self.owned - &self.desk.exporting) - &self.frozen());
        let due: Vec<_> = self.desk.doubts.extract_if(.., |_, (ticket, ..)| *ticket <= passed).collect();
        due.into_iter().for_each(|(to, (_, nonce, slots))| self.send(to, Message::Settled(nonce, &slots & &settled)));
        self.move_next();
    }

    /// Has no replica be elected that is behind `floor`, once the next deed has passed.
    pub fn raise_floor(&mut self, floor: Progress) {
        self.amend_charter(Charter { floor, ..self.charter() });
    }

    /// Asks the owner of some of `slots` whether it is sure to keep them. With no slots, it takes the question back.
    pub fn doubt(&mut self, slots: &Slots) {
        let slot = self.random.choice(slots.iter().collect::<Vec<_>>());
        let owner = slot.and_then(|slot| self.atlas().owner(slot));
        self.desk.doubt = owner.map(|owner| (owner, self.random.u64(..)));
        if let Some((owner, nonce)) = self.desk.doubt {
            self.send(owner, Message::Doubt(nonce, slots.clone()));
        }
    }

    pub(super) fn be_doubted(&mut self, from: Id, nonce: u64, slots: Slots) {
        if self.desk.office == Office::Held {
            // One more would only wait behind the others.
            let is_waiting = self.desk.wishes.back() == Some(&None);
            let ticket = self.desk.moved + self.desk.wishes.len() as u64 + u64::from(!is_waiting);
            self.desk.doubts.insert(from, (ticket, nonce, slots));
            if !is_waiting {
                self.wish(None);
            }
        }
    }

    pub(super) fn be_settled(&mut self, from: Id, nonce: u64, slots: &Slots) {
        if self.desk.doubt.take_if(|doubt| *doubt == (from, nonce)).is_some() {
            (self.desk.settled, self.has_changed) = (&self.desk.settled | slots, true);
        }
    }

    pub(super) fn ask_to_yield(&mut self) {
        self.desk.asks_until = self.now + self.handover_millis();
        self.send(self.charter().primary, Message::Yield);
    }

    pub fn handover_millis(&self) -> u64 {
        (self.settings.handover_timeout.as_millis() as u64).min(1 << 40)
    }

    pub(super) fn halt_for(&mut self, heir: Id) {
        if self.desk.office == Office::Held && self.desk.round.is_none() && self.siblings.contains(&heir) {
            tracing::info!("writes wait for {} to take over", self.name_of(heir));
            self.set_office(Office::Halted(heir, self.now + self.handover_millis()));
        }
    }

    pub(super) fn be_invited(&mut self, from: Id, basis: u64, progress: Option<Progress>) {
        let charter = self.charter();
        if self.desk.office == Office::Replica && (charter.primary, charter.term) == (from, basis) {
            (self.desk.invitation, self.desk.asks_until) = (Some((basis, progress, self.now + CAMPAIGN_MILLIS)), 0);
            self.tend_replica(false);
        }
    }
}
