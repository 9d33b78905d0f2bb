//! What a service needs of whoever makes it a part of a cluster, and offers to it.

mod chart;
mod routes;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::task::Wake;
use std::time::Duration;

use almandine_core::durable::Done;
use almandine_core::slots::Slots;
use almandine_core::{KeyHash, UnixMillis};
pub use chart::{Chart, Health, Node, Preference};
pub(crate) use routes::{CROSS_SLOT, DOWN, Intent, Passage, Route, Routes};

use crate::Service;
use crate::hub::lock;
use crate::replication::Address;

/// The bus is so far above the clients' port, unless it is told otherwise.
pub const BUS_OFFSET: u16 = 10_000;

/// The settings of a node.
#[derive(Clone, PartialEq, Eq)]
pub struct Settings {
    /// `cluster-node-timeout`.
    pub timeout: Duration,
    /// `cluster-manual-failover-timeout`.
    pub handover_timeout: Duration,
    /// `cluster-announce-ip`. Empty leaves it to be found out.
    pub ip: String,
    /// `cluster-announce-hostname`.
    pub hostname: String,
    /// `cluster-announce-human-nodename`.
    pub name: String,
    /// Where others are to connect: without TLS, with it, and to the bus. 0 is nowhere.
    pub ports: [u16; 3],
    /// `tls-replication`.
    pub replicates_by_tls: bool,
    /// What other nodes must know. Empty is nothing.
    pub secret: String,
    /// `protected-mode`.
    pub is_protected: bool,
    /// `cluster-replica-no-failover`.
    pub never_takes_over: bool,
    /// `cluster-replica-validity-factor`.
    pub validity_factor: u32,
    /// `cluster-require-full-coverage`.
    pub needs_all_slots: bool,
    /// `cluster-link-sendbuf-limit`.
    pub link_bytes: usize,
    /// `cluster-slot-migration-log-max-len`.
    pub kept_migrations: usize,
    /// What goes for clients.
    pub preference: Preference,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(15),
            handover_timeout: Duration::from_secs(5),
            ip: String::new(),
            hostname: String::new(),
            name: String::new(),
            ports: [0; 3],
            replicates_by_tls: false,
            secret: String::new(),
            is_protected: true,
            never_takes_over: false,
            validity_factor: 10,
            needs_all_slots: true,
            link_bytes: 0,
            kept_migrations: 1000,
            preference: Preference::default(),
        }
    }
}

/// What an operator asks of a node. Others are named by their ids, as text.
pub enum Order {
    /// ADDSLOTS.
    AddSlots(Slots),
    /// DELSLOTS.
    DropSlots(Slots),
    /// FLUSHSLOTS.
    DropOwnSlots,
    /// SETSLOT.
    SetSlot(u16, SlotChange),
    /// BUMPEPOCH.
    BumpEpoch,
    /// SET-CONFIG-EPOCH.
    SetEpoch(u64),
    /// MEET, with the address of a bus.
    Meet(SocketAddr),
    /// FORGET.
    Forget(String),
    /// REPLICATE.
    Replicate(String),
    /// FAILOVER.
    TakeOver(Manner),
    /// RESET, and whether it is HARD.
    Reset(bool),
    /// SAVECONFIG.
    Save,
    /// Jobs that move slots as blocks, and how long the other side of each may be silent.
    Migrate(Vec<(Slots, Destination)>, Option<Duration>),
    /// CANCELSLOTMIGRATIONS.
    CancelMigrations,
}

/// What SETSLOT does.
pub enum SlotChange {
    /// MIGRATING.
    Leaves(String),
    /// IMPORTING.
    Arrives(String),
    /// STABLE.
    Rests,
    /// NODE.
    Belongs(String),
}

/// How a replica takes over.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Manner {
    /// Once it has every write.
    Orderly,
    /// FORCE: without its primary.
    Forced,
    /// TAKEOVER: without a vote.
    Alone,
}

/// Where slots are to go.
pub enum Destination {
    /// To the node with this id.
    Named(String),
    /// To the one that takes clients there.
    At(Address),
}

/// A job that moves slots, or has.
#[derive(Clone)]
pub struct Migration {
    /// The same on both sides.
    pub name: String,
    /// Whether the slots leave this node.
    pub is_export: bool,
    /// Those that move.
    pub slots: Slots,
    /// The ids of the source and of the target.
    pub ends: [String; 2],
    /// When it began, last changed its state, and last heard from the other side.
    pub times: [UnixMillis; 3],
    /// In the end `success`, `failed` or `cancelled`.
    pub state: &'static str,
    /// Whether it is in one of those.
    pub is_over: bool,
    /// Why it has not succeeded.
    pub message: String,
    /// About how many keys have been sent, and how many are to be.
    pub keys: [u64; 2],
}

