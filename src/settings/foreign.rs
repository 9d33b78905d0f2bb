//! The settings of Redis and Valkey that Almandine has no use for.
//!
//! One that cannot matter here is accepted with any value of its kind, and remembered. One that bears on safety or durability
//! is accepted only with a value that asks for nothing, since whoever sets another relies on its effect.

use super::syntax::{Shape, Switch, Syntax, redis_bytes};
use super::table::{Definition, Kind, Mutability};

/// The default tells what kind of value the setting takes.
const fn inert(name: &'static str, default: &'static str) -> Definition {
    let shape = match default.as_bytes() {
        [b'0'..=b'9' | b'-', ..] => Shape::Size,
        _ => Shape::Word,
    };
    Definition {
        name,
        default,
        help: "It has no effect here",
        shape,
        mutability: Mutability::Changeable,
        kind: Kind::Inert,
    }
}

const fn shaped(shape: Shape, definition: Definition) -> Definition {
    Definition { shape, ..definition }
}

/// The first of the `harmless` values is the default.
const fn only(
    name: &'static str,
    harmless: &'static [&'static str],
    reason: &'static str,
    help: &'static str,
) -> Definition {
    Definition { help, kind: Kind::Unsupported { harmless, reason }, ..inert(name, harmless[0]) }
}

/// The value as CONFIG GET is to print it.
pub(super) fn read_inert(definition: &Definition, text: &str) -> Result<String, String> {
    if definition.shape == Shape::Size {
        let number =
            text.parse::<i64>().ok().or_else(|| redis_bytes(text).filter(|_| !text.is_empty())?.try_into().ok());
        number.map(|number| number.to_string()).ok_or_else(|| "argument couldn't be parsed into an integer".into())
    } else if definition.name == "sanitize-dump-payload" && text.eq_ignore_ascii_case("clients") {
        Ok("clients".into())
    } else if matches!(definition.default, "yes" | "no") {
        Switch.read(text, &false).map(|on| Switch.show(&on))
    } else if text.len() > 4096 {
        Err("argument must be at most 4096 bytes long".into())
    } else {
        Ok(text.into())
    }
}

const DECRYPT_HELP: &str = "Decrypt the key with `openssl pkey`, and let only the server's user read it";
const FIXED_CIPHERS: &str = "the ciphers cannot be chosen";
const CIPHERS_HELP: &str = "Remove it if AES-GCM and ChaCha20-Poly1305, with forward secrecy, meet your policy";

