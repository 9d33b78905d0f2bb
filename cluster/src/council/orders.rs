//! What operators ask of a node. These changes take no vote, as in Redis.

use almandine_core::slots::Slots;
use almandine_protocol::cluster::{Manner, Order, SlotChange};
use almandine_protocol::replication::Address;

use super::atlas::{Charter, Claim, Profile, runs_of};
use super::watch::{Face, Watch};
use super::{Atlas, Council, Id, Office, founding};

type Verdict = Result<(), String>;

fn refuse_if(is_so: bool, message: &str) -> Verdict {
    if is_so { Err(format!("ERR {message}")) } else { Ok(()) }
}

impl Council {
    /// `has_keys` says whether the node has any in a slot, or with `None` at all. Returns a status.
    pub fn obey(&mut self, order: Order, has_keys: &dyn Fn(Option<u16>) -> bool) -> Result<String, String> {
        match order {
            Order::AddSlots(slots) => self.add_slots(&slots),
            Order::DropSlots(slots) => self.drop_slots(&slots),
            Order::DropOwnSlots => {
                refuse_if(has_keys(None), "DB must be empty to perform CLUSTER FLUSHSLOTS.")?;
                self.drop_slots(&if self.is_primary() { self.owned.clone() } else { Slots::default() })
            }
            Order::SetSlot(slot, change) => self.set_slot(slot, change, has_keys),
            Order::BumpEpoch => return Ok(self.bump_epoch()),
            Order::SetEpoch(epoch) => {
                let message = "The user can assign a config epoch only when the node does not know any other node.";
                refuse_if(!self.peers.is_empty(), message)?;
                refuse_if(self.charter().epoch != 0, "Node config epoch is already non-zero")?;
                self.amend_charter(Charter { epoch, ..self.charter() });
                self.claim(&self.owned.clone(), epoch);
                Ok(())
            }
            Order::Meet(address) => self.meet(Address { host: address.ip().to_string(), port: address.port() }),
            Order::Forget(name) => self.forget(&name),
            Order::Replicate(name) => self.replicate(&name, has_keys(None)),
            Order::TakeOver(manner) => self.take_over(manner),
            Order::Reset(is_hard) => {
                refuse_if(
                    self.is_primary() && has_keys(None),
                    "CLUSTER RESET can't be called with master nodes containing keys",
                )?;
                self.reset(is_hard);
                Ok(())
            }
            Order::Save | Order::Migrate(..) | Order::CancelMigrations => {
                self.is_unsaved = true;
                Ok(())
            }
        }
        .map(|()| "OK".into())
    }

    pub fn is_primary(&self) -> bool {
        self.desk.office != Office::Replica
    }

    pub fn find(&self, name: &str) -> Result<Id, String> {
        Id::parse(name)
            .filter(|&id| self.atlas().member(id).is_some())
            .ok_or_else(|| format!("ERR Unknown node {name}"))
    }

    /// The shard that a node leads.
    pub fn led_by(&self, id: Id) -> Option<Id> {
        self.atlas().member(id).map(|profile| profile.shard).filter(|&shard| self.atlas().primary(shard) == Some(id))
    }

    fn claim(&mut self, slots: &Slots, epoch: u64) {
        self.announce(Atlas { runs: runs_of(slots, Claim::bare(epoch, Some(self.shard()))), ..Atlas::default() });
    }

    /// An epoch in which this shard's claim beats that one. Its own will do, if no other is higher.
    fn epoch_above(&self, claim: Claim) -> u64 {
        let (own, highest) = (self.charter().epoch, self.atlas().epoch);
        if own == highest && own > claim.epoch { own } else { highest.saturating_add(1) }
    }

    fn add_slots(&mut self, slots: &Slots) -> Verdict {
        if let Some(slot) = slots.iter().find(|&slot| self.atlas().owner(slot).is_some()) {
            return Err(format!("ERR Slot {slot} is already busy"));
        }
        refuse_if(!self.is_primary(), "only a primary can have slots")?;
        let highest =
            slots.iter().map(|slot| self.atlas().claim(slot)).max().filter(|&claim| claim != Claim::default());
        self.claim(slots, highest.map_or(self.charter().epoch, |claim| self.epoch_above(claim)));
        Ok(())
    }

    fn drop_slots(&mut self, slots: &Slots) -> Verdict {
        if let Some(slot) = slots.iter().find(|&slot| self.atlas().owner(slot).is_none()) {
            return Err(format!("ERR Slot {slot} is already unassigned"));
        }
        let own = if self.is_primary() { slots & &self.owned } else { Slots::default() };
        // Of the others, this node only forgets what it has heard.
        self.ledger.atlas.overlay(&runs_of(&(slots - &own), Claim::bare(1, None)), |_, _| Claim::default());
        self.reconcile();
        let claim = Claim::bare(self.atlas().epoch.saturating_add(1), None);
        self.announce(Atlas { runs: runs_of(&own, claim), ..Atlas::default() });
        Ok(())
    }

