//! The settings of a running server, as CONFIG GET and CONFIG SET see them.

use std::sync::{Mutex, MutexGuard, PoisonError};

use almandine_core::Cap;
use almandine_core::durable::Policy;
use almandine_protocol::{AccessSettings, ChangeError, Configuration, Limits, Monitoring, cluster, replication};

use super::layers::{Given, inert_warning};
use super::rewrite::rewrite;
use super::syntax::Shape;
use super::table::{Definition, Mutability, Settings};

/// Puts the would-be settings into effect, or says why they cannot be. It is told which have been set, even to the value that
/// they had.
pub type OnChange = Box<dyn Fn(&Settings, &[&str]) -> Result<(), String> + Send + Sync>;

/// Settings that clients can read and change.
pub struct LiveSettings {
    current: Mutex<Settings>,
    on_change: OnChange,
}

impl LiveSettings {
    /// `on_change` sees each valid change before it is kept, one at a time and under a lock, so it must not call back.
    /// If it refuses, it must leave no effect of its own behind.
    pub fn new(settings: Settings, on_change: OnChange) -> Self {
        Self { current: Mutex::new(settings), on_change }
    }

    /// No setting changes while this is held.
    pub fn current(&self) -> MutexGuard<'_, Settings> {
        // The settings are only ever replaced whole, so a panic under the lock leaves them valid.
        self.current.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Configuration for LiveSettings {
    fn entries(&self) -> Vec<(String, String)> {
        let settings = self.current();
        let listed = Definition::all().filter(|definition| definition.shape != Shape::Lines);
        let named = listed.flat_map(|definition| definition.names().map(move |name| (name, definition)));
        named.map(|(name, definition)| (name.to_owned(), definition.show(&settings))).collect()
    }

    fn change(&self, changes: &[(String, String)]) -> Result<(), ChangeError> {
        let definitions = changeable_definitions(changes)?;
        let mut current = self.current();
        let mut next = current.clone();
        for (definition, (_, text)) in definitions.iter().zip(changes) {
            definition
                .read(&mut next, &Given::Text(text.clone()))
                .map_err(|reason| refused(definition.name, reason))?;
        }
        // A veto does not say which setting it is about, so the first that differs is named.
        let changed = definitions.iter().find(|each| each.show(&next) != each.show(&current)).or(definitions.first());
        let names: Vec<&str> = definitions.iter().map(|definition| definition.name).collect();
        (self.on_change)(&next, &names).map_err(|reason| refused(changed.map_or("", |each| each.name), reason))?;
        let unreported = next.inert.keys().copied().filter(|name| !current.inert.contains_key(name));
        inert_warning(unreported).inspect(|warning| tracing::warn!("{warning}"));
        *current = next;
        Ok(())
    }

    fn is_protected(&self, name: &str) -> bool {
        Definition::named(&name.to_ascii_lowercase())
            .is_some_and(|each| matches!(each.mutability, Mutability::Protected | Mutability::ProtectedAndFixed))
    }

    fn limits(&self) -> Limits {
        let settings = self.current();
        let mut limits = Limits::default();
        limits.max_bulk_bytes = settings.proto_max_bulk_len;
        limits.query_buffer_bytes = settings.client_query_buffer_limit;
        limits.output = settings.client_output_buffer_limit.normal;
        limits.subscriber_output = settings.client_output_buffer_limit.pubsub;
        limits.keyspace_events = settings.notify_keyspace_events;
        limits.tracked_keys = settings.tracking_table_max_keys;
        limits.busy_millis = settings.busy_reply_threshold;
        limits.script_bytes = settings.lua_script_memory_limit;
        limits.module_command = settings.enable_module_command;
        limits.debug_command = settings.enable_debug_command;
        limits.protected_configs = settings.enable_protected_configs;
        limits.is_protected = settings.protected_mode;
        limits.idle_seconds = settings.timeout;
        limits.max_clients = settings.maxclients;
        limits.cap = Cap {
            bytes: settings.maxmemory as u64,
            data_bytes: settings.memory as u64,
            eviction: settings.maxmemory_policy,
        };
        limits
    }

    fn policy(&self) -> Policy {
        self.current().policy()
    }

    fn replication(&self) -> replication::Settings {
        self.current().replication()
    }

    fn note_primary(&self, primary: Option<&replication::Address>) {
        let mut settings = self.current();
        // A node has that in its own file.
        settings.replicaof = primary.filter(|_| !settings.cluster_enabled).cloned();
    }

    fn cluster(&self) -> cluster::Settings {
        self.current().cluster()
    }

    fn access(&self) -> AccessSettings {
        self.current().access()
    }

    fn monitoring(&self) -> Monitoring {
        let (settings, mut monitoring) = (self.current(), Monitoring::default());
        monitoring.logs = [
            (settings.slowlog_log_slower_than, settings.slowlog_max_len),
            (settings.commandlog_request_larger_than, settings.commandlog_large_request_max_len),
            (settings.commandlog_reply_larger_than, settings.commandlog_large_reply_max_len),
        ];
        monitoring.latency_millis = settings.latency_monitor_threshold;
        monitoring.has_histograms = settings.latency_tracking;
        monitoring
    }

    fn rewrite(&self, users: &[Vec<String>]) -> Result<(), String> {
        // Held throughout, so that of two rewrites the later one is what the file has.
        let current = self.current();
        let path = current.config_file.as_ref().ok_or("The server is running without a config file")?;
        let settings = Settings { users: users.to_vec(), ..current.clone() };
        rewrite(path, &current.started_in, &settings).map_err(|cause| format!("Rewriting config file: {cause}"))
    }
}

/// Like Valkey, checks every name before any value, and quotes a name here as the client wrote it.
fn changeable_definitions(changes: &[(String, String)]) -> Result<Vec<&'static Definition>, ChangeError> {
    let mut definitions: Vec<&Definition> = Vec::new();
    for (name, _) in changes {
        let definition = Definition::named(&name.to_ascii_lowercase()).filter(|each| each.shape != Shape::Lines);
        let definition = definition.ok_or_else(|| ChangeError::Unknown { name: name.clone() })?;
        match definition.mutability {
            Mutability::Fixed | Mutability::ProtectedAndFixed => {
                return Err(refused(name, "can't set immutable config"));
            }
            _ if definitions.iter().any(|earlier| earlier.name == definition.name) => {
                return Err(refused(name, "duplicate parameter"));
            }
            _ => definitions.push(definition),
        }
    }
    Ok(definitions)
}