#[rustfmt::skip]
pub(super) const FOREIGN: &[Definition] = &[
    only("aof-disable-auto-gc", &["no"], "old logs are removed with their checkpoint", "Raise checkpoints-kept instead"),
    only("aof-load-truncated", &["yes"], "a log's torn end is always dropped",
        "Remove it; damage before the end stops the server in any case"),
    only("aof-timestamp-enabled", &["no"], "the log cannot be cut back to a time", "Raise checkpoints-kept instead"),
    only("bind-source-addr", &[""], "the source of outgoing connections cannot be chosen", "Choose it with a route"),
    only("import-mode", &["no"], "expiry and eviction cannot be paused", "Remove it"),
    only("maxmemory-clients", &["0", "0%"], "the clients' buffers have no limit of their own",
        "Remove it; maxmemory bounds the buffers together with the data"),
    only("oom-score-adj", &["no"], "the server does not adjust its score", "Use OOMScoreAdjust= in the unit, or choom"),
    only("rdma-port", &["0"], "there is no RDMA", "Remove it"),
    shaped(Shape::Lines, only("rename-command", &[""], "commands cannot be renamed or removed",
        "Take the command from a user instead, as in: user default on nopass ~* &* +@all -flushall")),
    only("replica-ignore-maxmemory", &["yes"], "a replica evicts only what its primary does", "Give both the same maxmemory"),
    only("replica-read-only", &["yes"], "a replica takes no writes of its own", "Remove it"),
    only("socket-mark-id", &["0"], "sockets cannot be marked", "Have the firewall go by the port or the cgroup"),
    only("syslog-enabled", &["no"], "the log cannot go to syslog", "Use logfile, or let systemd pass standard error on"),
    only("tls-auth-clients-user", &["off"], "a certificate cannot stand for a user", "Remove it, and have clients use AUTH"),
    only("tls-auto-reload-interval", &["0"], "certificates are not reloaded on a timer", "Send SIGHUP after a renewal"),
    only("tls-ca-cert-dir", &[""], "authorities are not read from a folder", "Put them in one file, for tls-ca-cert-file"),
    only("tls-ciphers", &[""], FIXED_CIPHERS, CIPHERS_HELP),
    only("tls-ciphersuites", &[""], FIXED_CIPHERS, CIPHERS_HELP),
    shaped(Shape::Secret, only("tls-client-key-file-pass", &[""], "an encrypted key cannot be read", DECRYPT_HELP)),
    shaped(Shape::Secret, only("tls-key-file-pass", &[""], "an encrypted key cannot be read", DECRYPT_HELP)),
    only("unixsocketgroup", &[""], "the socket's group cannot be chosen", "Put the socket in a setgid folder of that group"),

    shaped(Shape::Secret, inert("hash-seed", "")),
    shaped(Shape::List, inert("ignore-warnings", "")),
    shaped(Shape::List, inert("latency-tracking-info-percentiles", "50 99 99.9")),
    shaped(Shape::List, inert("oom-score-adj-values", "0 200 800")),
    shaped(Shape::List, inert("rdma-bind", "")),

    inert("active-defrag-cycle-max", "25"), inert("active-defrag-cycle-min", "1"),
    inert("active-defrag-cycle-us", "500"), inert("active-defrag-ignore-bytes", "104857600"),
    inert("active-defrag-max-scan-fields", "1000"), inert("active-defrag-threshold-lower", "10"),
    inert("active-defrag-threshold-upper", "100"), inert("active-expire-effort", "1"), inert("activedefrag", "no"),
    inert("activerehashing", "yes"), inert("always-show-logo", "no"), inert("aof-rewrite-cpulist", ""),
    inert("aof-rewrite-incremental-fsync", "yes"), inert("aof-use-rdb-preamble", "yes"), inert("availability-zone", ""),
    inert("bgsave-cpulist", ""), inert("bio-cpulist", ""), inert("cluster-allow-replica-migration", "yes"),
    inert("cluster-announce-client-ipv4", ""), inert("cluster-announce-client-ipv6", ""),
    inert("cluster-announce-client-port", "0"), inert("cluster-announce-client-tls-port", "0"),
    inert("cluster-blacklist-ttl", "60"), inert("cluster-config-save-behavior", "sync"),
    inert("cluster-databases", "1"), inert("cluster-message-gossip-perc", "10"),
    inert("cluster-migration-barrier", "1"), inert("cluster-ping-interval", "0"),
    inert("cluster-slot-stats-enabled", "no"), inert("crash-log-enabled", "yes"),
    inert("crash-memcheck-enabled", "yes"), inert("debug-context", ""), inert("disable-thp", "yes"),
    inert("dual-channel-replication-enabled", "no"), inert("dynamic-hz", "yes"), inert("enable-debug-assert", "no"),
    inert("events-per-io-thread", "2"), inert("extended-redis-compatibility", "no"),
    inert("hash-max-listpack-entries", "512"), inert("hash-max-listpack-value", "64"),
    inert("hide-user-data-from-log", "yes"), inert("hll-sparse-max-bytes", "3000"), inert("hz", "10"),
    inert("io-threads", "1"), inert("io-threads-always-active", "no"), inert("io-threads-do-reads", "no"),
    inert("jemalloc-bg-thread", "yes"), inert("key-load-delay", "0"), inert("lazyfree-lazy-eviction", "yes"),
    inert("lazyfree-lazy-expire", "yes"), inert("lazyfree-lazy-server-del", "yes"),
    inert("lazyfree-lazy-user-del", "yes"), inert("lazyfree-lazy-user-flush", "yes"), inert("lfu-decay-time", "1"),
    inert("lfu-log-factor", "10"), inert("list-compress-depth", "0"), inert("list-max-listpack-size", "-2"),
    inert("list-max-ziplist-entries", "512"), inert("list-max-ziplist-value", "64"),
    inert("loading-process-events-interval-bytes", "2097152"), inert("locale-collate", ""),
    inert("log-timestamp-format", "legacy"), inert("lua-enable-insecure-api", "no"),
    inert("lua-replicate-commands", "yes"), inert("max-new-connections-per-cycle", "10"),
    inert("max-new-tls-connections-per-cycle", "1"), inert("maxmemory-eviction-tenacity", "10"),
    inert("maxmemory-samples", "5"), inert("mptcp", "no"), inert("no-appendfsync-on-rewrite", "no"),
    inert("prefetch-batch-max-size", "16"), inert("proc-title-template", "{title} {listen-addr} {server-mode}"),
    inert("propagation-error-behavior", "ignore"), inert("rdb-del-sync-files", "no"), inert("rdb-key-save-delay", "0"),
    inert("rdb-save-incremental-fsync", "yes"), inert("rdb-version-check", "strict"), inert("rdbchecksum", "yes"),
    inert("rdbcompression", "yes"), inert("rdma-completion-vector", "-1"), inert("rdma-rx-size", "1048576"),
    inert("repl-disable-tcp-nodelay", "no"), inert("repl-diskless-load", "disabled"),
    inert("repl-diskless-sync", "yes"), inert("repl-diskless-sync-delay", "5"),
    inert("repl-diskless-sync-max-replicas", "0"), inert("repl-mptcp", "no"),
    inert("replica-ignore-disk-write-errors", "no"), inert("replica-lazy-flush", "yes"),
    inert("sanitize-dump-payload", "no"), inert("server-cpulist", ""), inert("set-max-intset-entries", "512"),
    inert("set-max-listpack-entries", "128"), inert("set-max-listpack-value", "64"), inert("set-proc-title", "yes"),
    inert("shutdown-timeout", "10"), inert("slot-migration-max-failover-repl-bytes", "0"),
    inert("stream-node-max-bytes", "4096"), inert("stream-node-max-entries", "100"), inert("syslog-facility", "local0"),
    inert("syslog-ident", "redis"), inert("tls-dh-params-file", ""), inert("tls-session-cache-size", "20480"),
    inert("tls-session-cache-timeout", "300"), inert("tls-session-caching", "yes"), inert("use-exit-on-panic", "no"),
    inert("watchdog-period", "0"), inert("zset-max-listpack-entries", "128"), inert("zset-max-listpack-value", "64"),
];

