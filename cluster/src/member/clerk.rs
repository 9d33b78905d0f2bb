//! Bringing the store in line with what the council has decided: its role, its [`Holding`], and the keys that it must not keep.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use almandine_core::durable::Standing;
use almandine_core::slots::{Purge, Slots};
use almandine_core::{Busy, Session};
use almandine_protocol::Service;
use almandine_protocol::replication::{Address, Replication};

use super::{Holding, Member};
use crate::council::Office;

/// How often it asks again whether copies may go.
const DOUBT_MILLIS: u64 = 1000;

/// After so many steps of a purge, it sees to its other work.
const PURGE_STEPS: usize = 64;

pub struct Clerk {
    member: Arc<Member>,
    service: Arc<Service>,
    session: Session,
    /// Whom replication was last told to follow, and whether it has yet to.
    primary: Option<Address>,
    is_changing_role: Arc<AtomicBool>,
    holds_writes: bool,
    purge: Option<Purge>,
    doubted: (Slots, u64),
}

impl Clerk {
    pub fn new(member: Arc<Member>, service: Arc<Service>) -> Self {
        let (primary, session) = (member.state().primary_address(), member.durability.store().session());
        let (is_changing_role, holds_writes, purge, doubted) = Default::default();
        Self { member, service, session, primary, is_changing_role, holds_writes, purge, doubted }
    }

    /// Does what is due. It waits for running commands to end, and for nothing else. Returns how long it may rest.
    pub fn step(&mut self) -> Duration {
        let saved = mem::take(&mut self.member.state().saved);
        if self.member.durability.standing() == Standing::Loading || self.take_role().is_err() {
            self.member.state().saved.extend(saved);
            return Duration::from_millis(1);
        }
        saved.into_iter().for_each(|done| done(Ok(())));
        self.member.durability.store().drop_idle_roll();
        match self.purge() {
            Ok(true) => Duration::ZERO,
            Ok(false) => Duration::from_millis(DOUBT_MILLIS / 4),
            Err(Busy) => Duration::from_micros(200),
        }
    }

    fn follow(&mut self, primary: Option<Address>) -> Result<(), Busy> {
        let is_changing = Arc::clone(&self.is_changing_role);
        is_changing.store(true, Ordering::SeqCst);
        let ordered =
            self.member.node.follow(primary.clone(), Box::new(move |_| is_changing.store(false, Ordering::SeqCst)));
        self.is_changing_role.fetch_and(ordered == Ok(true), Ordering::SeqCst);
        self.primary = if ordered.is_ok() { primary } else { self.primary.take() };
        Err(Busy)
    }

    /// `Busy` until the store has the role.
    fn take_role(&mut self) -> Result<(), Busy> {
        if self.is_changing_role.load(Ordering::SeqCst) {
            return Err(Busy);
        }
        let (state, store) = (self.member.state(), self.member.durability.store().clone());
        let (office, primary, tenure) = (state.council.desk.office, state.primary_address(), state.council.desk.tenure);
        drop(state);
        match office {
            Office::Replica if primary != self.primary => return self.follow(primary),
            Office::Replica => {}
            Office::Vacant(_) => return Ok(()),
            Office::Halted(..) => {
                if !self.member.state().council.facts.is_halted {
                    self.holds_writes = true;
                    self.service.hold_writes(true);
                    store.begin_following();
                    self.member.durability.hurry();
                    self.member.update(|state| {
                        self.member.take_stock(state);
                        state.council.facts.is_halted = true;
                        state.council.tick(self.member.now());
                    });
                }
                return Ok(());
            }
            Office::Held => {
                let is_still_held = self.member.update(|state| {
                    let is_held = state.council.desk.tenure == tenure;
                    state.council.facts.is_halted &= !is_held;
                    is_held
                });
                if !is_still_held {
                    return Err(Busy);
                }
                if store.is_following() || self.primary.is_some() {
                    return self.follow(None);
                }
                self.note_holding(tenure)?;
            }
        }
        self.member.state().council.facts.is_halted = false;
        if mem::take(&mut self.holds_writes) {
            self.service.hold_writes(false);
        }
        Ok(())
    }

    /// For an office that is held.
    fn note_holding(&mut self, tenure: u64) -> Result<(), Busy> {
        let (member, store) = (&self.member, self.member.durability.store());
        let (wanted, is_noted, must_flush) = member.update(|state| {
            member.take_stock(state);
            let (council, importing) = (&state.council, state.jobs.slots(|job| job.has_begun && !job.record.is_export));
            let kept: Slots = state.strays().iter().filter(|&slot| store.keys_in_slot(slot) > 0).collect();
            let [owned, sent] =
                state.own_holding().map(|own| [&own.owned & &kept, &own.sent & &kept]).unwrap_or_default();
            let (owned, sent) = (&owned | &council.owned, &sent | &importing);
            let wanted = Holding { shard: council.shard(), term: council.charter().term, owned, sent };
            let is_noted = state.holding.as_ref() == Some(&wanted);
            (wanted, is_noted, state.must_flush)
        });
        if !is_noted && member.durability.standing() == Standing::Open {
            let mut batch = self.session.batch()?;
            let mut everything = batch.lock_everything()?;
            let flushed = if must_flush { everything.clear_all() } else { Ok(()) };
            flushed.and_then(|()| wanted.write(&mut everything)).map_err(|_| Busy)?;
            member.state().must_flush &= !must_flush;
        }
        member.update(|state| {
            member.take_stock(state);
            let installed = Some((wanted.shard, tenure));
            if (state.council.desk.office, state.council.desk.tenure) == (Office::Held, tenure)
                && state.installed != installed
            {
                (state.installed, state.council.has_changed) = (installed, true);
            }
        });
        Ok(())
    }

    /// Removes some keys that are only copies. False if there are none to remove just now.
    fn purge(&mut self) -> Result<bool, Busy> {
        let doomed = self.member.update(|state| {
            if !state.is_at_work() {
                return Slots::default();
            }
            let strays = &state.strays() - &state.jobs.slots(|_| true);
            state.doomed = &state.doomed | &(&mem::take(&mut state.council.desk.settled) & &strays);
            let (doubted, now) = (&strays - &state.doomed, self.member.now());
            if doubted != self.doubted.0 || (now >= self.doubted.1 + DOUBT_MILLIS && !doubted.is_empty()) {
                state.council.doubt(&doubted);
                self.doubted = (doubted, now);
            }
            state.doomed.clone()
        });
        self.purge.take_if(|purge| !(purge.slots() - &doomed).is_empty());
        if doomed.is_empty() {
            return Ok(false);
        }
        let purge = self.purge.get_or_insert_with(|| Purge::new(self.member.durability.store(), doomed));
        for _ in 0..PURGE_STEPS {
            match purge.step()? {
                Ok(true) => {}
                Ok(false) => {
                    self.member.update(|state| state.doomed = &state.doomed - purge.slots());
                    self.purge = None;
                    break;
                }
                Err(error) => {
                    tracing::debug!("the keys of slots that have gone cannot be removed just now: {error}");
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }
}