fn refused(name: &str, reason: impl Into<String>) -> ChangeError {
    ChangeError::Refused { name: name.to_owned(), reason: reason.into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OUTPUT: &str = "client-output-buffer-limit";

    fn live() -> LiveSettings {
        let (settings, _) = Settings::from_sources(None, Default::default(), []).unwrap();
        LiveSettings::new(
            settings,
            Box::new(|next, _| if next.maxclients > 50_000 { Err("too many".into()) } else { Ok(()) }),
        )
    }

    fn set(live: &LiveSettings, changes: &[(&str, &str)]) -> Result<(), ChangeError> {
        live.change(&changes.iter().map(|&(name, value)| (name.into(), value.into())).collect::<Vec<_>>())
    }

    fn get(live: &LiveSettings, name: &str) -> String {
        live.entries().into_iter().find(|entry| entry.0 == name).unwrap().1
    }

    #[test]
    fn values_print_as_valkey_prints_them() {
        let live = live();
        for (name, value) in [
            ("bind", "127.0.0.1 -::1"),
            ("unixsocket", ""),
            ("loglevel", "notice"),
            ("proto-max-bulk-len", "536870912"),
            (OUTPUT, "normal 2147483648 0 0 slave 268435456 67108864 60 pubsub 33554432 8388608 60"),
            ("save", "3600 1 300 100 60 10000"),
            ("appendonly", "no"),
        ] {
            assert_eq!(get(&live, name), value);
        }
    }

    #[test]
    fn every_printed_value_reads_back() {
        let settings = live().current().clone();
        for definition in Definition::all() {
            for given in [Given::Text(definition.show(&settings)), Given::Lines(definition.lines(&settings))] {
                let mut copy = Settings::blank();
                definition.read(&mut copy, &given).unwrap();
                assert_eq!(definition.show(&copy), definition.show(&settings), "{}", definition.name);
            }
        }
    }

    #[test]
    fn the_default_limits_are_the_protocols() {
        assert_eq!(live().limits(), Limits::default());
    }

    #[test]
    fn a_change_reaches_the_limits() {
        let live = live();
        set(&live, &[("MaxClients", "5"), ("proto-max-bulk-len", "2MB"), ("client-query-buffer-limit", "3m")]).unwrap();
        set(&live, &[(OUTPUT, "NORMAL 1k 1kb 3"), ("loglevel", "DEBUG"), ("save", ""), ("appendonly", "NO")]).unwrap();
        set(&live, &[(OUTPUT, "replica 1 2 3 pubsub 4 5 6")]).unwrap();
        let limits = live.limits();
        assert_eq!((limits.max_clients, limits.max_bulk_bytes, limits.query_buffer_bytes), (5, 2 << 20, 3_000_000));
        assert_eq!((limits.output.hard_bytes, limits.output.soft_bytes, limits.output.soft_seconds), (1000, 1024, 3));
        assert_eq!(get(&live, OUTPUT), "normal 1000 1024 3 slave 1 2 3 pubsub 4 5 6");
        assert_eq!(get(&live, "loglevel"), "debug");
    }

    #[test]
    fn refusals_are_worded_as_valkeys() {
        let not_integer = "argument couldn't be parsed into an integer";
        let levels = "argument(s) must be one of the following: debug, verbose, notice, warning, nothing";
        let query_range = "argument must be between 1048576 and 9223372036854775807 inclusive";
        for (name, value, reason) in [
            ("Databases", "16", "can't set immutable config"),
            ("dir", ".", "can't set immutable config"),
            ("hz", "often", not_integer),
            ("rdma-port", "1", "there is no RDMA"),
            ("loglevel", " notice", levels),
            ("maxclients", "+5", not_integer),
            ("maxclients", "05", not_integer),
            ("maxclients", "-0", not_integer),
            ("maxclients", "9223372036854775808", not_integer),
            ("maxclients", "-1", "argument must be between 1 and 4294967295 inclusive"),
            ("proto-max-bulk-len", "1.5mb", "argument must be a memory value"),
            ("client-query-buffer-limit", "", query_range),
            ("client-query-buffer-limit", "9223372036854775808", query_range),
            (OUTPUT, "normal", "Wrong number of arguments in buffer limit configuration."),
            (OUTPUT, "primary 1 1 1", "Invalid client class specified in buffer limit configuration."),
            (OUTPUT, "normal 1 1 -1", "Error in hard, soft or soft_seconds setting in buffer limit configuration."),
            ("appendonly", "x", "argument must be 'yes' or 'no'"),
        ] {
            assert_eq!(set(&live(), &[(name, value)]), Err(refused(name, reason)), "{value}");
        }
        assert_eq!(set(&live(), &[("MaxClients", "x")]), Err(refused("maxclients", not_integer)));
    }

    #[test]
    fn a_refused_change_changes_nothing() {
        let live = live();
        let before = live.entries();
        for (changes, error) in [
            ([("maxclients", "x"), ("Nope", "1")], ChangeError::Unknown { name: "Nope".into() }),
            ([("maxclients", "5"), ("MAXCLIENTS", "6")], refused("MAXCLIENTS", "duplicate parameter")),
            ([("maxclients", "5"), ("appendonly", "1")], refused("appendonly", "argument must be 'yes' or 'no'")),
            ([("loglevel", "notice"), ("maxclients", "50001")], refused("maxclients", "too many")),
        ] {
            assert_eq!(set(&live, &changes), Err(error));
            assert_eq!(live.entries(), before);
        }
    }
}
