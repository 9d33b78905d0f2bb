//! What a service needs of whoever replicates it, and offers to it.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::task::Waker;
use std::time::Duration;

use almandine_core::Store;
use almandine_core::durable::{Aside, Done, Durability, HistoryId};
use bytes::Bytes;

use crate::Service;
use crate::dispatch::Answer;
use crate::hub::lock;

/// What a replica names in `REPLCONF capa` to ask for Almandine's own stream.
pub const CAPABILITY: &str = "almandine-1";

/// Comes before a replica's identity, as one more capability, which Redis passes over.
pub const IDENTITY: &str = "almandine-id-";

/// The same for the shard of a replica in a cluster.
pub const SHARD: &str = "almandine-shard-";

/// The sorts of messages that are passed on.
pub(crate) const TO_CHANNEL: u8 = 0;
pub(crate) const TO_SHARD: u8 = 1;

/// Where a server listens.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Address {
    /// A name or an IP address.
    pub host: String,
    /// Its TCP port.
    pub port: u16,
}

impl Address {
    /// Whether the text could be a host, and can stand in INFO and in a file of settings.
    pub fn is_fit_host(host: &[u8]) -> bool {
        (1..=255).contains(&host.len())
            && host.iter().all(|byte| byte.is_ascii_alphanumeric() || b".-_:%".contains(byte))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

/// The settings of replication.
#[derive(Clone, PartialEq, Eq)]
pub struct Settings {
    /// `replicaof`.
    pub primary: Option<Address>,
    /// `masteruser`. Empty is the default user.
    pub user: String,
    /// `masterauth`. Empty is none.
    pub password: String,
    /// `replica-announce-ip`. Empty leaves it to the primary.
    pub announced_host: String,
    /// `replica-announce-port`, or else the port that others are to use.
    pub announced_port: u16,
    /// `replica-priority`.
    pub priority: u32,
    /// `replica-announced`.
    pub is_announced: bool,
    /// `replica-serve-stale-data`.
    pub serves_stale_data: bool,
    /// `min-replicas-to-write`.
    pub least_replicas: usize,
    /// `min-replicas-max-lag`.
    pub longest_lag: Duration,
    /// `repl-timeout`.
    pub timeout: Duration,
    /// `repl-ping-replica-period`.
    pub ping_period: Duration,
    /// `repl-backlog-size`.
    pub backlog_bytes: u64,
    /// `repl-backlog-ttl`. Zero is for ever.
    pub backlog_life: Duration,
    /// The hard limit of `client-output-buffer-limit replica`. 0 is none.
    pub lag_bytes: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            primary: None,
            user: String::new(),
            password: String::new(),
            announced_host: String::new(),
            announced_port: 0,
            priority: 100,
            is_announced: true,
            serves_stale_data: true,
            least_replicas: 0,
            longest_lag: Duration::from_secs(10),
            timeout: Duration::from_secs(60),
            ping_period: Duration::from_secs(10),
            backlog_bytes: 10 << 20,
            backlog_life: Duration::from_secs(3600),
            lag_bytes: 256 << 20,
        }
    }
}

/// What FAILOVER asks for.
#[derive(Debug, Clone, Default)]
pub struct Handover {
    /// With none, the first replica to catch up.
    pub target: Option<Address>,
    /// How long writes may wait for that.
    pub timeout: Option<Duration>,
    /// Whether the target takes over all the same once the time is up.
    pub is_forced: bool,
}

/// What a replica has said of itself, and asks for.
pub struct Petition {
    /// Where it says that it listens.
    pub address: Address,
    /// How far it has come, if it knows.
    pub place: Option<(HistoryId, u64)>,
    /// Whether it has been the primary, and this server is to take over.
    pub hands_over: bool,
    /// Whether that is to happen though this server lacks some of its writes.
    pub is_forced: bool,
    /// The same on each of its connections, and no other replica's.
    pub identity: Option<u64>,
    /// In a cluster, the shard whose data it wants.
    pub shard: Option<String>,
}

/// What an [`Outlet`] has for its connection.
pub enum Flow {
    /// Bytes to send.
    Bytes(Bytes),
    /// Nothing, until the waker is woken or there is room.
    Pending,
    /// The connection is to close once all is sent.
    Done,
    /// It is to close now.
    Broken,
}

