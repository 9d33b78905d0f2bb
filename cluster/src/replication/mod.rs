//! Primaries and replicas.
//!
//! A [`Node`] is one server's part: what its commands ask for, and what it knows of the others. The [`Steward`] carries out its
//! changes of role, one at a time. A primary feeds each replica through an outlet, on that client's own session. A replica has
//! one [`Link`], which is the only writer of its store.

mod dump;
mod figures;
mod link;
mod outlet;
mod redis;
mod roster;
mod steward;
mod wire;

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, Weak};
use std::task::Waker;
use std::time::{Duration, Instant};

use almandine_core::durable::{Done, Durability, Place, Retention};
use almandine_protocol::Service;
use almandine_protocol::replication::{Address, Handover, Outlet, Petition, Posture, Replication, Role, Settings};
pub use link::{Break, Link, Next};
use outlet::Feed;
use roster::Roster;
pub use steward::{Links, Steward};

/// REPLICAOF does not wait inside MULTI, so a client could ask faster than the steward follows.
const MOST_ORDERS: usize = 1024;

/// The answer to a primary whose writes this server does not all have.
const NO_HEIR: &str = "ERR PSYNC FAILOVER replid must match my replid.";

/// Tells the time.
pub type Clock = Box<dyn Fn() -> Instant + Send + Sync>;

pub struct Node {
    own: Weak<Self>,
    service: Weak<Service>,
    durability: Durability,
    clock: Clock,
    /// By which a primary knows this replica again.
    identity: u64,
    /// Each thread that makes an RDB file has a clone.
    dumps: Arc<()>,
    state: Mutex<State>,
    /// Tells the steward that it has something to do.
    stirred: Condvar,
}

struct State {
    /// Its primary is the one that was last asked for.
    settings: Settings,
    orders: VecDeque<Order>,
    /// While this server is a replica.
    upstream: Option<Upstream>,
    failover: Option<Failover>,
    roster: Roster,
    /// Whether the keeper has been asked to replace the data, and has yet to. No role changes meanwhile.
    is_adopting: bool,
    /// Nor until the log is in force again after that, or a primary would take writes that a crash loses.
    awaits_log: bool,
    is_stopping: bool,
    /// As [`Replication::syncs`].
    syncs: [u64; 3],
    shard: Option<ShardTerms>,
}

/// What a cluster asks of a node's replication.
pub struct ShardTerms {
    /// The id of its shard. A replica of another gets nothing here, so it never loses its data to a new node at an old address.
    pub shard: String,
    /// Whether it is in office. Until then a replica may have what it has lost.
    pub feeds: bool,
    /// While it has, the stream goes on, so that its offsets can be compared with theirs.
    pub has_replicas: bool,
}

enum Order {
    Follow(Option<Address>, Done),
    /// Ends a failover, with this server the primary again.
    Abort,
}

/// How far a replica's link has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stage {
    Down,
    Greeting,
    Loading,
    Up,
}

/// A replica's primary.
struct Upstream {
    address: Address,
    stage: Stage,
    heard_at: Option<Instant>,
    /// When the link last ceased to be up.
    down_since: Option<Instant>,
    /// Why the link is down, and whether it stays so.
    error: Option<Break>,
    /// In a Redis primary's own count.
    foreign_offset: Option<u64>,
    loaded_bytes: u64,
}

impl Upstream {
    fn new(address: Address) -> Self {
        let (heard_at, down_since, error, foreign_offset, loaded_bytes) = Default::default();
        Self { address, stage: Stage::Down, heard_at, down_since, error, foreign_offset, loaded_bytes }
    }
}

