//! What the protocol needs from the settings, which the program around it owns.

use almandine_core::durable::Policy;
use almandine_core::{Cap, Eviction, Order};

use crate::EventClasses;

/// The values of `maxmemory-policy`.
pub const EVICTION_NAMES: &[(&str, Eviction)] = &[
    ("volatile-lru", Eviction::Expiring(Order::LeastRecent)),
    ("volatile-lfu", Eviction::Expiring(Order::LeastFrequent)),
    ("volatile-random", Eviction::Expiring(Order::Random)),
    ("volatile-ttl", Eviction::Expiring(Order::SoonestExpiry)),
    ("allkeys-lru", Eviction::AnyKey(Order::LeastRecent)),
    ("allkeys-lfu", Eviction::AnyKey(Order::LeastFrequent)),
    ("allkeys-random", Eviction::AnyKey(Order::Random)),
    ("noeviction", Eviction::Never),
];

/// The settings behind CONFIG GET and CONFIG SET.
pub trait Configuration: Send + Sync + 'static {
    /// Every setting's lower-case name, and its value as Redis would print it.
    fn entries(&self) -> Vec<(String, String)>;

    /// Applies all of `changes`, or none. Names come as the client wrote them.
    fn change(&self, changes: &[(String, String)]) -> Result<(), ChangeError>;

    /// The limits in force. They are read at start-up and after each change.
    fn limits(&self) -> Limits;

    /// What is to be kept on disk. It is read after each change.
    fn policy(&self) -> Policy;
}

/// Why [`Configuration::change`] changed nothing.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum ChangeError {
    /// No setting has this name.
    Unknown {
        /// The name that was given.
        name: String,
    },
    /// The setting exists, but this change to it is not possible.
    Refused {
        /// The setting's name.
        name: String,
        /// What is wrong, in Redis's words where it has them.
        reason: String,
    },
}

/// What clients may ask of the server.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// `proto-max-bulk-len`: the longest argument, and the longest string that a command may build.
    pub max_bulk_bytes: usize,
    /// `client-query-buffer-limit`: the most bytes received and not yet run.
    pub query_buffer_bytes: usize,
    /// `client-output-buffer-limit normal`.
    pub output: OutputLimit,
    /// `client-output-buffer-limit pubsub`.
    pub subscriber_output: OutputLimit,
    /// `maxclients`: the most connections at one time.
    pub max_clients: usize,
    /// `maxmemory` and `maxmemory-policy`.
    pub cap: Cap,
    /// `notify-keyspace-events`.
    pub keyspace_events: EventClasses,
    /// `tracking-table-max-keys`. 0 is no limit.
    pub tracked_keys: usize,
    /// `busy-reply-threshold`. 0 is never.
    pub busy_millis: u64,
    /// `lua-script-memory-limit`.
    pub script_bytes: usize,
    /// `enable-module-command`.
    pub module_command: Permission,
}

/// A client is dropped above `hard_bytes` unsent, or after `soft_seconds` above `soft_bytes`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct OutputLimit {
    /// 0 is no limit.
    pub hard_bytes: usize,
    /// 0 is no limit.
    pub soft_bytes: usize,
    /// How long a client may stay above `soft_bytes`.
    pub soft_seconds: u64,
}

/// Who may use a dangerous command.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Permission {
    /// Nobody.
    #[default]
    No,
    /// Clients on loopback or a Unix socket.
    Local,
    /// Everybody.
    Yes,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_bulk_bytes: 512 << 20,
            query_buffer_bytes: 1 << 30,
            output: OutputLimit { hard_bytes: 2 << 30, soft_bytes: 0, soft_seconds: 0 },
            subscriber_output: OutputLimit { hard_bytes: 32 << 20, soft_bytes: 8 << 20, soft_seconds: 60 },
            max_clients: 10_000,
            cap: Cap::default(),
            keyspace_events: EventClasses::empty(),
            tracked_keys: 1_000_000,
            busy_millis: 5000,
            script_bytes: 256 << 20,
            module_command: Permission::No,
        }
    }
}
