//! INFO: the server's figures, under Redis's names where it has them.
//!
//! A figure that is not measured is left out. One that is constant says that a feature is not in use, and is there
//! because clients and monitors look for it.

mod commands;
mod outside;
mod persistence;
mod process;
mod report;
mod storage;

use std::env;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use almandine_core::{Cursor, Database, KeyCounts, Statistics, resident_bytes};
use commands::{commandstats, errorstats, latencystats};
use persistence::persistence;
use process::Usage;
use report::Report;
use storage::storage;

use crate::EVICTION_NAMES;
use crate::clients::{Activity, Paused, Profile};
use crate::dispatch::{Call, Categories, Command, Flags, Outcome};
use crate::hub::{Hub, Topic, lock};
use crate::script::library::Libraries;
use crate::service::Statistic;

pub const COMMANDS: &[Command] = &[Command::new("info", -1, info)
    .summary("Reports the server's figures: the named sections, or the usual ones.")
    .flags(&[Flags::LOADING, Flags::STALE])
    .categories(&[Categories::DANGEROUS])
    .tips(&["nondeterministic_output", "request_policy:all_shards", "response_policy:special"])];

pub const SERVER_NAME: &str = "almandine";

/// The version of Redis that Valkey also gives. Clients choose their commands by it, so HELLO gives it too.
pub const REDIS_VERSION: &str = "7.2.4";