struct Failover {
    /// How often the target has been asked. Until it has, giving up is safe.
    offers: u32,
    handover: Handover,
    deadline: Option<Instant>,
    phase: FailoverPhase,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum FailoverPhase {
    Asked,
    /// Writes wait, until a replica has come to this offset.
    CatchingUp(u64),
    /// This server is the target's replica, and asks it to take over.
    Yielding,
    /// The target has agreed, or has refused.
    Answered(bool),
}

impl Node {
    /// Becomes the replication of a service that has yet to recover. It follows `primary`, or else the one in the settings.
    pub fn install(service: &Arc<Service>, primary: Option<Address>, clock: Clock) -> Arc<Self> {
        let ((store, durability), mut settings) = (service.storage(), service.configuration().replication());
        settings.primary = primary.or(settings.primary);
        let mut orders = VecDeque::new();
        if let Some(primary) = &settings.primary {
            store.begin_following();
            orders.push_back(Order::Follow(Some(primary.clone()), Box::new(|_| ())));
        }
        let (failover, roster, is_adopting, awaits_log, is_stopping, syncs, shard) = Default::default();
        let upstream = settings.primary.clone().map(Upstream::new);
        let state = State {
            settings: settings.clone(),
            orders,
            upstream,
            failover,
            roster,
            is_adopting,
            awaits_log,
            is_stopping,
            syncs,
            shard,
        };
        let node = Arc::new_cyclic(|own| Self {
            own: own.clone(),
            service: Arc::downgrade(service),
            durability: durability.clone(),
            clock,
            identity: fastrand::u64(..),
            dumps: Arc::default(),
            state: state.into(),
            stirred: Condvar::new(),
        });
        node.configure(settings);
        service.set_replication(Arc::clone(&node) as _);
        node
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn now(&self) -> Instant {
        (self.clock)()
    }

    pub fn timeout(&self) -> Duration {
        self.state().settings.timeout
    }

    pub fn set_shard(&self, terms: ShardTerms) {
        self.state().shard = Some(terms);
    }

    /// Whether it is a replica whose link is up.
    pub fn is_linked(&self) -> bool {
        self.state().upstream.as_ref().is_some_and(|upstream| upstream.stage == Stage::Up)
    }

    pub fn is_adopting(&self) -> bool {
        self.state().is_adopting
    }

    fn share(&self) -> Arc<Self> {
        self.own.upgrade().expect("it is in use")
    }

    /// Changes the state, and all that follows from it for clients.
    fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let (mut state, now) = (self.state(), self.now());
        let result = change(&mut state);
        let State { settings, upstream, roster, failover, orders, .. } = &*state;
        let has_minimum = upstream.is_none() && settings.least_replicas > 0 && !settings.longest_lag.is_zero();
        let posture = Posture {
            // Until a failover is over, writes wait, and this server may yet take them.
            primary: upstream.as_ref().filter(|_| failover.is_none()).map(|upstream| upstream.address.clone()),
            is_stale: !settings.serves_stale_data
                && settings.primary.is_some()
                && upstream.as_ref().is_none_or(|up| up.stage != Stage::Up),
            lacks_replicas: has_minimum && roster.count_good(now, settings.longest_lag) < settings.least_replicas,
        };
        self.service.upgrade().inspect(|service| service.set_posture(posture));
        if failover.is_some() || !orders.is_empty() {
            self.stirred.notify_all();
        }
        result
    }

    /// Has the steward end.
    pub fn stop(&self) {
        self.state().is_stopping = true;
        self.stirred.notify_all();
    }

    /// Sleeps until the steward may have something to do. False once it is to end.
    pub fn await_work(&self) -> bool {
        let state = self.state();
        let pause = match &*state {
            State { is_stopping: true, .. } => return false,
            State { orders, failover, .. } if !orders.is_empty() || failover.is_some() => Duration::from_millis(1),
            _ => steward::TICK,
        };
        !self.stirred.wait_timeout(state, pause).unwrap_or_else(PoisonError::into_inner).0.is_stopping
    }

    /// A replica passes on only what it has from its primary just now.
    fn check_source(state: &State) -> Result<(), &'static str> {
        match (&state.upstream, &state.failover) {
            (_, Some(_)) => Err("NOMASTERLINK Can't SYNC while failing over"),
            (upstream, _)
                if state.settings.primary.is_some()
                    && upstream.as_ref().is_none_or(|upstream| upstream.stage != Stage::Up) =>
            {
                Err("NOMASTERLINK Can't SYNC while not connected with my master")
            }
            _ => Ok(()),
        }
    }

    /// Records that `primary` is the one to follow from now on.
    fn wish(&self, state: &mut State, primary: Option<Address>) {
        self.service.upgrade().inspect(|service| service.configuration().note_primary(primary.as_ref()));
        state.settings.primary = primary;
    }
}

