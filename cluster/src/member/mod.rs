//! A server as a member of its cluster: the [`Council`], tied to the server's clients, its store and its replication.
//!
//! One lock guards it all, and nobody who has it waits for the store. Whoever changes it publishes a new chart before letting go.

mod chart;
mod clerk;
mod holding;
mod post;

use std::mem;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};

use almandine_core::UnixMillis;
use almandine_core::durable::{Done, Durability, Standing};
use almandine_core::slots::{RollCall, Slots};
use almandine_protocol::Service;
use almandine_protocol::cluster::{BusLink, Chart, Cluster, Migration, Order, Settings, SlotChange};
use almandine_protocol::replication::Address;
pub use clerk::Clerk;
use holding::Holding;
use post::Post;

use crate::council::{Council, Facts, Ledger, Letter, Office, Progress, decode};
use crate::migration::Jobs;
use crate::replication::{Clock, Node, ShardTerms};

/// Keeps a node's ledger. It returns once the old one has been replaced, on disk and whole.
pub type Drawer<'a> = &'a mut dyn FnMut(&[u8]) -> Result<(), String>;

pub struct Member {
    service: Weak<Service>,
    pub node: Arc<Node>,
    pub durability: Durability,
    began: Instant,
    state: Mutex<State>,
    post: Mutex<Post>,
    /// Tells the clerk that it may have something to do.
    stirred: Condvar,
    /// The same for the bus.
    bell: Box<dyn Fn() + Send + Sync>,
}

pub struct State {
    pub council: Council,
    pub jobs: Jobs,
    /// What the store's annex says, and the version of that.
    pub holding: Option<Holding>,
    annex_version: Option<u64>,
    /// The slots whose keys the clerk is to remove.
    pub doomed: Slots,
    /// The shard and the tenure for which the clerk has made the store a primary's.
    installed: Option<(crate::council::Id, u64)>,
    /// Whether the data is that of a shard which the node has been reset from.
    must_flush: bool,
    /// Those who wait for the ledger to be on disk, and then for the clerk.
    savers: Vec<Done>,
    saved: Vec<Done>,
    save_error: Option<(String, u64)>,
    has_news_for_clerk: bool,
    is_stopping: bool,
    pub links: Vec<BusLink>,
    /// The messages and the bytes that the bus has sent, and the same for received; and the links that it has dropped as too slow.
    pub traffic: [u64; 5],
}

impl State {
    /// Whether the node takes writes as its shard's primary, or would but for a replica that is taking over.
    pub fn is_in_office(&self) -> bool {
        let (shard, desk) = (self.council.shard(), &self.council.desk);
        matches!(desk.office, Office::Held | Office::Halted(..)) && self.installed.is_some_and(|(own, _)| own == shard)
    }

    /// Whether jobs may run.
    pub fn is_at_work(&self) -> bool {
        self.council.desk.office == Office::Held
            && self.installed == Some((self.council.shard(), self.council.desk.tenure))
    }

    /// The slots in which the keys here are only copies.
    pub fn strays(&self) -> Slots {
        let council = &self.council;
        let Some(Holding { owned, sent, .. }) = self.own_holding() else { return Slots::default() };
        let gone = &(&(owned | sent) - &council.owned) - &council.ledger.arriving.keys().copied().collect();
        if gone.is_empty() {
            return gone;
        }
        let [moved, claimed] = [true, false]
            .map(|by_job| council.atlas().slots_where(|claim| claim.shard.is_some() && claim.has_keys >= by_job));
        &gone & &(&moved | &(sent & &claimed))
    }

    fn own_holding(&self) -> Option<&Holding> {
        self.holding.as_ref().filter(|holding| holding.shard == self.council.shard())
    }

    /// The slots that a job has sent here, and that may yet be handed over.
    fn expected(&self) -> Slots {
        let sent = self.own_holding().map(|holding| &holding.sent - &self.council.owned).unwrap_or_default();
        &sent | &self.jobs.slots(|job| !job.record.is_export)
    }

