//! Which of INFO's fields are metrics.
//!
//! One that begins with `redis_` has the name that the Redis exporter gives it, so that dashboards work unchanged. One that ends
//! in `_total` is a counter, and any other a gauge.

use Unit::{Micros, Millis, One, Verdict};

pub struct Metric {
    pub field: &'static str,
    pub name: &'static str,
    pub unit: Unit,
    pub help: &'static str,
}

/// What INFO gives a figure in.
#[derive(Clone, Copy)]
pub enum Unit {
    One,
    Millis,
    Micros,
    /// `ok` or `err`.
    Verdict,
}

impl Unit {
    pub fn convert(self, text: &str) -> Option<f64> {
        let number = text.parse::<f64>().ok().filter(|number| number.is_finite());
        match self {
            One => number,
            Millis => Some(number? / 1e3),
            Micros => Some(number? / 1e6),
            Verdict => Some((text == "ok").into()),
        }
    }
}

/// Lines of `field=value` pairs, whose names begin alike. The label has the rest of the name after a `_`, or else all of it.
pub struct Family {
    pub prefix: &'static str,
    pub label: &'static str,
    pub metrics: &'static [Metric],
}

const fn metric(field: &'static str, name: &'static str, unit: Unit, help: &'static str) -> Metric {
    Metric { field, name, unit, help }
}

