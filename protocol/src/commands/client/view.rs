//! One client at one moment, as CLIENT's filters and lines see it.

use std::sync::atomic::Ordering;
use std::sync::{Arc, MutexGuard};

use almandine_core::UnixMillis;

use super::tracking::redirection;
use crate::clients::{Activity, Handle, Profile, Traits};
use crate::dispatch::Call;
use crate::hub::{Mode, Topic, Tracker};
use crate::resp::until_nul;

/// The part of a client's text that its line shows. As in Redis, that ends at the first NUL.
pub fn shown(text: &[u8]) -> &[u8] {
    until_nul(text)
}

/// It holds the lock on the client's profile, so a command has only one at a time.
pub struct View<'a> {
    pub handle: &'a Handle,
    pub profile: MutexGuard<'a, Profile>,
    /// The profile's, brought up to date if this is the caller.
    pub activity: Activity,
    pub is_caller: bool,
    tracker: Option<Arc<Tracker>>,
    now: UnixMillis,
}

impl<'a> View<'a> {
    pub fn new(handle: &'a Handle, call: &Call<'_>) -> Self {
        let tracker = call.service.hub.tracking.tracker(handle.id);
        let (profile, now, is_caller) = (handle.profile(), call.store.now(), handle.id == call.client.handle.id);
        let mut activity = profile.activity;
        if is_caller {
            activity.database = call.client.database;
            activity.version = call.reply.version;
            activity.last_command = call.client.last_command;
            (activity.last_active, activity.traits) = (now, call.client.traits);
            activity.watched_keys = call.client.watches.len();
            activity.subscriptions = Topic::ALL.map(|topic| call.client.subscriptions.count(topic));
        }
        Self { handle, profile, activity, is_caller, tracker, now }
    }

    pub fn age_seconds(&self) -> i64 {
        self.seconds_since(self.handle.connected_at)
    }

    pub fn idle_seconds(&self) -> i64 {
        self.seconds_since(self.activity.last_active)
    }

    fn seconds_since(&self, then: UnixMillis) -> i64 {
        (self.now.0 - then.0).max(0) / 1000
    }

    pub fn is_subscriber(&self) -> bool {
        self.activity.subscriptions != [0; 3]
    }

    /// Redis's letters for the client's state, or for none of them.
    pub fn flags(&self) -> String {
        let tracker = self.tracker.as_deref();
        let letters = [
            ('O', self.activity.traits.contains(Traits::MONITOR)),
            ('S', self.activity.traits.contains(Traits::REPLICA)),
            ('P', self.is_subscriber()),
            ('x', self.activity.queued.is_some()),
            ('b', self.profile.is_blocked()),
            ('t', tracker.is_some()),
            ('R', tracker.is_some_and(|tracker| tracker.is_broken.load(Ordering::Relaxed))),
            ('B', tracker.is_some_and(|tracker| tracker.mode == Mode::Broadcast)),
            ('r', self.activity.traits.contains(Traits::READS_HERE)),
            ('U', self.handle.endpoints.is_unix),
            ('e', self.activity.traits.contains(Traits::NO_EVICT) && !self.activity.traits.contains(Traits::REPLICA)),
            ('T', self.activity.traits.contains(Traits::NO_TOUCH)),
        ];
        let flags: String = letters.into_iter().filter_map(|(letter, applies)| applies.then_some(letter)).collect();
        if flags.is_empty() { "N".into() } else { flags }
    }

    /// Appends the client's line. Arguments are borrowed from the input and replies are in no list, so
    /// `argv-mem` and `oll` are 0.
    pub fn describe(&self, text: &mut Vec<u8>) {
        let Handle { id, endpoints, descriptor, .. } = self.handle;
        let Activity { input_bytes, input_capacity, output_bytes, received_bytes, sent_bytes, commands, .. } =
            self.activity;
        let Activity { queued_bytes, watched_keys, subscriptions: [channels, patterns, shards], .. } = self.activity;
        let Profile { name, library_name, library_version, .. } = &*self.profile;

        let identity = format!("id={id} addr={} laddr={} fd={descriptor} name=", endpoints.peer, endpoints.local);
        let state = format!(
            " age={age} idle={idle} flags={flag} capa={capabilities} db={database} sub={channels} psub={patterns} \
             ssub={shards} multi={queued} watch={watched_keys} \
             qbuf={input_bytes} qbuf-free={input_room} argv-mem=0 multi-mem={queued_bytes} obl={output_bytes} \
             oll=0 omem={output_bytes} tot-mem={memory} events={events} cmd={command} user={user} redir={redirection} \
             resp={version} lib-name=",
            redirection = redirection(self.tracker.as_deref()),
            user = String::from_utf8_lossy(self.profile.user_name()),
            capabilities = if self.activity.traits.contains(Traits::FOLLOWS_REDIRECTS) { "r" } else { "" },
            age = self.age_seconds(),
            idle = self.idle_seconds(),
            flag = self.flags(),
            queued = self.activity.queued.map_or(-1, |queued| queued as i64),
            database = self.activity.database.number(),
            input_room = input_capacity.saturating_sub(input_bytes),
            memory =
                input_capacity + output_bytes + queued_bytes + name.len() + library_name.len() + library_version.len(),
            events = if output_bytes == 0 { "r" } else { "rw" },
            command = self.activity.last_command.map_or("NULL", |command| command.name),
            version = self.activity.version as u8,
        );
        let traffic = format!(" tot-net-in={received_bytes} tot-net-out={sent_bytes} tot-cmds={commands}\n");
        let (identity, state, traffic) = (identity.as_bytes(), state.as_bytes(), traffic.as_bytes());
        for part in [identity, shown(name), state, shown(library_name), b" lib-ver=", shown(library_version), traffic] {
            text.extend_from_slice(part);
        }
    }
}