type Section = fn(&mut Report, &Call<'_>);

const SECTIONS: &[(&str, Section)] = &[
    ("Server", server),
    ("Clients", clients),
    ("Memory", memory),
    ("Persistence", persistence),
    ("Stats", stats),
    ("Replication", replication),
    ("CPU", cpu),
    ("Modules", modules),
    ("Commandstats", commandstats),
    ("Errorstats", errorstats),
    ("Latencystats", latencystats),
    ("Cluster", cluster),
    ("Store", store),
    ("Storage", storage),
    ("Keyspace", keyspace),
];

fn info(call: &mut Call<'_>) -> Outcome {
    let names = &call.args[1..];
    let is_named = |word: &str| names.iter().any(|name| name.eq_ignore_ascii_case(word.as_bytes()));
    let (wants_all, wants_usual) = (is_named("all") || is_named("everything"), names.is_empty() || is_named("default"));
    let is_wanted = |title: &str| {
        wants_all || is_named(title) || (wants_usual && !["Commandstats", "Latencystats"].contains(&title))
    };
    let mut report = Report::default();
    for (title, section) in SECTIONS.iter().filter(|(title, _)| is_wanted(title)) {
        report.section(title);
        section(&mut report, call);
    }
    call.reply.verbatim(report.as_bytes());
    Ok(())
}

fn server(report: &mut Report, Call { service, .. }: &Call<'_>) {
    const SECONDS_PER_DAY: u64 = 24 * 60 * 60;
    let (runtime, driver) = service.host.runtime();
    let (system, uptime) = (rustix::system::uname(), service.started.elapsed().as_secs());
    report.field("redis_version", REDIS_VERSION);
    report.field("server_name", SERVER_NAME);
    report.field("almandine_version", env!("CARGO_PKG_VERSION"));
    // Redis's name for it, and Valkey's.
    report.field("redis_mode", service.mode());
    report.field("server_mode", service.mode());
    report.field("os", [system.sysname(), system.release(), system.machine()].map(|s| s.to_string_lossy()).join(" "));
    report.field("arch_bits", usize::BITS);
    report.field("runtime", runtime);
    report.field("multiplexing_api", driver);
    report.field("worker_threads", service.desks.len());
    report.field("process_id", std::process::id());
    report.field("run_id", &service.run_id);
    if let Some((_, port)) = service.host.configuration().entries().iter().find(|(name, _)| name == "port") {
        report.field("tcp_port", port);
    }
    report.field("server_time_usec", SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros());
    report.field("uptime_in_seconds", uptime);
    report.field("uptime_in_days", uptime / SECONDS_PER_DAY);
    report.field("executable", env::current_exe().unwrap_or_default().display());
    report.field("config_file", service.host.config_file().unwrap_or_default().display());
}

fn clients(report: &mut Report, call: &Call<'_>) {
    report.field("connected_clients", call.service.clients.len());
    report.field("maxclients", call.limits.max_clients);
    let all = call.service.clients.all();
    let count = |is_counted: fn(&Profile) -> bool| all.iter().filter(|client| is_counted(&client.profile())).count();
    report.field("blocked_clients", count(Profile::is_blocked));
    report.field("watching_clients", count(|profile| profile.activity.watched_keys > 0));
    report.field("pubsub_clients", count(|profile| profile.activity.subscriptions != [0; 3]));
    report.field("tracking_clients", call.service.hub.tracking.clients());
    let sum = |figure: fn(&Activity) -> usize| all.iter().map(move |client| figure(&client.profile().activity));
    report.field("total_watched_keys", sum(|activity| activity.watched_keys).sum::<usize>());
    report.field("client_recent_max_input_buffer", sum(|activity| activity.input_capacity).max().unwrap_or(0));
    report.field("client_recent_max_output_buffer", sum(|activity| activity.output_bytes).max().unwrap_or(0));
    let (reason, actions, left) = match call.service.pause.current() {
        Some((what, until)) => {
            ("client_pause", if what == Paused::All { "all" } else { "write" }, until - Instant::now())
        }
        None => ("none", "none", Duration::ZERO),
    };
    report.field("paused_reason", reason);
    report.field("paused_actions", actions);
    report.field("paused_timeout_milliseconds", left.as_millis());
}

fn memory(report: &mut Report, call: &Call<'_>) {
    let (usage, cap) = (call.store.usage(), call.limits.cap);
    let (used, dataset) = (usage.total(), usage.records + usage.heap);
    report.size("used_memory", used);
    let mut samples = lock(&call.service.samples);
    samples.peak_bytes = samples.peak_bytes.max(used);
    report.size("used_memory_peak", samples.peak_bytes);
    drop(samples);
    report.field("used_memory_overhead", used - dataset);
    report.field("used_memory_dataset", dataset);
    if let Some(resident) = resident_bytes() {
        report.size("used_memory_rss", resident);
        report.field("mem_fragmentation_ratio", format_args!("{:.2}", resident as f64 / used as f64));
        report.field("mem_fragmentation_bytes", resident as i64 - used as i64);
    }
    let system = rustix::system::sysinfo();
    report.size("total_system_memory", system.totalram * u64::from(system.mem_unit));
    report.size("maxmemory", cap.bytes);
    let policy = EVICTION_NAMES.iter().find(|(_, eviction)| *eviction == cap.eviction);
    report.field("maxmemory_policy", policy.map_or("", |(name, _)| name));
    report.field("mem_not_counted_for_evict", used - usage.counted(cap.bytes));
    report.field("mem_clients_normal", usage.outside);
    report.field("mem_aof_buffer", usage.ring);
    let ((scripts, script_bytes, _), libraries) =
        (call.service.scripts.cache.figures(), Libraries(call.service.store.annex()));
    report.field("used_memory_scripts_eval", script_bytes);
    report.field("number_of_cached_scripts", scripts);
    report.field("number_of_functions", libraries.functions().count());
    report.field("number_of_libraries", libraries.sources().count());
}

const LOSSES: [&str; 6] =
    ["expired_keys", "evicted_keys", "evicted_scripts", "sync_full", "sync_partial_ok", "sync_partial_err"];

/// The totals that are counted outside the service.
pub(super) fn losses(call: &Call<'_>) -> [u64; 6] {
    let [full, partial, refused] =
        call.service.replication.get().map(|replication| replication.syncs()).unwrap_or_default();
    let Statistics { expired_keys, evicted_keys, .. } = call.store.statistics();
    [expired_keys, evicted_keys, call.service.scripts.cache.figures().2, full, partial, refused]
}

fn stats(report: &mut Report, call: &Call<'_>) {
    let [commands, received, sent] = lock(&call.service.samples).rates();
    report.field("total_commands_processed", call.service.commands());
    report.field("instantaneous_ops_per_sec", commands.round());
    report.field("instantaneous_input_kbps", format_args!("{:.2}", received / 1024.0));
    report.field("instantaneous_output_kbps", format_args!("{:.2}", sent / 1024.0));
    for (name, statistic) in [
        ("total_connections_received", Statistic::Connections),
        ("total_net_input_bytes", Statistic::ReceivedBytes),
        ("total_net_output_bytes", Statistic::SentBytes),
        ("rejected_connections", Statistic::RejectedConnections),
        ("evicted_clients", Statistic::EvictedClients),
        ("keyspace_hits", Statistic::KeyspaceHits),
        ("keyspace_misses", Statistic::KeyspaceMisses),
        ("total_error_replies", Statistic::ErrorReplies),
        ("client_query_buffer_limit_disconnections", Statistic::QueryLimitDisconnections),
        ("client_output_buffer_limit_disconnections", Statistic::OutputLimitDisconnections),
        ("acl_access_denied_auth", Statistic::DeniedLogins),
        ("acl_access_denied_cmd", Statistic::DeniedCommands),
        ("acl_access_denied_key", Statistic::DeniedKeys),
        ("acl_access_denied_channel", Statistic::DeniedChannels),
    ] {
        report.field(name, call.service.total(statistic));
    }
    let before = lock(&call.service.baseline).losses;
    for ((name, now), before) in LOSSES.into_iter().zip(losses(call)).zip(before) {
        report.field(name, now.saturating_sub(before));
    }
    let Hub { topics, tracking, .. } = &*call.service.hub;
    for (name, topic) in ["pubsub_channels", "pubsub_patterns", "pubsubshard_channels"].into_iter().zip(Topic::ALL) {
        report.field(name, topics.count(topic));
    }
    report.field("tracking_total_keys", tracking.keys());
    report.field("tracking_total_prefixes", tracking.prefixes());
}

fn replication(report: &mut Report, call: &Call<'_>) {
    let figures = call.service.replication.get().map(|replication| replication.figures());
    figures.iter().flatten().for_each(|(name, value)| report.field(name, value));
}

fn cpu(report: &mut Report, _: &Call<'_>) {
    if let Some(usage) = Usage::read() {
        report.field("used_cpu_sys", format_args!("{:.6}", usage.system_seconds));
        report.field("used_cpu_user", format_args!("{:.6}", usage.user_seconds));
    }
}

fn modules(report: &mut Report, call: &Call<'_>) {
    for loaded in call.service.table.modules() {
        report.field("module", format_args!("name={},ver={}", loaded.module.name, loaded.module.version));
    }
}

fn cluster(report: &mut Report, call: &Call<'_>) {
    report.field("cluster_enabled", u8::from(call.service.is_clustered()));
}

fn store(report: &mut Report, call: &Call<'_>) {
    let statistics = call.store.statistics();
    report.field("store_index_bytes", statistics.index_bytes);
    report.field("store_overflow_bytes", statistics.overflow_bytes);
    report.field("store_log_bytes", statistics.log_bytes);
    report.field("store_dead_bytes", statistics.dead_bytes);
    report.field("store_heap_bytes", statistics.heap_bytes);
    report.field("store_timer_bytes", statistics.timer_bytes);
    report.field("store_reused_slots", statistics.reused_slots);
    report.field("store_compacted_pages", statistics.compacted_pages);
}

fn keyspace(report: &mut Report, call: &Call<'_>) {
    for database in Database::all() {
        let KeyCounts { keys: keys @ 1.., expiring, .. } = call.store.count(database) else { continue };
        let ttl = if expiring == 0 { 0 } else { sampled_ttl(call, database) };
        report.field(&format!("db{}", database.number()), format_args!("keys={keys},expires={expiring},avg_ttl={ttl}"));
    }
}

/// The mean time to live, in milliseconds, of the expiring keys among a few dozen. 0 is "no estimate", as in Redis.
fn sampled_ttl(call: &Call<'_>, database: Database) -> i128 {
    const SAMPLE: usize = 64;
    let (now, mut total, mut count) = (call.store.now().0, 0, 0);
    // The order is that of the hashes, so the first keys are as good as any. A busy bucket only shortens the sample.
    let _ = call.store.scan(database, Cursor::START, SAMPLE, |record| {
        if let Some(expiry) = record.expiry() {
            total += i128::from(expiry.0 - now);
            count += 1;
        }
    });
    total / count.max(1)
}
