//! One node's part in agreeing on the cluster. Messages and the time go in, and messages come out.
//!
//! `gossip` spreads the [`Atlas`], `health` says who has failed and whether this node is with the majority, `office` holds the
//! elections and passes the deeds, and `orders` carries out what operators ask. Times are milliseconds from any start. Whatever is
//! in the [`Ledger`] must be on disk before the messages that were made with it go out, to this node too.

mod atlas;
mod gossip;
mod health;
mod id;
mod message;
mod office;
mod orders;
mod voter;
mod watch;

use std::collections::{BTreeMap, BTreeSet};

use almandine_core::UnixMillis;
use almandine_core::slots::Slots;
use almandine_protocol::cluster::Settings;
use almandine_protocol::replication::Address;
pub use atlas::{Atlas, Progress};
use atlas::{Charter, Contact, Profile};
use fastrand::Rng;
use gossip::Meeting;
use health::Peer;
pub use id::Id;
pub use message::{Envelope, Ledger, decode, encode, ranges};
use message::{Message, Report};
use office::Desk;
pub use office::Office;
use watch::{Face, Watch};

/// How often a node probes another, and repeats what has had no answer.
const PERIOD: u64 = 200;

/// What the council is told of the node's data.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Facts {
    pub is_loaded: bool,
    /// With the shard whose data it is.
    pub progress: Option<(Id, Progress)>,
    /// Whether it has its primary's writes as they come.
    pub is_linked: bool,
    /// Whether it has stopped writing, for a replica to take over.
    pub is_halted: bool,
}

/// A message on its way.
pub struct Letter {
    /// `None` is this node.
    pub address: Option<Address>,
    pub bytes: Vec<u8>,
    /// Whether it rests on the ledger being on disk.
    pub is_binding: bool,
}

pub struct Council {
    pub ledger: Ledger,
    pub settings: Settings,
    pub facts: Facts,
    pub now: u64,
    pub random: Rng,
    /// Whether the ledger has changed since it was last taken, and whether anything that clients see has.
    pub is_unsaved: bool,
    pub has_changed: bool,
    pub outbox: Vec<Letter>,
    /// Those that have been silent for the node timeout.
    pub failed: BTreeSet<Id>,
    /// Whether the majority of the voters is out of reach.
    pub is_cut_off: bool,
    pub desk: Desk,
    /// These follow from the atlas. The voters are the primaries that have slots.
    pub owned: Slots,
    pub siblings: Vec<Id>,
    voters: BTreeSet<Id>,
    majority: usize,
    digest: u32,
    watch: Watch,
    pub peers: BTreeMap<Id, Peer>,
    /// Since when the majority has been called upon, and when that was last done.
    roll_call: Option<(u64, u64)>,
    /// The last node that was hailed for being down, and when.
    hailed: (Id, u64),
    meetings: Vec<Meeting>,
    compared_at: u64,
}

impl Council {
    /// With no ledger, it is a new node, and the primary of a shard of its own.
    pub fn new(ledger: Option<Ledger>, settings: Settings, seed: u64, now: u64) -> Self {
        let (mut random, is_new) = (Rng::with_seed(seed), ledger.is_none());
        let mut ledger = ledger.unwrap_or_else(|| founding(Id::random(&mut random), Contact::default(), &mut random));
        // By the clock too, in case the ledger has come from a backup.
        ledger.starts = ledger.starts.saturating_add(1).max(UnixMillis::now().0 as u64 / 1000);
        let watch = Watch::new(Face(ledger.id, ledger.starts << 32), 2 * PERIOD, random.u64(..));
        let (facts, outbox, failed, owned, siblings, voters, peers, hailed, meetings) = Default::default();
        let mut council = Self {
            ledger,
            settings: settings.clone(),
            facts,
            now,
            random,
            is_unsaved: true,
            has_changed: true,
            outbox,
            failed,
            is_cut_off: true,
            desk: Desk::new(if is_new { Office::Held } else { Office::Replica }),
            owned,
            siblings,
            voters,
            majority: 0,
            digest: 0,
            watch,
            peers,
            roll_call: Some((now, 0)),
            hailed,
            meetings,
            compared_at: 0,
        };
        council.configure(settings);
        council.reconcile();
        council.check_quorum();
        council
    }

    pub fn id(&self) -> Id {
        self.ledger.id
    }

    pub fn atlas(&self) -> &Atlas {
        &self.ledger.atlas
    }

    pub fn profile(&self) -> &Profile {
        &self.ledger.atlas.nodes[&self.ledger.id]
    }

    pub fn shard(&self) -> Id {
        self.profile().shard
    }

    pub fn charter(&self) -> Charter {
        self.ledger.atlas.shards[&self.shard()]
    }

    pub fn timeout(&self) -> u64 {
        (self.settings.timeout.as_millis() as u64).clamp(2 * PERIOD, 1 << 40)
    }

    pub fn has_voters(&self) -> bool {
        self.majority > 0
    }

    pub fn configure(&mut self, settings: Settings) {
        let was_announced = std::mem::replace(&mut self.settings, settings).ip == self.profile().contact.ip;
        let Settings { ip, hostname, name, ports, never_takes_over, .. } = self.settings.clone();
        let ip = if ip.is_empty() && !was_announced { self.profile().contact.ip.clone() } else { ip };
        self.watch.configure(self.timeout(), self.peers.len() + 1);
        self.has_changed = true;
        self.change_profile(|own| own.contact = Contact { ip, hostname, name, ports, never_takes_over });
    }