    fn primary_address(&self) -> Option<Address> {
        primary_address(&self.council)
    }
}

/// `None` for a primary.
fn primary_address(council: &Council) -> Option<Address> {
    let contact = council
        .atlas()
        .nodes
        .get(&council.charter().primary)
        .map(|profile| profile.contact.clone())
        .unwrap_or_default();
    let port = contact.ports[usize::from(council.settings.replicates_by_tls)];
    (!council.is_primary()).then_some(Address { host: contact.ip, port })
}

impl Member {
    /// Becomes the cluster, and the replication, of a service that has yet to recover.
    pub fn install(
        service: &Arc<Service>,
        ledger: Option<Ledger>,
        seed: u64,
        clock: Clock,
        bell: Box<dyn Fn() + Send + Sync>,
    ) -> Arc<Self> {
        let council = Council::new(ledger, service.configuration().cluster(), seed, 1);
        let node = Node::install(service, primary_address(&council), clock);
        let (jobs, holding, annex_version, doomed, installed, must_flush) = Default::default();
        let (savers, saved, save_error, has_news_for_clerk, is_stopping, links, traffic) = Default::default();
        let state = State {
            council,
            jobs,
            holding,
            annex_version,
            doomed,
            installed,
            must_flush,
            savers,
            saved,
            save_error,
            has_news_for_clerk,
            is_stopping,
            links,
            traffic,
        };
        let member = Arc::new(Self {
            service: Arc::downgrade(service),
            durability: service.storage().1.clone(),
            began: node.now(),
            node,
            state: state.into(),
            post: Mutex::default(),
            stirred: Condvar::new(),
            bell,
        });
        service.set_cluster(Arc::clone(&member) as _);
        member.update(|_| ());
        member
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// In the council's time.
    pub fn now(&self) -> u64 {
        1 + self.node.now().saturating_duration_since(self.began).as_millis() as u64
    }

    /// Changes the state, and all that follows from it.
    pub fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let state = &mut *self.state();
        let (letters, was_unsaved) = (state.council.outbox.len(), state.council.is_unsaved);
        let result = change(state);
        if state.council.has_changed {
            if !matches!(state.council.desk.office, Office::Held | Office::Halted(..)) {
                state.installed = None;
            }
            let is_at_work = state.is_at_work();
            state.jobs.review(&mut state.council, is_at_work);
            state.doomed = if is_at_work { &state.doomed - &state.council.owned } else { Slots::default() };
            (state.council.has_changed, state.has_news_for_clerk) = (false, true);
            let (shard, has_replicas) = (state.council.shard().to_string(), !state.council.siblings.is_empty());
            self.node.set_shard(ShardTerms { shard, feeds: state.is_in_office(), has_replicas });
            self.post().set_audience(&state.council);
            self.service.upgrade().inspect(|service| service.set_chart(chart::draw(state, self.now())));
            self.stirred.notify_all();
        }
        if state.council.outbox.len() > letters || (state.council.is_unsaved && !was_unsaved) {
            (self.bell)();
        }
        result
    }

    /// Brings what the council knows of the data up to date.
    pub fn take_stock(&self, state: &mut State) {
        let (store, is_loaded) = (self.durability.store(), self.durability.standing() != Standing::Loading);
        // The annex first, so that an offset is never taken for one of a later term. While a replica's data is being replaced,
        // the two may not belong together.
        let was_adopting = self.node.is_adopting();
        let version = is_loaded.then(|| store.annex_version());
        if mem::replace(&mut state.annex_version, version) != version {
            let holding = Holding::read(store);
            state.council.has_changed |= mem::replace(&mut state.holding, holding) != state.holding;
        }
        // What has expired since a restart is no progress.
        let has_restarted = matches!(state.council.desk.office, Office::Vacant(_)) && !store.is_following();
        let offset = match has_restarted {
            true => self.durability.place().and_then(|place| Some(place.ancestors.first()?.1)),
            false => self.durability.offset(),
        };
        let is_steady = !was_adopting && !self.node.is_adopting() && state.annex_version == Some(store.annex_version());
        let progress =
            state.holding.as_ref().map(|own| (own.shard, Progress { term: own.term, offset: offset.unwrap_or(0) }));
        let facts = &mut state.council.facts;
        *facts = Facts {
            is_loaded,
            is_linked: self.node.is_linked(),
            progress: if is_steady { progress } else { facts.progress },
            ..*facts
        };
    }

