//! What the protocol needs from the settings, which the program around it owns.

use std::path::PathBuf;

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

    /// Whether only the clients that `enable-protected-configs` allows may change this setting, named in any case.
    fn is_protected(&self, _name: &str) -> bool {
        false
    }

    /// The limits in force. They are read at start-up and after each change.
    fn limits(&self) -> Limits;

    /// What is to be kept on disk. It is read after each change.
    fn policy(&self) -> Policy;

    /// Who may connect. It is read at start-up and after each change.
    fn access(&self) -> AccessSettings {
        AccessSettings::default()
    }

    /// What is to be recorded of commands. It is read at start-up and after each change.
    fn monitoring(&self) -> Monitoring {
        Monitoring::default()
    }

    /// It is read at start-up and after each change.
    #[doc(hidden)]
    fn replication(&self) -> crate::replication::Settings {
        crate::replication::Settings::default()
    }

    /// In a cluster, it is read at start-up and after each change.
    #[doc(hidden)]
    fn cluster(&self) -> crate::cluster::Settings {
        crate::cluster::Settings::default()
    }

    /// Changes `replicaof`, for CONFIG GET and CONFIG REWRITE.
    #[doc(hidden)]
    fn note_primary(&self, _primary: Option<&crate::replication::Address>) {}

    /// Writes the settings in force, and these `user` lines, to the file that the server was started with. The error is
    /// CONFIG REWRITE's, without its code.
    fn rewrite(&self, _users: &[Vec<String>]) -> Result<(), String> {
        Err("The server is running without a config file".into())
    }
}

/// The words of a line of redis.conf, which is quoted as an inline command is. `None` if a quote is not closed.
pub fn split_words(line: &[u8]) -> Option<Vec<Vec<u8>>> {
    crate::resp::unquote(line).ok()
}

/// Where the users come from.
#[derive(Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct AccessSettings {
    /// `requirepass`. Empty is none.
    pub password: String,
    /// `aclfile`.
    pub file: Option<PathBuf>,
    /// Each `user` line: a name and its rules.
    pub users: Vec<Vec<String>>,
    /// `acllog-max-len`.
    pub log_len: usize,
    /// `acl-pubsub-default`.
    pub grants_all_channels: bool,
}

/// What is recorded of commands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Monitoring {
    /// The threshold, or -1, and the length of COMMANDLOG's logs: of microseconds, of a request's bytes, and of a reply's.
    pub logs: [(i64, usize); 3],
    /// `latency-monitor-threshold`. 0 is never.
    pub latency_millis: u64,
    /// `latency-tracking`.
    pub has_histograms: bool,
}

impl Default for Monitoring {
    fn default() -> Self {
        Self { logs: [(10_000, 128), (1 << 20, 128), (1 << 20, 128)], latency_millis: 0, has_histograms: true }
    }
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
    /// `enable-debug-command`.
    pub debug_command: Permission,
    /// `enable-protected-configs`.
    pub protected_configs: Permission,
    /// `protected-mode`.
    pub is_protected: bool,
    /// `timeout`. 0 is never.
    pub idle_seconds: u32,
    /// Whether reads, and whether writes, are refused on account of replication just now. A service fills these in.
    pub(crate) is_stale: bool,
    pub(crate) lacks_replicas: bool,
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
            debug_command: Permission::No,
            protected_configs: Permission::No,
            is_protected: true,
            idle_seconds: 0,
            is_stale: false,
            lacks_replicas: false,
        }
    }
}