/// Their older, or newer, names.
pub(super) const ALIASES: &[(&str, &str)] = &[
    ("aof-rewrite-cpulist", "aof_rewrite_cpulist"),
    ("bgsave-cpulist", "bgsave_cpulist"),
    ("bio-cpulist", "bio_cpulist"),
    ("cluster-replica-no-failover", "cluster-slave-no-failover"),
    ("cluster-replica-validity-factor", "cluster-slave-validity-factor"),
    ("hash-max-listpack-entries", "hash-max-ziplist-entries"),
    ("hash-max-listpack-value", "hash-max-ziplist-value"),
    ("list-max-listpack-size", "list-max-ziplist-size"),
    ("lua-enable-insecure-api", "lua-enable-deprecated-api"),
    ("masterauth", "primaryauth"),
    ("masteruser", "primaryuser"),
    ("min-replicas-max-lag", "min-slaves-max-lag"),
    ("min-replicas-to-write", "min-slaves-to-write"),
    ("repl-ping-replica-period", "repl-ping-slave-period"),
    ("replica-announce-ip", "slave-announce-ip"),
    ("replica-announce-port", "slave-announce-port"),
    ("replica-ignore-maxmemory", "slave-ignore-maxmemory"),
    ("replica-lazy-flush", "slave-lazy-flush"),
    ("replica-priority", "slave-priority"),
    ("replica-read-only", "slave-read-only"),
    ("replica-serve-stale-data", "slave-serve-stale-data"),
    ("replicaof", "slaveof"),
    ("server-cpulist", "server_cpulist"),
    ("zset-max-listpack-entries", "zset-max-ziplist-entries"),
    ("zset-max-listpack-value", "zset-max-ziplist-value"),
];