    /// Does what is due. Returns how soon it should be called again.
    pub fn tick(&self) -> Duration {
        let (lease, is_urgent) = self.update(|state| {
            self.take_stock(state);
            state.council.tick(self.now());
            let council = &state.council;
            (
                (council.is_primary() && !council.siblings.is_empty()).then(|| council.timeout()),
                council.desk.is_urgent(),
            )
        });
        let lease = lease.map(|millis| UnixMillis(UnixMillis::now().0 + millis as i64));
        self.service.upgrade().inspect(|service| service.set_lease(lease));
        Duration::from_millis(if is_urgent { 2 } else { 40 })
    }

    /// Takes a message from the bus.
    pub fn receive(&self, bytes: &[u8]) {
        self.update(|state| {
            (state.traffic[2], state.traffic[3]) = (state.traffic[2] + 1, state.traffic[3] + bytes.len() as u64);
            decode(bytes).into_iter().for_each(|envelope| state.council.receive(envelope));
        });
    }

    /// Saves the ledger if it has changed, and returns the messages that may go out then.
    pub fn flush(&self, drawer: Drawer<'_>) -> Vec<(Address, Vec<u8>)> {
        const RETRY_MILLIS: u64 = 1000;
        let (mut state, now) = (self.state(), self.now());
        let may_try =
            state.save_error.as_ref().is_none_or(|(_, at)| now >= at + RETRY_MILLIS) || !state.savers.is_empty();
        let text = (may_try && mem::take(&mut state.council.is_unsaved)).then(|| state.council.ledger.to_text());
        let (letters, savers) = (mem::take(&mut state.council.outbox), mem::take(&mut state.savers));
        drop(state);
        let outcome = text.map(|text| drawer(&text));
        self.update(|state| {
            match (outcome, state.save_error.take()) {
                (Some(Err(error)), before) => {
                    before
                        .is_none()
                        .then(|| tracing::error!("this node takes no part in elections until it can: {error}"));
                    (state.save_error, state.council.is_unsaved) = (Some((error, now)), true);
                }
                (Some(Ok(())), _) => {}
                (None, before) => state.save_error = before,
            }
            match &state.save_error {
                Some((error, _)) => savers.into_iter().for_each(|done| done(Err(error))),
                None if savers.is_empty() => {}
                None => {
                    state.saved.extend(savers);
                    state.has_news_for_clerk = true;
                    self.stirred.notify_all();
                }
            }
            let (mut outgoing, is_saved) = (Vec::new(), state.save_error.is_none());
            for Letter { address, bytes, .. } in letters.into_iter().filter(|letter| is_saved || !letter.is_binding) {
                let Some(address) = address else {
                    decode(&bytes).into_iter().for_each(|envelope| state.council.receive(envelope));
                    continue;
                };
                (state.traffic[0], state.traffic[1]) = (state.traffic[0] + 1, state.traffic[1] + bytes.len() as u64);
                outgoing.push((address, bytes));
            }
            outgoing
        })
    }

    /// Has the threads end.
    pub fn stop(&self) {
        self.update(|state| {
            state.is_stopping = true;
            state.jobs.end_all("the server is stopping");
        });
        self.stirred.notify_all();
        (self.bell)();
    }

    pub fn is_stopping(&self) -> bool {
        self.state().is_stopping
    }