/// What goes out over a replica's connection.
pub trait Outlet {
    /// It gives no bytes unless the connection `has_room`.
    fn poll(&mut self, waker: &Waker, has_room: bool) -> Flow;

    /// The replica lives, and has got so far in memory and on disk.
    fn confirm(&mut self, _offset: Option<u64>, _synced: Option<u64>) {}
}

/// A server's part, as ROLE gives it.
pub enum Role {
    /// With its offset, and its replicas with theirs.
    Primary(u64, Vec<(Address, u64)>),
    /// With its primary, the state of its link in Redis's words, and its offset if the link is up.
    Replica(Address, &'static str, Option<u64>),
}

/// None of these blocks. An error is a whole reply.
pub trait Replication: Send + Sync + 'static {
    /// Takes in the settings, but for the primary.
    fn configure(&self, settings: Settings);

    /// REPLICAOF. False if it follows that one already, and then `done` is dropped.
    fn follow(&self, primary: Option<Address>, done: Done) -> Result<bool, &'static str>;

    /// FAILOVER, or with `None` its ABORT.
    fn hand_over(&self, handover: Option<Handover>) -> Result<(), &'static str>;

    /// PSYNC.
    fn attach(&self, petition: Petition) -> Result<Box<dyn Outlet>, &'static str>;

    /// SYNC: the data as an RDB file, and nothing after it.
    fn dump(&self) -> Result<Box<dyn Outlet>, &'static str>;

    /// How many replicas have the stream up to `offset`, in memory or on disk. `waker` is woken when that may have changed.
    fn count_confirmed(&self, offset: u64, is_on_disk: bool, waker: Option<&Waker>) -> usize;

    /// ROLE.
    fn role(&self) -> Role;

    /// The fields of INFO's section.
    fn figures(&self) -> Vec<(String, String)>;

    /// How many syncs have been full, have been partial, and have been full though a partial one was asked for.
    fn syncs(&self) -> [u64; 3];
}

/// What replication means for the clients' commands.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Posture {
    /// Where writes are to go instead.
    pub primary: Option<Address>,
    /// Whether reads are refused, since the link is down.
    pub is_stale: bool,
    /// Whether writes are refused for want of replicas.
    pub lacks_replicas: bool,
}

#[derive(Default)]
pub(crate) struct Stance {
    posture: Mutex<Posture>,
    /// Whether that is any but the default. Changed under the lock.
    is_special: AtomicBool,
}

impl Stance {
    #[inline]
    pub fn is_special(&self) -> bool {
        self.is_special.load(Ordering::Relaxed)
    }
}

impl Service {
    /// Only the first counts. It is to be called before any client comes.
    pub fn set_replication(&self, replication: Arc<dyn Replication>) {
        self.replication.get_or_init(|| replication);
    }

    /// The store, and its tie to its folder.
    pub fn storage(&self) -> (&Store, &Durability) {
        (&self.store, &self.durability)
    }

    /// The settings.
    pub fn configuration(&self) -> &dyn crate::Configuration {
        self.host.configuration()
    }

    /// Each worker has it before its next request.
    pub fn set_posture(&self, posture: Posture) {
        let mut current = lock(&self.stance.posture);
        if *current != posture {
            self.stance.is_special.store(posture != Posture::default(), Ordering::Relaxed);
            *current = posture;
            self.forget_names();
        }
    }

    pub(crate) fn posture(&self) -> Posture {
        lock(&self.stance.posture).clone()
    }

    /// Has commands that may write wait, or no longer. It returns once none is running.
    pub fn hold_writes(&self, is_on: bool) {
        self.pause.hold(is_on);
        if is_on { self.store.drain() } else { self.clients.wake_all() }
    }

    /// Ends every client's wait with an error, since the server has become a replica.
    pub fn unblock_all(&self) {
        self.clients.all().iter().for_each(|client| _ = client.unblock(&self.store, Answer::Demoted));
    }

    /// Tells the clients of what has come from the primary.
    pub fn take_note(&self, aside: Aside<'_>) {
        match aside {
            Aside::Message { sort: TO_SHARD, channel, message } => {
                _ = self.hub.topics.publish_to_shard(channel, message)
            }
            Aside::Message { channel, message, .. } => _ = self.hub.topics.publish(channel, message),
            Aside::Sweep => self.hub.tracking.invalidate_all(),
        }
    }
}