pub const FIELDS: &[Metric] = &[
    metric("uptime_in_seconds", "redis_uptime_in_seconds", One, "The time since the start."),
    metric("worker_threads", "almandine_worker_threads", One, "Threads that serve clients."),
    metric("connected_clients", "redis_connected_clients", One, "Open connections."),
    metric("maxclients", "redis_config_maxclients", One, "The most connections at one time."),
    metric("blocked_clients", "redis_blocked_clients", One, "Clients that wait in a blocking command."),
    metric("tracking_clients", "redis_tracking_clients", One, "Clients with CLIENT TRACKING on."),
    metric("pubsub_clients", "almandine_pubsub_clients", One, "Clients with a subscription."),
    metric("watching_clients", "almandine_watching_clients", One, "Clients that watch keys."),
    metric("used_memory", "redis_memory_used_bytes", One, "Memory for the data, its index and the buffers."),
    metric("used_memory_rss", "redis_memory_used_rss_bytes", One, "Resident memory."),
    metric("used_memory_peak", "redis_memory_used_peak_bytes", One, "The most memory that has been in use."),
    metric("used_memory_dataset", "redis_memory_used_dataset_bytes", One, "Memory for keys and values."),
    metric("used_memory_overhead", "redis_memory_used_overhead_bytes", One, "Memory for all but keys and values."),
    metric("maxmemory", "redis_memory_max_bytes", One, "The cap on memory, or 0."),
    metric("mem_fragmentation_ratio", "redis_mem_fragmentation_ratio", One, "Resident memory over used memory."),
    metric("mem_clients_normal", "redis_mem_clients_normal", One, "Bytes in the buffers of clients."),
    metric("number_of_cached_scripts", "redis_number_of_cached_scripts", One, "Scripts in the cache."),
    metric("loading", "redis_loading_dump_file", One, "Whether the data is being recovered."),
    metric("writes_refused", "almandine_writes_refused", One, "Whether writes are refused after a fault of the disk."),
    metric(
        "rdb_changes_since_last_save",
        "redis_rdb_changes_since_last_save",
        One,
        "Changes since the last checkpoint began.",
    ),
    metric("rdb_bgsave_in_progress", "redis_rdb_bgsave_in_progress", One, "Whether a checkpoint is being taken."),
    metric("rdb_last_save_time", "redis_rdb_last_save_timestamp_seconds", One, "When the last checkpoint was taken."),
    metric("rdb_last_bgsave_status", "redis_rdb_last_bgsave_status", Verdict, "Whether the last checkpoint succeeded."),
    metric(
        "rdb_last_bgsave_time_sec",
        "almandine_last_checkpoint_duration_seconds",
        One,
        "How long the last checkpoint took, or -1.",
    ),
    metric("rdb_saves", "almandine_checkpoints_total", One, "Checkpoints taken."),
    metric("aof_enabled", "redis_aof_enabled", One, "Whether writes are logged."),
    metric(
        "aof_rewrite_in_progress",
        "redis_aof_rewrite_in_progress",
        One,
        "Whether a checkpoint is being taken to cut the log.",
    ),
    metric(
        "aof_last_bgrewrite_status",
        "redis_aof_last_bgrewrite_status",
        Verdict,
        "Whether the last such checkpoint succeeded.",
    ),
    metric(
        "aof_last_write_status",
        "redis_aof_last_write_status",
        Verdict,
        "Whether the last write to the log succeeded.",
    ),
    metric("aof_current_size", "redis_aof_current_size_bytes", One, "The last checkpoint and the log after it."),
    metric("aof_base_size", "redis_aof_base_size_bytes", One, "The last checkpoint."),
    metric("total_connections_received", "redis_connections_received_total", One, "Connections accepted."),
    metric("rejected_connections", "redis_rejected_connections_total", One, "Connections turned away."),
    metric("total_commands_processed", "redis_commands_processed_total", One, "Commands run."),
    metric("total_net_input_bytes", "redis_net_input_bytes_total", One, "Requests received."),
    metric("total_net_output_bytes", "redis_net_output_bytes_total", One, "Replies sent."),
    metric("total_error_replies", "almandine_error_replies_total", One, "Replies that were errors."),
    metric("keyspace_hits", "redis_keyspace_hits_total", One, "Reads that found their key."),
    metric("keyspace_misses", "redis_keyspace_misses_total", One, "Reads that did not."),
    metric("expired_keys", "redis_expired_keys_total", One, "Keys removed at their expiry."),
    metric("evicted_keys", "redis_evicted_keys_total", One, "Keys removed at maxmemory."),
    metric("evicted_clients", "almandine_evicted_clients_total", One, "Clients dropped at maxmemory."),
    metric(
        "client_query_buffer_limit_disconnections",
        "almandine_query_limit_disconnections_total",
        One,
        "Clients dropped for their input.",
    ),
    metric(
        "client_output_buffer_limit_disconnections",
        "almandine_output_limit_disconnections_total",
        One,
        "Clients dropped for unread replies.",
    ),
    metric("acl_access_denied_auth", "almandine_denied_logins_total", One, "Logins that failed."),
    metric("acl_access_denied_cmd", "almandine_denied_commands_total", One, "Commands that the user may not run."),
    metric("acl_access_denied_key", "almandine_denied_keys_total", One, "Commands refused for a key."),
    metric("acl_access_denied_channel", "almandine_denied_channels_total", One, "Commands refused for a channel."),
    metric("pubsub_channels", "redis_pubsub_channels", One, "Channels with a subscriber."),
    metric("pubsub_patterns", "redis_pubsub_patterns", One, "Patterns with a subscriber."),
    metric("tracking_total_keys", "redis_tracking_total_keys", One, "Keys remembered for CLIENT TRACKING."),
    metric("connected_slaves", "redis_connected_slaves", One, "Replicas."),
    metric("master_repl_offset", "redis_master_repl_offset", One, "The offset in the replication stream."),
    metric(
        "master_last_io_seconds_ago",
        "almandine_primary_silence_seconds",
        One,
        "Since the primary was heard; -1 while the link is down.",
    ),
    metric("sync_full", "almandine_full_syncs_total", One, "Replicas that have needed a snapshot."),
    metric("used_cpu_sys", "redis_cpu_sys_seconds_total", One, "Processor time in the kernel."),
    metric("used_cpu_user", "redis_cpu_user_seconds_total", One, "Processor time in the server."),
    metric("store_index_bytes", "almandine_store_index_bytes", One, "The main buckets of the index."),
    metric("store_overflow_bytes", "almandine_store_overflow_bytes", One, "The overflow buckets of the index."),
    metric("store_log_bytes", "almandine_store_log_bytes", One, "The pages of records in memory."),
    metric("store_dead_bytes", "almandine_store_dead_bytes", One, "The part of those that holds no record."),
    metric("store_heap_bytes", "almandine_store_heap_bytes", One, "Large values and collections."),
    metric("store_compacted_pages", "almandine_store_compacted_pages_total", One, "Pages freed by compaction."),
    metric("storage_cold_keys", "almandine_storage_cold_keys", One, "Keys that are only on disk."),
    metric("storage_cached_keys", "almandine_storage_cached_keys", One, "Keys that are on disk and in memory."),
    metric("storage_segments", "almandine_storage_segments", One, "Files of the storage tier."),
    metric("storage_disk_bytes", "almandine_storage_disk_bytes", One, "The size of those files."),
    metric("storage_live_bytes", "almandine_storage_live_bytes", One, "The part of them that is in use."),
    metric("storage_reads", "almandine_storage_reads_total", One, "Reads from those files."),
    metric("storage_failed_reads", "almandine_storage_failed_reads_total", One, "Reads that failed."),
    metric("storage_spilled_bytes", "almandine_storage_spilled_bytes_total", One, "Records moved to disk."),
    metric(
        "storage_compacted_bytes",
        "almandine_storage_compacted_bytes_total",
        One,
        "Records written again by compaction.",
    ),
    metric("object_store_status", "almandine_object_store_status", Verdict, "Whether the last upload succeeded."),
    metric(
        "object_store_pending_bytes",
        "almandine_object_store_pending_bytes",
        One,
        "What the bucket does not have yet.",
    ),
    metric(
        "object_store_uploaded_bytes",
        "almandine_object_store_uploaded_bytes_total",
        One,
        "What has been uploaded.",
    ),
    metric("object_store_reads", "almandine_object_store_reads_total", One, "Reads from the bucket."),
];

pub const FAMILIES: &[Family] = &[
    Family {
        prefix: "db",
        label: "db",
        metrics: &[
            metric("keys", "redis_db_keys", One, "Keys in the database."),
            metric("expires", "redis_db_keys_expiring", One, "Keys with an expiry."),
            metric("avg_ttl", "redis_db_avg_ttl_seconds", Millis, "The mean time to live in a sample of those."),
        ],
    },
    Family {
        prefix: "cmdstat_",
        label: "cmd",
        metrics: &[
            metric("calls", "redis_commands_total", One, "Runs of the command."),
            metric("usec", "redis_commands_duration_seconds_total", Micros, "The time that they took."),
            metric("rejected_calls", "redis_commands_rejected_calls_total", One, "Calls refused before a run."),
            metric("failed_calls", "redis_commands_failed_calls_total", One, "Runs that ended in an error."),
        ],
    },
    Family {
        prefix: "errorstat_",
        label: "err",
        metrics: &[metric("count", "redis_errors_total", One, "Error replies with this code.")],
    },
];
