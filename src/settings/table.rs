//! Every setting, defined once. Flags, variables, file keys, `--help` and CONFIG all follow from this table.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use almandine_core::Eviction;
use almandine_core::durable::{Fsync, Policy};
use almandine_object_store::{Address, CommitTier};
use almandine_protocol::{AccessSettings, EVICTION_NAMES, EventClasses, Permission, cluster, replication};

use super::bind::{Addresses, BindAddress};
use super::foreign::{self, FOREIGN};
use super::layers::Given;
use super::operation::{ClientCertificates, LogFormat, Supervision, Words};
use super::output_limits::{OutputLimits, OutputLimitsByClass};
use super::peer::{Host, Primary};
use super::syntax::{
    Choice, Directory, FileName, Integer, Letters, Libraries, Memory, OptionalBucket, OptionalPath, Permissions,
    PowerOfTwo, SavePoints, Secret, Shape, Size, Switch, Syntax, Unlimited, Users,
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
            /// The working directory before the server changed into `dir`.
            pub(super) started_in: PathBuf,
            /// The values that have been given to settings which have no effect.
            pub(super) inert: BTreeMap<&'static str, String>,
        }

        impl Settings {
            /// Zeroes, for the defaults to be read into.
            pub(super) fn blank() -> Self {
                Self { $($field: Default::default(),)+ config_file: None, started_in: PathBuf::new(), inert: BTreeMap::new() }
            }
        }

        pub(super) const DEFINITIONS: &[Definition] = &[$(Definition {
            name: $name,
            default: $default,
            help: concat!($($help),+).trim_ascii(),
            shape: shape_of(&$syntax),
            mutability: Mutability::$mutability,
            kind: Kind::Own(Field {
                read: |settings, given| {
                    settings.$field = match given {
                        Given::Text(text) => $syntax.read(text, &settings.$field)?,
                        Given::Lines(lines) => $syntax.read_lines(lines, &settings.$field)?,
                    };
                    Ok(())
                },
                show: |settings| $syntax.show(&settings.$field),
                lines: |settings| $syntax.lines(&settings.$field),
            }),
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

    /// After how many silent seconds a new connection is probed, so that a peer which has vanished is noticed; 0 is never
    tcp_keepalive: u32 = "tcp-keepalive", "300", Integer(0, i32::MAX as u32), Changeable;

    /// The TCP port for TLS, on the same addresses; 0 turns TLS off
    tls_port: u16 = "tls-port", "0", Integer(0, u16::MAX), Fixed;

    /// The server's certificate in PEM, followed by those that lead to its authority
    tls_cert_file: Option<PathBuf> = "tls-cert-file", "", OptionalPath, Protected;

    /// The certificate's private key in PEM, not encrypted
    tls_key_file: Option<PathBuf> = "tls-key-file", "", OptionalPath, Protected;

    /// The authorities for clients' certificates, in PEM
    tls_ca_cert_file: Option<PathBuf> = "tls-ca-cert-file", "", OptionalPath, Protected;

    /// The certificate that a replica shows its primary, if it is not tls-cert-file
    tls_client_cert_file: Option<PathBuf> = "tls-client-cert-file", "", OptionalPath, Protected;

    /// That certificate's private key
    tls_client_key_file: Option<PathBuf> = "tls-client-key-file", "", OptionalPath, Protected;

    /// Whether a replica uses TLS to its primary: yes or no
    tls_replication: bool = "tls-replication", "no", Switch, Changeable;

    /// Whether a client must show a certificate: yes, no or optional
    tls_auth_clients: ClientCertificates = "tls-auth-clients", "yes", Choice(ClientCertificates::NAMES), Changeable;

    /// The versions of TLS: TLSv1.2, TLSv1.3, or "" for both
    tls_protocols: Vec<&'static str> = "tls-protocols", "", Words::TLS_VERSIONS, Changeable;

    /// Whether the server's order of ciphers counts, and not the client's: yes or no
    tls_prefer_server_ciphers: bool = "tls-prefer-server-ciphers", "no", Switch, Changeable;

    /// How many seconds a client has for its handshake: 1 to 3600
    tls_handshake_timeout: u64 = "tls-handshake-timeout", "10", Integer(1_u64, 3600), Changeable;

    /// The TCP port for /metrics and /health over HTTP; 0 turns them off
    metrics_port: u16 = "metrics-port", "0", Integer(0, u16::MAX), Fixed;

    /// The addresses for metrics-port, written as for `bind`
    metrics_bind: Vec<BindAddress> = "metrics-bind", "127.0.0.1 -::1", Addresses, Fixed;

    /// The directory that the server changes into, and keeps its data in
    dir: PathBuf = "dir", ".", Directory, ProtectedAndFixed;

    /// Worker threads, at most 1024; 0 is one for each core that the process may use
    threads: usize = "threads", "0", Integer(0_usize, 1024), Fixed;

    /// How much to log: debug, verbose, notice, warning or nothing
    loglevel: LogLevel = "loglevel", "notice", Choice(LogLevel::NAMES), Changeable;

    /// The file that the log is added to; "" is standard error
    logfile: Option<PathBuf> = "logfile", "", OptionalPath, Fixed;

    /// How a line of the log is written: legacy (plain text), logfmt or json
    log_format: LogFormat = "log-format", "legacy", Choice(LogFormat::NAMES), Changeable;

    /// A file that holds the process id while the server runs
    pidfile: Option<PathBuf> = "pidfile", "", OptionalPath, Fixed;

    /// Whether to go into the background once the server listens, unless systemd supervises it: yes or no
    daemonize: bool = "daemonize", "no", Switch, Fixed;

    /// Whether to tell systemd when the server is ready: systemd, no, or auto for wherever systemd asks
    supervised: Supervision = "supervised", "auto", Choice(Supervision::NAMES), Fixed;

    /// What SIGTERM does, in SHUTDOWN's words: default, or any of save or nosave, and force
    shutdown_on_sigterm: Vec<&'static str> = "shutdown-on-sigterm", "default", Words::SHUTDOWN, Changeable;

    /// The same for SIGINT
    shutdown_on_sigint: Vec<&'static str> = "shutdown-on-sigint", "default", Words::SHUTDOWN, Changeable;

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

    /// The name of Redis's RDB file in `dir`, for a first start to import
    dbfilename: String = "dbfilename", "dump.rdb", FileName, ProtectedAndFixed;

    /// The name of Redis's append-only folder in `dir`, for a first start to import
    appenddirname: String = "appenddirname", "appendonlydir", FileName, Fixed;

    /// How the names of Redis's append-only files begin, for a first start to import
    appendfilename: String = "appendfilename", "appendonly.aof", FileName, Fixed;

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

    /// Who may use DEBUG: no, local or yes
    enable_debug_command: Permission = "enable-debug-command", "no", Choice(PERMISSION_NAMES), Fixed;

    /// Who may change a path with CONFIG SET: no, local or yes
    enable_protected_configs: Permission = "enable-protected-configs", "no", Choice(PERMISSION_NAMES), Fixed;

    /// Whether clients from other machines are refused while the default user has no password: yes or no
    protected_mode: bool = "protected-mode", "yes", Switch, Changeable;

    /// The default user's password; "" is none
    requirepass: String = "requirepass", "", Secret, Changeable;

    /// A user's name and rules, as for ACL SETUSER; repeat it for each user
    users: Vec<Vec<String>> = "user", "", Users, Fixed;

    /// A file with the users, for the start, ACL LOAD and ACL SAVE
    aclfile: Option<PathBuf> = "aclfile", "", OptionalPath, Fixed;

    /// How many entries ACL LOG keeps
    acllog_max_len: usize = "acllog-max-len", "128", Integer(0, isize::MAX as usize), Changeable;

    /// Which channels a new user has: resetchannels or allchannels
    acl_pubsub_default: bool = "acl-pubsub-default", "resetchannels", Choice(CHANNEL_DEFAULT_NAMES), Changeable;

    /// After how many idle seconds a client is dropped; 0 is never
    timeout: u32 = "timeout", "0", Integer(0, i32::MAX as u32), Changeable;

    /// From how many microseconds on a command goes to SLOWLOG; -1 is never
    slowlog_log_slower_than: i64 = "slowlog-log-slower-than", "10000", Integer(-1, i64::MAX), Changeable;

    /// How many entries SLOWLOG keeps
    slowlog_max_len: usize = "slowlog-max-len", "128", Integer(0, isize::MAX as usize), Changeable;

    /// From how many bytes on a request goes to COMMANDLOG; -1 is never
    commandlog_request_larger_than: i64 =
        "commandlog-request-larger-than", "1048576", Integer(-1, i64::MAX), Changeable;

    /// How many large requests COMMANDLOG keeps
    commandlog_large_request_max_len: usize =
        "commandlog-large-request-max-len", "128", Integer(0, isize::MAX as usize), Changeable;

    /// From how many bytes of its reply on a command goes to COMMANDLOG; -1 is never
    commandlog_reply_larger_than: i64 = "commandlog-reply-larger-than", "1048576", Integer(-1, i64::MAX), Changeable;

    /// How many commands with large replies COMMANDLOG keeps
    commandlog_large_reply_max_len: usize =
        "commandlog-large-reply-max-len", "128", Integer(0, isize::MAX as usize), Changeable;

    /// From how many milliseconds on LATENCY records an event; 0 is never
    latency_monitor_threshold: u64 = "latency-monitor-threshold", "0", Integer(0, i64::MAX as u64), Changeable;

    /// Whether each command has a histogram of its times: yes or no
    latency_tracking: bool = "latency-tracking", "yes", Switch, Changeable;

    /// The host and the port of a primary to follow: Almandine, Redis or Valkey
    replicaof: Option<replication::Address> = "replicaof", "", Primary, Fixed;

    /// The user that a replica logs in as; "" is the default user
    masteruser: String = "masteruser", "", Secret, Changeable;

    /// The password that a replica logs in with
    masterauth: String = "masterauth", "", Secret, Changeable;

    /// Whether a replica serves reads while its link is down: yes or no
    replica_serve_stale_data: bool = "replica-serve-stale-data", "yes", Switch, Changeable;

    /// Sentinel promotes the replica with the lowest; 0 is never
    replica_priority: u32 = "replica-priority", "100", Integer(0, i32::MAX as u32), Changeable;

    /// Whether Sentinel names this replica to its clients: yes or no
    replica_announced: bool = "replica-announced", "yes", Switch, Changeable;

    /// The address at which others reach this replica, if its primary sees another
    replica_announce_ip: String = "replica-announce-ip", "", Host, Changeable;

    /// The same for its port
    replica_announce_port: u16 = "replica-announce-port", "0", Integer(0, u16::MAX), Changeable;

    /// Writes are refused with fewer replicas than this
    min_replicas_to_write: usize = "min-replicas-to-write", "0", Integer(0, i32::MAX as usize), Changeable;

    /// A replica counts for that if it has been heard from within so many seconds; 0 turns the check off
    min_replicas_max_lag: u64 = "min-replicas-max-lag", "10", Integer(0, i32::MAX as u64), Changeable;

    /// How much of the stream stays in memory for replicas that come back
    repl_backlog_size: usize = "repl-backlog-size", "10mb", Memory(1, i64::MAX as usize), Changeable;

    /// After how many seconds without a replica the stream ends; 0 is never
    repl_backlog_ttl: u64 = "repl-backlog-ttl", "3600", Integer(0, i32::MAX as u64), Changeable;

    /// After how many silent seconds a primary or a replica drops the other
    repl_timeout: u64 = "repl-timeout", "60", Integer(1, i32::MAX as u64), Changeable;

    /// After how many seconds without writes a primary shows that it lives
    repl_ping_replica_period: u64 = "repl-ping-replica-period", "10", Integer(1, i32::MAX as u64), Changeable;

    /// Whether this server is a node of a cluster: yes or no
    cluster_enabled: bool = "cluster-enabled", "no", Switch, Fixed;

    /// The file in which the node keeps its id and what it knows of the cluster
    cluster_config_file: Option<PathBuf> = "cluster-config-file", "nodes.conf", OptionalPath, Fixed;

    /// The TCP port of the bus, on the same addresses; 0 is the clients' port plus 10000
    cluster_port: u16 = "cluster-port", "0", Integer(0, u16::MAX), Fixed;

    /// What other nodes must know; "" is masterauth, or else requirepass
    cluster_secret: String = "cluster-secret", "", Secret, Changeable;

    /// Whether the bus and MIGRATE use TLS: yes or no
    tls_cluster: bool = "tls-cluster", "no", Switch, Changeable;

    /// After how many silent milliseconds a node has failed; less than 400 counts as 400
    cluster_node_timeout: u64 = "cluster-node-timeout", "15000", Integer(0, i64::MAX as u64), Changeable;

    /// For how many milliseconds writes may wait for a replica to take over, or for slots to be handed over
    cluster_manual_failover_timeout: u64 =
        "cluster-manual-failover-timeout", "5000", Integer(1, i32::MAX as u64), Changeable;

    /// Whether this replica takes over only when it is told to: yes or no
    cluster_replica_no_failover: bool = "cluster-replica-no-failover", "no", Switch, Changeable;

    /// A replica whose link has been down for so many node timeouts does not take over; 0 is no limit
    cluster_replica_validity_factor: u32 =
        "cluster-replica-validity-factor", "10", Integer(0, i32::MAX as u32), Changeable;

    /// Whether the whole cluster is down while any slot has no primary: yes or no
    cluster_require_full_coverage: bool = "cluster-require-full-coverage", "yes", Switch, Changeable;

    /// Whether a node serves reads while the cluster is down: yes or no
    cluster_allow_reads_when_down: bool = "cluster-allow-reads-when-down", "no", Switch, Changeable;

    /// The same for shard channels
    cluster_allow_pubsubshard_when_down: bool = "cluster-allow-pubsubshard-when-down", "yes", Switch, Changeable;

    /// The address at which clients and nodes reach this one; "" is where the first node has reached it
    cluster_announce_ip: String = "cluster-announce-ip", "", Host, Changeable;

    /// The port that they are to use in place of `port`
    cluster_announce_port: u16 = "cluster-announce-port", "0", Integer(0, u16::MAX), Changeable;

    /// The same for tls-port
    cluster_announce_tls_port: u16 = "cluster-announce-tls-port", "0", Integer(0, u16::MAX), Changeable;

    /// The same for the bus
    cluster_announce_bus_port: u16 = "cluster-announce-bus-port", "0", Integer(0, u16::MAX), Changeable;

    /// The host name that clients are told
    cluster_announce_hostname: String = "cluster-announce-hostname", "", Host, Changeable;

    /// A name for this node in the others' logs
    cluster_announce_human_nodename: String = "cluster-announce-human-nodename", "", Host, Changeable;

    /// What redirects name: ip, hostname or unknown-endpoint
    cluster_preferred_endpoint_type: Option<bool> =
        "cluster-preferred-endpoint-type", "ip", Choice(ENDPOINT_NAMES), Changeable;

    /// The most bytes that may wait for one other node; 0 is 256mb
    cluster_link_sendbuf_limit: usize = "cluster-link-sendbuf-limit", "0", Memory(0, isize::MAX as usize), Changeable;

    /// How many jobs that are over CLUSTER GETSLOTMIGRATIONS keeps
    cluster_slot_migration_log_max_len: usize =
        "cluster-slot-migration-log-max-len", "1000", Integer(0, i32::MAX as usize), Changeable;
}

const ENDPOINT_NAMES: &[(&str, Option<bool>)] =
    &[("ip", Some(false)), ("hostname", Some(true)), ("unknown-endpoint", None)];

const CHANNEL_DEFAULT_NAMES: &[(&str, bool)] = &[("resetchannels", false), ("allchannels", true)];

/// Settings that Redis or Valkey also know by a second name.
const ALIASES: &[(&str, &str)] = &[
    ("busy-reply-threshold", "lua-time-limit"),
    ("slowlog-log-slower-than", "commandlog-execution-slower-than"),
    ("slowlog-max-len", "commandlog-slow-execution-max-len"),
];

const PERMISSION_NAMES: &[(&str, Permission)] =
    &[("no", Permission::No), ("yes", Permission::Yes), ("local", Permission::Local)];

const FSYNC_NAMES: &[(&str, Fsync)] =
    &[("everysec", Fsync::EverySecond), ("always", Fsync::Always), ("no", Fsync::Never)];

const COMMIT_TIER_NAMES: &[(&str, CommitTier)] =
    &[("local", CommitTier::Local), ("object-store", CommitTier::ObjectStore)];

impl Settings {
    /// Who may connect.
    pub fn access(&self) -> AccessSettings {
        let mut access = AccessSettings::default();
        access.password = self.requirepass.clone();
        access.users = self.users.clone();
        access.file = self.aclfile.clone();
        access.log_len = self.acllog_max_len;
        access.grants_all_channels = self.acl_pubsub_default;
        access
    }

    /// Whom to follow, and how to treat those who follow.
    pub fn replication(&self) -> replication::Settings {
        let own_port = if self.tls_replication && self.tls_port != 0 { self.tls_port } else { self.port };
        replication::Settings {
            primary: self.replicaof.clone(),
            user: self.masteruser.clone(),
            password: self.masterauth.clone(),
            announced_host: self.replica_announce_ip.clone(),
            announced_port: if self.replica_announce_port != 0 { self.replica_announce_port } else { own_port },
            priority: self.replica_priority,
            is_announced: self.replica_announced,
            serves_stale_data: self.replica_serve_stale_data,
            least_replicas: self.min_replicas_to_write,
            longest_lag: Duration::from_secs(self.min_replicas_max_lag),
            timeout: Duration::from_secs(self.repl_timeout),
            ping_period: Duration::from_secs(self.repl_ping_replica_period),
            backlog_bytes: self.repl_backlog_size as u64,
            backlog_life: Duration::from_secs(self.repl_backlog_ttl),
            lag_bytes: self.client_output_buffer_limit.replica.hard_bytes as u64,
        }
    }

    /// The port that the bus listens on, if there is such a one.
    pub fn bus_port(&self) -> Option<u16> {
        let own_port =
            if (self.tls_cluster && self.tls_port != 0) || self.port == 0 { self.tls_port } else { self.port };
        let derived = own_port.checked_add(cluster::BUS_OFFSET).filter(|_| own_port != 0);
        Some(self.cluster_port).filter(|&port| port != 0).or(derived)
    }

    /// What goes for a node of a cluster.
    pub fn cluster(&self) -> cluster::Settings {
        let or = |announced: u16, own: u16| if announced != 0 { announced } else { own };
        let secrets = [&self.cluster_secret, &self.masterauth, &self.requirepass];
        cluster::Settings {
            timeout: Duration::from_millis(self.cluster_node_timeout),
            handover_timeout: Duration::from_millis(self.cluster_manual_failover_timeout),
            ip: self.cluster_announce_ip.clone(),
            hostname: self.cluster_announce_hostname.clone(),
            name: self.cluster_announce_human_nodename.clone(),
            ports: [
                or(self.cluster_announce_port, self.port),
                or(self.cluster_announce_tls_port, self.tls_port),
                or(self.cluster_announce_bus_port, self.bus_port().unwrap_or(0)),
            ],
            replicates_by_tls: self.tls_replication,
            secret: secrets.into_iter().find(|secret| !secret.is_empty()).cloned().unwrap_or_default(),
            is_protected: self.protected_mode,
            never_takes_over: self.cluster_replica_no_failover,
            validity_factor: self.cluster_replica_validity_factor,
            needs_all_slots: self.cluster_require_full_coverage,
            link_bytes: self.cluster_link_sendbuf_limit,
            kept_migrations: self.cluster_slot_migration_log_max_len,
            preference: cluster::Preference {
                names_hosts: self.cluster_preferred_endpoint_type,
                reads_when_down: self.cluster_allow_reads_when_down,
                publishes_when_down: self.cluster_allow_pubsubshard_when_down,
            },
        }
    }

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
    /// Changeable by the clients that `enable-protected-configs` allows.
    Protected,
    /// Fixed even for those. The others get Valkey's refusal of a protected setting.
    ProtectedAndFixed,
}

/// One setting, with its type erased.
pub(super) struct Definition {
    pub name: &'static str,
    pub default: &'static str,
    pub help: &'static str,
    pub shape: Shape,
    pub mutability: Mutability,
    pub kind: Kind,
}

pub(super) enum Kind {
    Own(Field),
    /// It is remembered, and has no effect.
    Inert,
    /// Any value but a harmless one is refused.
    Unsupported {
        harmless: &'static [&'static str],
        reason: &'static str,
    },
}

/// The way to a field of [`Settings`].
pub(super) struct Field {
    read: fn(&mut Settings, &Given) -> Result<(), String>,
    show: fn(&Settings) -> String,
    lines: fn(&Settings) -> Vec<Vec<String>>,
}

impl Definition {
    /// Our own, and then the rest of Redis's and Valkey's.
    pub fn all() -> impl Iterator<Item = &'static Self> {
        DEFINITIONS.iter().chain(FOREIGN)
    }

    pub fn named(name: &str) -> Option<&'static Self> {
        let name =
            ALIASES.iter().chain(foreign::ALIASES).find(|(_, alias)| *alias == name).map_or(name, |(own, _)| own);
        Self::all().find(|definition| definition.name == name)
    }

    /// Its own, and then any that Redis has had for it before.
    pub fn names(&self) -> impl Iterator<Item = &'static str> + use<> {
        let (own, aliases) = (self.name, ALIASES.iter().chain(foreign::ALIASES));
        [own].into_iter().chain(aliases.filter(move |(name, _)| *name == own).map(|&(_, alias)| alias))
    }

    /// Stores the value that is given, or says why there is none.
    pub fn read(&self, settings: &mut Settings, given: &Given) -> Result<(), String> {
        match &self.kind {
            Kind::Own(field) => (field.read)(settings, given),
            Kind::Inert => {
                foreign::read_inert(self, &given.text()).map(|text| _ = settings.inert.insert(self.name, text))
            }
            Kind::Unsupported { harmless, .. } if harmless.contains(&&*given.text().to_ascii_lowercase()) => Ok(()),
            Kind::Unsupported { reason, .. } => Err((*reason).into()),
        }
    }

    /// The value as CONFIG GET prints it.
    pub fn show(&self, settings: &Settings) -> String {
        match &self.kind {
            Kind::Own(field) => (field.show)(settings),
            _ => settings.inert.get(self.name).map_or(self.default, String::as_str).to_owned(),
        }
    }

    /// The words of its lines in a redis.conf.
    pub fn lines(&self, settings: &Settings) -> Vec<Vec<String>> {
        match &self.kind {
            Kind::Own(field) => (field.lines)(settings),
            // Not every number among these is a size.
            _ if self.shape == Shape::Size => Shape::Number.lines(self.show(settings)),
            _ => self.shape.lines(self.show(settings)),
        }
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
            let changeable = match mutability {
                Mutability::Changeable => "yes",
                Mutability::Protected => "protected",
                Mutability::Fixed | Mutability::ProtectedAndFixed => "no",
            };
            let row = format!("| `{name}` | `{default}` | {changeable} |");
            assert!(manual.contains(&row), "docs/configuration.md lacks the row {row}");
        }
        for Definition { name, .. } in FOREIGN.iter().filter(|each| matches!(each.kind, Kind::Unsupported { .. })) {
            assert!(manual.contains(&format!("`{name}`")), "docs/configuration.md does not say that {name} is refused");
        }
    }

    #[test]
    fn no_name_is_defined_twice() {
        let mut seen = std::collections::BTreeSet::new();
        Definition::all().flat_map(Definition::names).for_each(|name| assert!(seen.insert(name), "{name}"));
        assert!(ALIASES.iter().chain(foreign::ALIASES).all(|(_, alias)| seen.contains(alias)));
    }
}