impl Replication for Node {
    fn configure(&self, settings: Settings) {
        let lag_bytes = if settings.lag_bytes == 0 { u64::MAX } else { settings.lag_bytes };
        self.durability.retain(Retention { kept_bytes: settings.backlog_bytes, lag_bytes });
        self.update(|state| state.settings = Settings { primary: state.settings.primary.take(), ..settings });
    }

    fn follow(&self, primary: Option<Address>, done: Done) -> Result<bool, &'static str> {
        self.update(|state| {
            if state.failover.is_some() {
                return Err("ERR REPLICAOF not allowed while failing over.");
            }
            let has_given_up = matches!(state.upstream, Some(Upstream { error: Some(Break::Fatal(_)), .. }));
            if primary.is_some() && primary == state.settings.primary && !has_given_up {
                return Ok(false);
            }
            if state.orders.len() >= MOST_ORDERS {
                return Err("ERR so many changes of role have yet to take effect. Try again");
            }
            self.wish(state, primary.clone());
            state.orders.push_back(Order::Follow(primary, done));
            Ok(true)
        })
    }

    fn hand_over(&self, handover: Option<Handover>) -> Result<(), &'static str> {
        self.update(|state| {
            let Some(handover) = handover else {
                state.failover.as_ref().ok_or("ERR No failover in progress.")?;
                if state.orders.is_empty() {
                    state.orders.push_back(Order::Abort);
                }
                return Ok(());
            };
            let target = handover.target.as_ref().map(|target| state.roster.find(target));
            Err(match target {
                _ if state.failover.is_some() => "ERR FAILOVER already in progress.",
                _ if state.settings.primary.is_some() || state.upstream.is_some() => {
                    "ERR FAILOVER is not valid when server is a replica."
                }
                _ if state.roster.is_empty() => "ERR FAILOVER requires connected replicas.",
                _ if handover.is_forced && (handover.timeout.is_none() || target.is_none()) => {
                    "ERR FAILOVER with force option requires both a timeout and target HOST and IP."
                }
                Some(None) => "ERR FAILOVER target HOST and PORT is not a replica.",
                Some(Some(member)) if member.offset.is_none() => "ERR FAILOVER target replica is not online.",
                _ => {
                    let deadline = handover.timeout.and_then(|timeout| self.now().checked_add(timeout));
                    state.failover = Some(Failover { offers: 0, handover, deadline, phase: FailoverPhase::Asked });
                    return Ok(());
                }
            })
        })
    }

    fn attach(&self, petition: Petition) -> Result<Box<dyn Outlet>, &'static str> {
        match (&self.state().shard, &petition.shard) {
            (Some(_), _) if petition.hands_over => return Err("ERR FAILOVER not allowed in cluster mode."),
            (own, Some(wanted)) if own.as_ref().is_none_or(|own| own.shard != *wanted || !own.feeds) => {
                return Err("NOMASTERLINK Can't SYNC while not in office as that shard's primary");
            }
            _ => {}
        }
        if !petition.hands_over {
            Self::check_source(&self.state())?;
            return Ok(Box::new(Feed::new(self.share(), petition, None)));
        }
        // This server has another history already if it has taken over, and the answer was lost.
        let has_come_to =
            |(own, (id, offset)): (Place, _)| own.has_passed(id, if petition.is_forced { 0 } else { offset });
        let is_ours = self.durability.place().zip(petition.place).is_some_and(has_come_to);
        if !is_ours {
            return Err(NO_HEIR);
        }
        let (promoted, promotion) = futures::channel::oneshot::channel();
        self.follow(None, Box::new(|_| _ = promoted.send(())))?;
        Ok(Box::new(Feed::new(self.share(), petition, Some(promotion))))
    }

    fn dump(&self) -> Result<Box<dyn Outlet>, &'static str> {
        Self::check_source(&self.state())?;
        Ok(Box::new(dump::Dump::start(self.share())?))
    }

    fn count_confirmed(&self, offset: u64, is_on_disk: bool, waker: Option<&Waker>) -> usize {
        waker.inspect(|_| self.durability.hurry());
        self.state().roster.count_confirmed(offset, is_on_disk, waker)
    }

    fn role(&self) -> Role {
        figures::role(&self.state(), &self.durability)
    }

    fn figures(&self) -> Vec<(String, String)> {
        figures::all(&self.state(), &self.durability, self.now())
    }

    fn syncs(&self) -> [u64; 3] {
        self.state().syncs
    }
}
