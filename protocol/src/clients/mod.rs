//! Clients: what a session knows of its own, and what others may see of it and do to it.

mod mailbox;
mod pause;

use std::collections::BTreeMap;
use std::os::fd::RawFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Wake;
use std::time::Instant;

use almandine_core::tier::Faults;
use almandine_core::{Database, Store, UnixMillis, Waiter, Watches};
use bitflags::bitflags;
pub use mailbox::{Mailbox, Message};
pub use pause::{Pause, Paused};

use crate::acl::{DEFAULT_USER, Login, User};
use crate::commands::Listing;
use crate::dispatch::{Answer, Command, Deferred, Multi, Patience, Waiting};
use crate::hub::{Subscriptions, Tracker};
use crate::replication::Outlet;
use crate::resp::{Reply, Version};
use crate::{Limits, Service};

bitflags! {
    /// What a client has asked for itself.
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub struct Traits: u8 {
        const MONITOR = 1 << 0;
        /// It is not closed to stay under `maxmemory`.
        const NO_EVICT = 1 << 1;
        /// Its reads do not count as uses of their keys.
        const NO_TOUCH = 1 << 2;
        const FOLLOWS_REDIRECTS = 1 << 3;
        /// Its commands are those that a Redis server has logged, or sends to its replicas.
        const REPEATS = 1 << 4;
        /// By READONLY: a replica does not redirect its reads.
        const READS_HERE = 1 << 5;
        /// It has an outlet.
        const REPLICA = 1 << 6;
        /// Its next command may use a slot that is on its way here.
        const ASKING = 1 << 7;
    }
}

/// The two ends of a connection, as CLIENT LIST shows them.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Endpoints {
    /// The client's `address:port`, or `path:0` for a Unix socket.
    pub peer: String,
    /// The server's, in the same form.
    pub local: String,
    /// Whether it is a Unix socket.
    pub is_unix: bool,
    pub(crate) is_tls: bool,
}

impl Endpoints {
    /// Those of a TCP connection.
    pub fn tcp(peer: std::net::SocketAddr, local: std::net::SocketAddr) -> Self {
        Self { peer: peer.to_string(), local: local.to_string(), is_unix: false, is_tls: false }
    }

    /// Those of a connection to the Unix socket at `path`.
    pub fn unix(path: &std::path::Path) -> Self {
        // A space or a line break in the path would end its field in CLIENT LIST.
        let name = format!("{}:0", path.as_os_str().as_encoded_bytes().escape_ascii()).replace(' ', r"\x20");
        Self { peer: name.clone(), local: name, is_unix: true, is_tls: false }
    }

    /// Those of a transport that the program around the server has attached.
    pub fn attached(name: &str) -> Self {
        Self { is_unix: false, ..Self::unix(name.as_ref()) }
    }

    /// Whether the client is on this machine, as far as that can be told.
    pub(crate) fn is_local(&self) -> bool {
        self.is_unix || self.is_on_loopback() == Some(true)
    }

    /// `None` if the client has no address.
    pub(crate) fn is_on_loopback(&self) -> Option<bool> {
        let ip = self.peer_ip()?.split('%').next()?.parse::<std::net::IpAddr>().ok()?;
        Some(ip.to_canonical().is_loopback())
    }

    /// The client's address with no port and no brackets, if it has come over TCP.
    pub(crate) fn peer_ip(&self) -> Option<&str> {
        let (ip, _port) = self.peer.rsplit_once(':').filter(|_| !self.is_unix)?;
        Some(ip.trim_matches(['[', ']']))
    }
}

/// The state that only a client's own session and commands touch.
pub struct Client {
    pub handle: Arc<Handle>,
    pub database: Database,
    pub reply_mode: ReplyMode,
    pub last_command: Option<&'static Command>,
    /// Set by a command to end the connection: no later request runs, and the replies so far are sent.
    pub is_closing: bool,
    pub multi: Multi,
    pub watches: Watches,
    pub patience: Patience,
    /// While either is set, no later request runs.
    pub waiting: Option<Waiting>,
    pub deferred: Option<Deferred>,
    /// The records on disk that its next requests need.
    pub faults: Faults,
    /// How far its next request has come, if that lists keys and has had to wait for the disk.
    pub listing: Option<Box<Listing>>,
    pub subscriptions: Subscriptions,
    pub tracker: Option<Arc<Tracker>>,
    /// Whether CLIENT CACHING has made an exception of its next command, or transaction.
    pub has_caching_exception: bool,
    pub login: Login,
    pub traits: Traits,
    /// Whether CLIENT PAUSE is why its last request could not run.
    pub is_paused: bool,
    pub candidate: Option<Box<Candidate>>,
}

/// What a client has said by REPLCONF, and what it is fed from once it has asked for the data.
#[derive(Default)]
pub struct Candidate {
    pub host: Option<String>,
    pub port: u16,
    pub identity: Option<u64>,
    pub shard: Option<String>,
    pub takes_our_stream: bool,
    pub takes_unsized_files: bool,
    pub outlet: Option<Box<dyn Outlet>>,
}