/// A connection of the bus.
#[derive(Clone)]
pub struct BusLink {
    /// The id of the node at its other end.
    pub node: String,
    /// Whether this node has made it.
    pub is_outgoing: bool,
    /// When it was made.
    pub created: UnixMillis,
    /// What waits to be sent, and the memory for that.
    pub unsent_bytes: [usize; 2],
}

/// None of these blocks.
pub trait Cluster: Send + Sync + 'static {
    /// Takes in the settings.
    fn configure(&self, settings: Settings);

    /// Returns a status, and calls `saved` once what it has done is on disk. An error is a whole reply, and drops `saved`.
    fn obey(&self, order: Order, saved: Done) -> Result<String, String>;

    /// With the figures of this moment.
    fn chart(&self) -> Chart;

    /// The latest first.
    fn migrations(&self) -> Vec<Migration>;

    /// The connections that have proved themselves.
    fn links(&self) -> Vec<BusLink>;

    /// What CLUSTER INFO says of the bus.
    fn figures(&self) -> Vec<(&'static str, u64)>;

    /// Sends a message to all other nodes, or to those of this shard. False if too many wait already.
    fn publish(&self, is_for_shard: bool, channel: &[u8], message: &[u8]) -> bool;
}

/// A service's part in its cluster.
pub(crate) struct Membership {
    pub cluster: Arc<dyn Cluster>,
    routes: Mutex<Arc<Routes>>,
    /// Raised under that lock. A worker reads it inside its batch, so a drain orders a change before all later commands.
    version: AtomicU64,
    /// After this time, another node may have taken over without this one having run since.
    lease: AtomicI64,
    /// The keys that a MIGRATE is moving, and how many do. Changed while the key is locked, or when it is given up.
    pub departing: Mutex<HashMap<KeyHash, usize>>,
}

impl Membership {
    #[inline]
    pub fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    pub fn routes(&self) -> (Arc<Routes>, u64) {
        let routes = lock(&self.routes);
        (Arc::clone(&routes), self.version())
    }

    #[inline]
    pub fn has_lapsed(&self, now: UnixMillis) -> bool {
        now.0 > self.lease.load(Ordering::Relaxed)
    }
}

impl Service {
    /// Only the first counts. It is to be called before the store recovers, and before any client comes.
    pub fn set_cluster(&self, cluster: Arc<dyn Cluster>) {
        self.store.count_slots();
        self.membership.get_or_init(|| Membership {
            routes: Mutex::new(Arc::new(Routes::new(cluster.chart()))),
            cluster,
            version: AtomicU64::new(1),
            lease: AtomicI64::new(i64::MAX),
            departing: Mutex::default(),
        });
    }

    /// Every command that begins after the store has next been drained goes by it.
    pub fn set_chart(&self, chart: Chart) {
        let Some(membership) = self.membership.get() else { return };
        let (next, mut routes) = (Arc::new(Routes::new(chart)), lock(&membership.routes));
        let concerns_waiters = next.serves_less_than(&routes);
        *routes = next;
        membership.version.fetch_add(1, Ordering::Release);
        drop(routes);
        if concerns_waiters {
            let clients = self.clients.all().into_iter();
            clients
                .filter(|client| client.profile().waiter.is_some() || client.inbox().is_subscribed)
                .for_each(Wake::wake);
        }
    }

    /// Has the cluster count as down from then on, unless this is called again.
    pub fn set_lease(&self, until: Option<UnixMillis>) {
        let until = until.map_or(i64::MAX, |until| until.0);
        self.membership.get().inspect(|membership| membership.lease.store(until, Ordering::Relaxed));
    }

    /// Tells the subscribers here of what has been published on another node.
    pub fn pass_on(&self, is_for_shard: bool, channel: &[u8], message: &[u8]) {
        let topics = &self.hub.topics;
        if is_for_shard {
            topics.publish_to_shard(channel, message)
        } else {
            topics.publish(channel, message)
        };
    }

    #[inline]
    pub(crate) fn is_clustered(&self) -> bool {
        self.membership.get().is_some()
    }

    /// As INFO and HELLO name it.
    pub(crate) fn mode(&self) -> &'static str {
        if self.is_clustered() { "cluster" } else { "standalone" }
    }
}