    fn set_slot(&mut self, slot: u16, change: SlotChange, has_keys: &dyn Fn(Option<u16>) -> bool) -> Verdict {
        refuse_if(!self.is_primary(), "Please use SETSLOT only with masters.")?;
        let (is_own, slots, old) = (self.owned.has(slot), Slots::from_iter([slot]), self.atlas().claim(slot));
        let led_by = |id| self.led_by(id).ok_or("ERR Target node is not a master");
        let other = |name: &str| {
            let id = self.find(name).map_err(|_| format!("ERR I don't know about node {name}"))?;
            refuse_if(id == self.id(), "Target node is myself")?;
            Ok::<_, String>(led_by(id)?)
        };
        match change {
            SlotChange::Leaves(name) => {
                refuse_if(!is_own, &format!("I'm not the owner of hash slot {slot}"))?;
                let to = other(&name)?;
                self.ledger.leaving.insert(slot, to);
            }
            SlotChange::Arrives(name) => {
                refuse_if(is_own, &format!("I'm already the owner of hash slot {slot}"))?;
                let from = other(&name)?;
                self.ledger.arriving.insert(slot, from);
            }
            SlotChange::Rests => _ = (self.ledger.leaving.remove(&slot), self.ledger.arriving.remove(&slot)),
            SlotChange::Belongs(name) => {
                let shard = led_by(self.find(&name)?)?;
                let message = format!(
                    "Can't assign hashslot {slot} to a different node while I still hold keys for this hash slot."
                );
                refuse_if(is_own && shard != self.shard() && has_keys(Some(slot)), &message)?;
                self.ledger.leaving.remove(&slot);
                let claim = Claim::bare(old.epoch.saturating_add(1), Some(shard));
                match () {
                    () if old.shard == Some(shard) => {}
                    () if shard == self.shard() => self.claim(&slots, self.epoch_above(old)),
                    () if is_own || old.shard.is_none() => {
                        self.announce(Atlas { runs: runs_of(&slots, claim), ..Atlas::default() })
                    }
                    // One of the two that it concerns is going to say so.
                    () => {}
                }
            }
        }
        (self.is_unsaved, self.has_changed) = (true, true);
        Ok(())
    }

    fn bump_epoch(&mut self) -> String {
        let (before, epoch) = (self.charter().epoch, self.epoch_above(Claim::default()));
        if self.is_primary() {
            self.amend_charter(Charter { epoch, ..self.charter() });
            self.claim(&(&self.owned - &self.frozen()), epoch);
        }
        format!("{} {}", if self.charter().epoch == before { "STILL" } else { "BUMPED" }, self.charter().epoch)
    }

    fn forget(&mut self, name: &str) -> Verdict {
        let known = Id::parse(name).and_then(|id| Some((id, self.atlas().nodes.get(&id)?.clone())));
        let (id, profile) = known.ok_or_else(|| format!("ERR Unknown node {name}"))?;
        refuse_if(id == self.id(), "I tried hard but I can't forget myself...")?;
        refuse_if(self.atlas().primary(self.shard()) == Some(id), "Can't forget my master!")?;
        self.announce(Atlas { nodes: [(id, Profile { is_forgotten: true, ..profile })].into(), ..Atlas::default() });
        Ok(())
    }

    fn replicate(&mut self, name: &str, has_keys: bool) -> Verdict {
        let id = self.find(name)?;
        refuse_if(id == self.id(), "Can't replicate myself")?;
        let shard = self.led_by(id).ok_or("ERR I can only replicate a master, not a replica.")?;
        let is_in_use = self.is_primary() && (has_keys || !self.owned.is_empty());
        refuse_if(is_in_use, "To set a master the node must be empty and without assigned slots.")?;
        if shard != self.shard() {
            self.set_office(Office::Replica);
            self.desk.term = 0;
            self.change_profile(|own| own.shard = shard);
        }
        Ok(())
    }

    fn take_over(&mut self, manner: Manner) -> Verdict {
        refuse_if(self.is_primary(), "You should send CLUSTER FAILOVER to a replica")?;
        let has_failed = self.atlas().primary(self.shard()).is_none_or(|primary| self.failed.contains(&primary));
        refuse_if(
            has_failed && manner == Manner::Orderly,
            "Master is down or failed, please use CLUSTER FAILOVER FORCE",
        )?;
        match manner {
            Manner::Orderly => self.ask_to_yield(),
            Manner::Forced => self.be_invited(self.charter().primary, self.charter().term, None),
            Manner::Alone => self.usurp(),
        }
        Ok(())
    }

    fn reset(&mut self, is_hard: bool) {
        let (old, id) = (self.profile().clone(), if is_hard { Id::random(&mut self.random) } else { self.id() });
        let (epoch, own_epoch) = if is_hard { (0, 0) } else { (self.atlas().epoch, self.charter().epoch) };
        let starts = self.ledger.starts + 1;
        self.ledger = super::Ledger { starts, ..founding(id, old.contact, &mut self.random) };
        let atlas = &mut self.ledger.atlas;
        atlas.epoch = epoch;
        atlas.nodes.values_mut().for_each(|own| (own.admission, own.version) = (old.admission, old.version + 1));
        atlas.shards.values_mut().for_each(|own| own.epoch = own_epoch);
        self.watch = Watch::new(Face(id, starts << 32), self.timeout(), self.random.u64(..));
        (self.peers, self.failed, self.meetings, self.desk.term) = Default::default();
        self.set_office(Office::Replica);
        self.set_office(Office::Held);
        self.reconcile();
        self.check_quorum();
    }
}