impl Client {
    /// About what its watches take.
    #[inline]
    pub fn watched_bytes(&self) -> usize {
        const KEY_BYTES: usize = 256;
        self.watches.len() * KEY_BYTES
    }

    /// About what its transaction, its watches, its subscriptions and its wait take.
    #[inline]
    pub fn memory(&self) -> usize {
        self.multi.memory()
            + self.watched_bytes()
            + self.subscriptions.bytes
            + self.waiting.as_ref().map_or(0, |waiting| waiting.bytes)
    }

    /// One that only keeps another's place.
    pub fn blank() -> Self {
        let endpoints = Endpoints { peer: String::new(), local: String::new(), is_unix: false, is_tls: false };
        Self::new(Arc::new(Handle::new(0, endpoints, -1)))
    }

    pub fn new(handle: Arc<Handle>) -> Self {
        Self {
            handle,
            database: Database::default(),
            reply_mode: ReplyMode::On,
            last_command: None,
            is_closing: false,
            multi: Multi::default(),
            watches: Watches::default(),
            patience: Patience::Full,
            waiting: None,
            deferred: None,
            faults: Faults::default(),
            listing: None,
            subscriptions: Subscriptions::default(),
            tracker: None,
            has_caching_exception: false,
            login: Login::default(),
            traits: Traits::empty(),
            is_paused: false,
            candidate: None,
        }
    }

    pub fn log_in(&mut self, login: Login) {
        self.handle.profile().user = login.user().cloned();
        self.login = login;
    }

    /// Drops the queued requests and the watches.
    #[inline]
    pub fn end_transaction(&mut self, store: &Store) {
        self.multi.close();
        self.has_caching_exception = false;
        store.unwatch(&mut self.watches);
    }

    /// Gives up all that it has in what the clients share, but for a wait.
    #[inline]
    pub fn withdraw(&mut self, service: &Service) {
        self.end_transaction(&service.store);
        if !self.subscriptions.is_empty() {
            service.hub.topics.unsubscribe_all(self.handle.id, &mut self.subscriptions);
            self.handle.inbox().is_subscribed = false;
        }
        if self.tracker.is_some() {
            self.track(service, None);
        }
        if self.traits.contains(Traits::MONITOR) {
            self.traits.remove(Traits::MONITOR);
            service.recorder.monitors.set(&self.handle, false);
        }
    }

    pub fn track(&mut self, service: &Service, tracker: Option<Arc<Tracker>>) {
        service.hub.tracking.set(self.handle.id, tracker.as_ref());
        service.hub.adjust(&service.store);
        (self.tracker, self.has_caching_exception) = (tracker, false);
    }
}

/// Which replies a client wants. The dispatcher looks at it after each command.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ReplyMode {
    On,
    Off,
    /// None for this command or the next.
    SkipNext,
    /// None for this command.
    Skip,
}

impl ReplyMode {
    pub fn after_a_command(self) -> Self {
        match self {
            Self::SkipNext => Self::Skip,
            Self::Skip => Self::On,
            Self::On | Self::Off => self,
        }
    }
}

/// A client as other threads see it.
pub struct Handle {
    pub id: u64,
    pub endpoints: Endpoints,
    /// -1 if it has no socket.
    pub descriptor: RawFd,
    pub connected_at: UnixMillis,
    pub mailbox: Mailbox,
    profile: Mutex<Profile>,
    inbox: Mutex<Inbox>,
}

/// Messages for a client, on their way to its session. Beyond their limit they are dropped, and so is the client.
#[derive(Default)]
pub struct Inbox {
    pub messages: Reply,
    pub is_subscribed: bool,
}

impl Wake for Handle {
    fn wake(self: Arc<Self>) {
        self.mailbox.post(Message::Answered);
    }
}

impl Handle {
    fn new(id: u64, endpoints: Endpoints, descriptor: RawFd) -> Self {
        let now = UnixMillis::now();
        let activity = Activity {
            database: Database::default(),
            version: Version::default(),
            last_command: None,
            last_active: now,
            commands: 0,
            received_bytes: 0,
            sent_bytes: 0,
            input_bytes: 0,
            input_capacity: 0,
            output_bytes: 0,
            queued: None,
            queued_bytes: 0,
            watched_keys: 0,
            subscriptions: [0; 3],
            traits: Traits::empty(),
            is_waiting: false,
        };
        let profile = Profile {
            name: Box::default(),
            library_name: Box::default(),
            library_version: Box::default(),
            activity,
            waiter: None,
            awaits_log: false,
            user: None,
            quiet_since: None,
        };
        let (mailbox, inbox) = Default::default();
        Self { id, endpoints, descriptor, connected_at: now, mailbox, profile: Mutex::new(profile), inbox }
    }