    /// Another node has reached this one at `ip`, or has been reached from there. With `None`, the one so far is no longer valid.
    pub fn learn_ip(&mut self, ip: Option<String>) {
        if self.settings.ip.is_empty() && (ip.is_none() || self.profile().contact.ip.is_empty()) {
            self.change_profile(|own| own.contact.ip = ip.unwrap_or_default());
            self.meetings.iter_mut().for_each(|meeting| meeting.due = 0);
        }
    }

    fn change_profile(&mut self, change: impl FnOnce(&mut Profile)) {
        let mut own = self.profile().clone();
        change(&mut own);
        if own != *self.profile() {
            own.version += 1;
            self.ledger.atlas.nodes.insert(self.id(), own.clone());
            self.reconcile();
            self.broadcast(&Atlas { nodes: [(self.id(), own)].into(), ..self.atlas().excerpt(self.shard()) });
        }
    }

    fn progress(&self) -> Option<Progress> {
        self.facts.progress.filter(|&(shard, _)| shard == self.shard()).map(|(_, progress)| progress)
    }

    pub fn report(&self) -> Report {
        Report { is_loaded: self.facts.is_loaded, progress: self.progress(), is_eligible: self.is_eligible() }
    }

    fn post(&mut self, address: Option<Address>, to: Option<Id>, message: Message) {
        let is_binding = matches!(message, Message::Vote { .. } | Message::Accept(_) | Message::Propose { .. });
        let (generation, report) = (self.watch.generation(), self.report());
        let bytes = encode(&Envelope { from: self.id(), to, generation, digest: self.digest, report, message });
        self.outbox.push(Letter { address, bytes, is_binding });
    }

    fn send(&mut self, to: Id, message: Message) {
        match self.atlas().member(to).map(|profile| profile.contact.bus()) {
            _ if to == self.id() => self.post(None, Some(to), message),
            Some(address) if !address.host.is_empty() => self.post(Some(address), Some(to), message),
            _ => {}
        }
    }

    pub fn receive(&mut self, Envelope { from, to, generation, digest, report, message }: Envelope) {
        let is_greeting = matches!(message, Message::Meet(..) | Message::Welcome(..));
        if to.is_some_and(|to| to != self.id()) || !(is_greeting || self.atlas().member(from).is_some()) {
            return;
        }
        self.hear(Face(from, generation), report, matches!(message, Message::Answer(..)));
        match message {
            Message::Probe(packet) => {
                self.watch.receive(&packet, self.now);
                self.compare(from, digest);
            }
            Message::Meet(nonce, atlas) => self.be_met(from, nonce, atlas),
            Message::Welcome(nonce, atlas) => self.be_welcomed(nonce, atlas),
            Message::News(atlas) => _ = self.learn(atlas),
            Message::Compare(atlas) => self.answer_comparison(from, atlas),
            Message::Hail(time) => {
                let excerpt = self.atlas().excerpt(self.atlas().nodes[&from].shard);
                self.send(from, Message::Answer(time, excerpt));
            }
            Message::Answer(time, atlas) => {
                self.learn(atlas);
                self.be_answered(from, time);
            }
            Message::Canvass { shard, term, basis, candidacy } => {
                self.vote(from, shard, (term, basis), candidacy, report)
            }
            Message::Vote { term, atlas, pledges } => self.count_vote(from, term, atlas, pledges),
            Message::Propose { shard, deed, atlas } => self.accept(from, shard, deed, atlas),
            Message::Accept(ballot) => self.count_acceptance(from, ballot),
            Message::Refuse(term, atlas) => self.be_refused(term, atlas),
            Message::Yield => self.halt_for(from),
            Message::Invite(basis, progress) => self.be_invited(from, basis, progress),
            Message::Doubt(nonce, slots) => self.be_doubted(from, nonce, slots),
            Message::Settled(nonce, slots) => self.be_settled(from, nonce, &slots),
        }
        self.send_probes();
    }

    /// Does what is due. Nothing else moves the time on.
    pub fn tick(&mut self, now: u64) {
        let before = std::mem::replace(&mut self.now, now);
        if now.saturating_sub(before) > self.timeout() / 2 {
            self.call_roll(before);
        }
        self.watch.tick(now);
        self.send_probes();
        self.check_health();
        self.go_on_meeting();
        self.tend_office();
    }

    fn send_probes(&mut self) {
        std::mem::take(&mut self.watch.packets)
            .into_iter()
            .for_each(|(to, packet)| self.send(to, Message::Probe(packet)));
    }
}

/// The ledger of a node that is all by itself.
fn founding(id: Id, contact: Contact, random: &mut Rng) -> Ledger {
    let shard = Id::random(random);
    let atlas = Atlas {
        nodes: [(id, Profile { admission: 0, is_forgotten: false, version: 0, shard, contact })].into(),
        shards: [(shard, Charter { term: 0, primary: id, epoch: 0, floor: Progress::default(), served: 0 })].into(),
        ..Atlas::default()
    };
    let (pledges, leaving, arriving) = Default::default();
    Ledger { format: Ledger::FORMAT, id, starts: 0, atlas, pledges, leaving, arriving }
}
