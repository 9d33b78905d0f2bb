//! Every setting, defined once. Flags, variables, file keys, `--help` and CONFIG all follow from this table.

use std::path::PathBuf;
use std::time::Duration;

use almandine_core::Eviction;
use almandine_core::durable::{Fsync, Policy};
use almandine_object_store::{Address, CommitTier};
use almandine_protocol::{EVICTION_NAMES, EventClasses, Permission};

use super::bind::{Addresses, BindAddress};
use super::output_limits::{OutputLimits, OutputLimitsByClass};
use super::syntax::{
    Choice, Directory, Integer, Letters, Libraries, Memory, OptionalBucket, OptionalPath, Permissions, PowerOfTwo,
    SavePoints, Shape, Size, Switch, Syntax, Unlimited,
};

const KB: usize = 1 << 10;
const MB: usize = 1 << 20;
const GB: usize = 1 << 30;
/// The largest index that the store can have.
const MAX_INDEX: usize = 256 * GB;

/// An entry reads `field: Type = "name", "default", syntax, mutability;`. Its doc comment is its help text.
macro_rules! settings {
    ($($(#[doc = $help:literal])+ $field:ident: $type:ty = $name:literal, $default:literal, $syntax:expr, $mutability:ident;)+) => {
        /// The value of every setting.
        #[derive(Debug, Clone, PartialEq, Eq)]
        pub struct Settings {
            $($(#[doc = $help])+ pub $field: $type,)+
            /// The file that was read, if any was.
            pub config_file: Option<PathBuf>,
        }

        impl Settings {
            /// Zeroes, for the defaults to be read into.
            pub(super) fn blank() -> Self {
                Self { $($field: Default::default(),)+ config_file: None }
            }
        }

        pub(super) const DEFINITIONS: &[Definition] = &[$(Definition {
            name: $name,
            default: $default,
            help: concat!($($help),+).trim_ascii(),
            shape: shape_of(&$syntax),
            mutability: Mutability::$mutability,
            read: |settings, text| {
                settings.$field = $syntax.read(text, &settings.$field)?;
                Ok(())
            },
            show: |settings| $syntax.show(&settings.$field),
        },)+];
    };
}

settings! {
    /// The TCP port; 0 turns TCP off
    port: u16 = "port", "6379", Integer(0, u16::MAX), Fixed;

    /// The addresses to listen on: `*` is every IPv4 address, `::*` every IPv6 one, and a leading `-` makes an
    /// address optional
    bind: Vec<BindAddress> = "bind", "127.0.0.1 -::1", Addresses, Fixed;

    /// The path of a Unix socket to listen on
    unixsocket: Option<PathBuf> = "unixsocket", "", OptionalPath, Fixed;

    /// The Unix socket's permissions in octal, such as 770; 0 leaves them to the umask
    unixsocketperm: u32 = "unixsocketperm", "0", Permissions, Fixed;

    /// How many connections may wait to be accepted
    tcp_backlog: i32 = "tcp-backlog", "511", Integer(0, i32::MAX), Fixed;

    /// The directory that the server changes into, and keeps its data in
    dir: PathBuf = "dir", ".", Directory, Protected;

    /// Worker threads, at most 1024; 0 is one for each core that the process may use
    threads: usize = "threads", "0", Integer(0_usize, 1024), Fixed;

    /// How much to log: debug, verbose, notice, warning or nothing
    loglevel: LogLevel = "loglevel", "notice", Choice(LogLevel::NAMES), Changeable;

    /// How to wait for sockets: io_uring, epoll, or auto for io_uring where it is allowed
    io_driver: IoDriver = "io-driver", "auto", Choice(IoDriver::NAMES), Fixed;

    /// The most memory for the data, its index and the clients' buffers together; 0 is no limit
    maxmemory: usize = "maxmemory", "0", Memory(0, isize::MAX as usize), Changeable;

    /// What happens at maxmemory: noeviction refuses writes; allkeys-lru, -lfu and -random evict any key; volatile-lru, -lfu,
    /// -random and -ttl evict keys that have an expiry
    maxmemory_policy: Eviction = "maxmemory-policy", "noeviction", Choice(EVICTION_NAMES), Changeable;

    /// Whether keys go to disk at maxmemory, in place of being evicted or refused: yes or no
    storage_tier: bool = "storage-tier", "no", Switch, Fixed;

    /// The most memory for the keys and values alone, with the same effect as maxmemory; 0 is no limit
    memory: usize = "memory", "0", Size(0), Changeable;

    /// The size at which a file of the storage tier ends, unless the data is so little that it ends sooner: at least 64kb
    segment: usize = "segment", "1gb", Size(64 * KB), Fixed;

    /// The hash index's size at the start: a power of two, at least 64kb
    index: usize = "index", "1mb", PowerOfTwo(64 * KB, MAX_INDEX), Fixed;

    /// The size at which the index stops growing: a power of two, at least that of `index`; 0 is no limit
    index_max_size: Option<usize> = "index-max-size", "0", Unlimited(PowerOfTwo(64 * KB, MAX_INDEX)), Fixed;

    /// The index doubles once it has so many overflow buckets for a hundred main ones: 1 to 1000
    index_resize_threshold: usize = "index-resize-threshold", "29", Integer(1_usize, 1000), Fixed;

    /// The size of a log page: a power of two from 64kb to 1gb
    page: usize = "page", "2mb", PowerOfTwo(64 * KB, GB), Fixed;

    /// The number of databases; only 16 is accepted
    databases: usize = "databases", "16", Integer(16_usize, 16), Fixed;

    /// The longest argument, and the longest string that a command may build: 1mb to 512mb
    proto_max_bulk_len: usize = "proto-max-bulk-len", "512mb", Memory(MB, 512 * MB), Changeable;

    /// The most bytes that one client may have waiting to be run: at least 1mb
    client_query_buffer_limit: usize =
        "client-query-buffer-limit", "1gb", Memory(MB, isize::MAX as usize), Changeable;

    /// When to drop a client that leaves its replies unread: groups of CLASS HARD SOFT SECONDS, for the classes
    /// normal, replica and pubsub
    client_output_buffer_limit: OutputLimits = "client-output-buffer-limit",
        "normal 2gb 0 0 replica 256mb 64mb 60 pubsub 32mb 8mb 60", OutputLimitsByClass, Changeable;

    /// The most connections at one time
    maxclients: usize = "maxclients", "10000", Integer(1, u32::MAX as usize), Changeable;

    /// When to take a checkpoint: pairs of SECONDS CHANGES, of which one must have passed since the last; "" is only on
    /// request
    save: Vec<(Duration, u64)> = "save", "3600 1 300 100 60 10000", SavePoints, Changeable;

    /// Whether to refuse writes after a checkpoint has failed, if `save` has a pair: yes or no
    stop_writes_on_bgsave_error: bool = "stop-writes-on-bgsave-error", "yes", Switch, Changeable;

    /// How many checkpoints to keep, with the logs that follow them
    checkpoints_kept: usize = "checkpoints-kept", "1", Integer(1_usize, 1000), Changeable;

    /// Whether to keep an operation log of all writes: yes or no
    appendonly: bool = "appendonly", "no", Switch, Changeable;

    /// When to sync the log: everysec, always (before each reply) or no
    appendfsync: Fsync = "appendfsync", "everysec", Choice(FSYNC_NAMES), Changeable;

    /// Take a checkpoint when the log reaches this share of the last one; 0 is never
    auto_aof_rewrite_percentage: u32 = "auto-aof-rewrite-percentage", "100", Integer(0, i32::MAX as u32), Changeable;

    /// But not while the log is smaller than this
    auto_aof_rewrite_min_size: usize = "auto-aof-rewrite-min-size", "64mb", Memory(0, isize::MAX as usize), Changeable;

    /// A bucket that the data folder is written through to, and that an empty one starts from: s3://BUCKET/PREFIX or
    /// https://HOST/BUCKET/PREFIX
    object_store: Option<Address> = "object-store", "", OptionalBucket, Fixed;

    /// Which tier must have a write before it counts as being on disk: local or object-store
    commit_tier: CommitTier = "commit-tier", "local", Choice(COMMIT_TIER_NAMES), Fixed;

    /// Which changes to keys are published: K or E for the kind of channel, and letters from Ag$lshzxetdnm for the events
    notify_keyspace_events: EventClasses = "notify-keyspace-events", "", Letters, Changeable;

    /// The most keys that the server remembers for CLIENT TRACKING; 0 is no limit
    tracking_table_max_keys: usize = "tracking-table-max-keys", "1000000", Integer(0, isize::MAX as usize), Changeable;

    /// After how many milliseconds of one script other clients get BUSY; 0 is never
    busy_reply_threshold: u64 = "busy-reply-threshold", "5000", Integer(0, i64::MAX as u64), Changeable;

    /// The most memory for one Lua interpreter, for all scripts' sources, and for all libraries': at least 1mb
    lua_script_memory_limit: usize = "lua-script-memory-limit", "256mb", Size(MB), Changeable;

    /// Shared libraries to load, each followed by its arguments; after the first, a word that ends in .so is the next library
    loadmodule: Vec<Vec<String>> = "loadmodule", "", Libraries, Fixed;

    /// Who may use MODULE LOAD and UNLOAD: no, local or yes
    enable_module_command: Permission = "enable-module-command", "no", Choice(PERMISSION_NAMES), Fixed;
}

const PERMISSION_NAMES: &[(&str, Permission)] =
    &[("no", Permission::No), ("yes", Permission::Yes), ("local", Permission::Local)];

const FSYNC_NAMES: &[(&str, Fsync)] =
    &[("everysec", Fsync::EverySecond), ("always", Fsync::Always), ("no", Fsync::Never)];

const COMMIT_TIER_NAMES: &[(&str, CommitTier)] =
    &[("local", CommitTier::Local), ("object-store", CommitTier::ObjectStore)];

impl Settings {
    /// What is to be kept on disk.
    pub fn policy(&self) -> Policy {
        Policy {
            save_points: self.save.clone(),
            log: self.appendonly.then_some(self.appendfsync),
            stops_writes: self.stop_writes_on_bgsave_error,
            log_growth_percent: self.auto_aof_rewrite_percentage.into(),
            log_min_bytes: self.auto_aof_rewrite_min_size as u64,
            older_checkpoints: self.checkpoints_kept - 1,
            spills: self.storage_tier,
            segment_bytes: Some(self.segment as u64),
        }
    }
}

/// Redis's log levels, from the most talkative down.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum LogLevel {
    Debug,
    Verbose,
    #[default]
    Notice,
    Warning,
    Nothing,
}

impl LogLevel {
    const NAMES: &[(&str, Self)] = &[
        ("debug", Self::Debug),
        ("verbose", Self::Verbose),
        ("notice", Self::Notice),
        ("warning", Self::Warning),
        ("nothing", Self::Nothing),
    ];
}

/// The kernel interface that the workers wait on.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum IoDriver {
    #[default]
    Auto,
    IoUring,
    Epoll,
}

impl IoDriver {
    const NAMES: &[(&str, Self)] = &[("auto", Self::Auto), ("io_uring", Self::IoUring), ("epoll", Self::Epoll)];
}

/// Whether CONFIG SET may change a setting.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Mutability {
    Changeable,
    Fixed,
    /// Fixed too, but Valkey words its refusal differently.
    Protected,
}

/// One setting, with its type erased.
pub(super) struct Definition {
    pub name: &'static str,
    pub default: &'static str,
    pub help: &'static str,
    pub shape: Shape,
    pub mutability: Mutability,
    /// Stores the value that the text spells, or says why there is none.
    pub read: fn(&mut Settings, &str) -> Result<(), String>,
    /// The value as CONFIG GET prints it.
    pub show: fn(&Settings) -> String,
}

impl Definition {
    pub fn named(name: &str) -> Option<&'static Self> {
        DEFINITIONS.iter().find(|definition| definition.names().any(|own| own == name))
    }

    /// Its own, and then any that Redis has had for it before.
    pub fn names(&self) -> impl Iterator<Item = &'static str> + use<> {
        [self.name].into_iter().chain((self.name == "busy-reply-threshold").then_some("lua-time-limit"))
    }
}

const fn shape_of<S: Syntax>(_: &S) -> Shape {
    S::SHAPE
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_lists_every_setting_with_its_default_and_whether_it_can_change() {
        let manual = include_str!("../../docs/configuration.md");
        for Definition { name, default, mutability, .. } in DEFINITIONS {
            let default = if default.is_empty() { "\"\"" } else { default };
            let changeable = if *mutability == Mutability::Changeable { "yes" } else { "no" };
            let row = format!("| `{name}` | `{default}` | {changeable} |");
            assert!(manual.contains(&row), "docs/configuration.md lacks the row {row}");
        }
    }
}