    pub fn profile(&self) -> MutexGuard<'_, Profile> {
        self.profile.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn inbox(&self) -> MutexGuard<'_, Inbox> {
        self.inbox.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Lets `write` add a message to the inbox.
    #[inline]
    pub fn send(&self, write: impl FnOnce(&mut Inbox)) {
        let mut inbox = self.inbox();
        let was_empty = inbox.messages.len() == 0;
        write(&mut inbox);
        drop(inbox);
        if was_empty {
            self.mailbox.post(Message::Mail);
        }
    }

    /// Tells the session how its wait has ended. Only whoever has served or withdrawn the waiter does.
    pub fn answer(&self, answer: Answer) {
        self.profile().waiter = None;
        self.mailbox.deliver(answer);
    }

    /// Ends the client's wait with this answer. False if it was not waiting.
    pub fn unblock(&self, store: &Store, answer: Answer) -> bool {
        let mut profile = self.profile();
        if std::mem::take(&mut profile.awaits_log) {
            // Under the lock, so that a session which finds the mark gone also finds the answer.
            self.mailbox.deliver(answer);
            return true;
        }
        let waiter = profile.waiter.clone();
        drop(profile);
        let is_withdrawn = waiter.is_some_and(|waiter| store.withdraw(&waiter));
        if is_withdrawn {
            self.answer(answer);
        }
        is_withdrawn
    }
}

/// What CLIENT LIST shows of a client. Commands set the names; the session keeps the activity up to date.
pub struct Profile {
    pub name: Box<[u8]>,
    pub library_name: Box<[u8]>,
    pub library_version: Box<[u8]>,
    pub activity: Activity,
    /// While the client waits for keys.
    pub waiter: Option<Arc<Waiter>>,
    /// While it is in WAIT or WAITAOF.
    pub awaits_log: bool,
    user: Option<Arc<User>>,
    /// When its traffic was first seen to be so many bytes.
    pub quiet_since: Option<(Instant, u64)>,
}

impl Profile {
    pub fn user_name(&self) -> &[u8] {
        self.user.as_ref().map_or(DEFAULT_USER, |user| &user.name)
    }

    pub fn is_blocked(&self) -> bool {
        self.waiter.is_some() || self.awaits_log
    }
}

/// A session's figures, as of the last time that it stopped running requests.
#[derive(Clone, Copy)]
pub struct Activity {
    pub database: Database,
    pub version: Version,
    pub last_command: Option<&'static Command>,
    pub last_active: UnixMillis,
    pub commands: u64,
    pub received_bytes: u64,
    pub sent_bytes: u64,
    /// Received and not yet run.
    pub input_bytes: usize,
    /// The memory that input takes.
    pub input_capacity: usize,
    /// Replies not yet sent.
    pub output_bytes: usize,
    /// The requests of an open transaction.
    pub queued: Option<usize>,
    pub queued_bytes: usize,
    pub watched_keys: usize,
    /// To channels, patterns and shard channels.
    pub subscriptions: [usize; 3],
    pub traits: Traits,
    /// Whether it is the server that has a request to get on with.
    pub is_waiting: bool,
}

impl Activity {
    pub fn listens(&self) -> bool {
        self.subscriptions != [0; 3] || self.traits.contains(Traits::MONITOR)
    }
}

/// Every connected client.
#[derive(Default)]
pub struct Clients(Mutex<Roll>);

#[derive(Default)]
struct Roll {
    last_id: u64,
    by_id: BTreeMap<u64, Arc<Handle>>,
}

impl Clients {
    fn roll(&self) -> MutexGuard<'_, Roll> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Adds a client, unless there are `maxclients` already.
    pub fn add(&self, endpoints: Endpoints, descriptor: RawFd, limits: &Limits) -> Option<Arc<Handle>> {
        let mut roll = self.roll();
        if roll.by_id.len() >= limits.max_clients {
            return None;
        }
        roll.last_id += 1;
        let handle = Arc::new(Handle::new(roll.last_id, endpoints, descriptor));
        handle.inbox().messages.set_limit(limits.output.hard_bytes);
        roll.by_id.insert(handle.id, Arc::clone(&handle));
        Some(handle)
    }

    /// Takes a client off the list. False if it was not on it.
    pub fn remove(&self, id: u64) -> bool {
        self.roll().by_id.remove(&id).is_some()
    }

    /// Closes a client's connection. It is off the list at once. False if it was not on it.
    pub fn kill(&self, handle: &Handle) -> bool {
        // In this order, since a session that has the message takes itself off the list.
        let was_listed = self.remove(handle.id);
        handle.mailbox.post(Message::Kill);
        was_listed
    }

    /// Has each session look again at what it waits for, and at its user.
    pub fn wake_all(&self) {
        self.all().into_iter().for_each(Wake::wake);
    }

    pub fn len(&self) -> usize {
        self.roll().by_id.len()
    }

    pub fn get(&self, id: u64) -> Option<Arc<Handle>> {
        self.roll().by_id.get(&id).cloned()
    }

    /// In order of id.
    pub fn all(&self) -> Vec<Arc<Handle>> {
        self.roll().by_id.values().cloned().collect()
    }
}