    /// Sleeps until the clerk may have something to do.
    pub fn await_work(&self, longest: Duration) {
        let is_idle = |state: &mut State| !mem::take(&mut state.has_news_for_clerk) && !state.is_stopping;
        drop(self.stirred.wait_timeout_while(self.state(), longest, is_idle));
    }

    /// A job has its slots to itself, and old copies must go before keys arrive one by one.
    fn check_free(&self, state: &State, order: &Order) -> Result<(), String> {
        let (slots, comes_here) = match order {
            Order::AddSlots(slots) | Order::DropSlots(slots) => (slots.clone(), false),
            Order::SetSlot(slot, SlotChange::Arrives(_)) => (Slots::from_iter([*slot]), true),
            Order::SetSlot(slot, _) => (Slots::from_iter([*slot]), false),
            Order::Replicate(_) | Order::Reset(_) if state.council.is_primary() && !state.expected().is_empty() => {
                return Err("TRYAGAIN a job may yet hand slots over to this node".into());
            }
            _ => return Ok(()),
        };
        if let Some(slot) = (&slots & &(&state.jobs.slots(|_| true) | &state.council.frozen())).iter().next() {
            return Err(format!("ERR Slot {slot} is being migrated by a job"));
        }
        let has_copies = |slot: &u16| comes_here && self.durability.store().keys_in_slot(*slot) > 0;
        let stray = (&slots & &state.strays()).iter().find(has_copies);
        let stray = stray.or_else(|| (&slots & &state.doomed).iter().next());
        stray.map_or(Ok(()), |slot| {
            Err(format!("TRYAGAIN the old copies of the keys in slot {slot} have yet to be removed"))
        })
    }
}

impl Cluster for Member {
    fn configure(&self, settings: Settings) {
        self.update(|state| state.council.configure(settings));
    }

    fn obey(&self, order: Order, saved: Done) -> Result<String, String> {
        let store = self.durability.store();
        self.update(|state| {
            self.check_free(state, &order)?;
            let strays = state.strays();
            let has_keys = |slot: Option<u16>| match slot {
                // What the roll lacks has expired.
                Some(slot) => !matches!(store.call_roll(slot, 1), RollCall::Names(names) if names.is_empty()),
                None => store.key_count() > strays.iter().map(|slot| store.keys_in_slot(slot)).sum(),
            };
            let (is_reset, is_at_work) = (matches!(order, Order::Reset(_)), state.is_at_work());
            let status = match order {
                Order::Migrate(jobs, patience) => {
                    state.jobs.begin(&mut state.council, is_at_work, jobs, patience).map(|()| "OK".into())
                }
                Order::CancelMigrations => state.jobs.cancel(&mut state.council).map(|()| "OK".into()),
                order => state.council.obey(order, &has_keys),
            }?;
            state.must_flush |= is_reset && store.key_count() > 0;
            state.savers.push(saved);
            (self.bell)();
            Ok(status)
        })
    }

    fn chart(&self) -> Chart {
        let state = &mut *self.state();
        self.take_stock(state);
        chart::draw(state, self.now())
    }

    fn migrations(&self) -> Vec<Migration> {
        let state = self.state();
        state.jobs.records(state.council.settings.kept_migrations)
    }

    fn links(&self) -> Vec<BusLink> {
        self.state().links.clone()
    }

    fn figures(&self) -> Vec<(&'static str, u64)> {
        let names = [
            "cluster_stats_messages_sent",
            "cluster_stats_bytes_sent",
            "cluster_stats_messages_received",
            "cluster_stats_bytes_received",
            "total_cluster_links_buffer_limit_exceeded",
        ];
        names.into_iter().zip(self.state().traffic).collect()
    }

    fn publish(&self, is_for_shard: bool, channel: &[u8], message: &[u8]) -> bool {
        self.post_message(is_for_shard, channel, message)
    }
}
