//! What all of a server's workers share.

mod statistics;
mod ticker;

use std::num::NonZeroUsize;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::Instant;

use almandine_core::durable::{Closing, Done, Durability};
use almandine_core::runtime::IoDriver;
use almandine_core::{Options, Store};
use futures::channel::mpsc::{self, UnboundedSender};
use rustix::net::SendFlags;
use statistics::{Baseline, ErrorCounts};
pub use statistics::{Counts, Statistic, Totals};
use ticker::Samples;
pub use ticker::tick;

use crate::acl::Acl;
use crate::clients::{Clients, Handle, Message, Pause};
use crate::cluster::Membership;
use crate::dispatch::Table;
use crate::hub::Hub;
use crate::monitoring::{Recorder, Tallies};
use crate::replication::{Posture, Replication, Stance};
use crate::script::Scripts;
use crate::{ChangeError, Configuration, Endpoints, Limits, Module, Transport, Worker};

/// The program around a service.
pub trait Host: Send + Sync + 'static {
    /// The settings.
    fn configuration(&self) -> &dyn Configuration;

    /// The runtime's name and its way of doing I/O, for INFO.
    fn runtime(&self) -> (&'static str, IoDriver);

    /// The file that the settings came from, for INFO.
    fn config_file(&self) -> Option<PathBuf>;

    /// The store has closed. The host is to call [`Service::stop`] soon, and must not block here.
    fn shut_down(&self);

    /// Ends the process now, as a crash would, if it is the host's to end.
    fn abandon(&self) {}

    /// How MIGRATE is to secure its connection, if at all.
    #[doc(hidden)]
    fn tls_for_migrate(&self) -> Option<Arc<rustls::ClientConfig>> {
        None
    }

    /// Opens a shared library, for MODULE LOAD.
    fn open_module(&self, _path: &[u8], _arguments: &[&[u8]]) -> Result<Module, String> {
        Err("this server loads no libraries".into())
    }
}

/// A connection on its way to a worker.
pub struct Arrival {
    pub link: Link,
    pub handle: Arc<Handle>,
}

pub enum Link {
    Socket(OwnedFd, Option<crate::Tls>),
    Attached(Box<dyn Transport>),
}

/// One worker, as other threads see it.
pub struct Desk {
    inbox: UnboundedSender<Arrival>,
    /// Connections handed to the worker that have not ended.
    pub load: AtomicUsize,
    pub totals: Totals,
    pub tallies: Tallies,
}

/// A Redis server, but for its threads and its listening sockets.
pub struct Service {
    pub(crate) store: Store,
    pub(crate) durability: Durability,
    pub(crate) host: Box<dyn Host>,
    pub(crate) table: Table,
    pub(crate) clients: Clients,
    pub(crate) hub: Arc<Hub>,
    pub(crate) scripts: Scripts,
    pub(crate) acl: Acl,
    pub(crate) pause: Pause,
    pub(crate) replication: OnceLock<Arc<dyn Replication>>,
    pub(crate) stance: Stance,
    pub(crate) membership: OnceLock<Membership>,
    pub(crate) recorder: Recorder,
    pub(crate) errors: ErrorCounts,
    pub(crate) baseline: Mutex<Baseline>,
    pub(crate) samples: Mutex<Samples>,
    /// An empty store, in which requests are answered while a script that has run too long has the real one to itself.
    antechamber: OnceLock<Option<Store>>,
    pub(crate) desks: Box<[Desk]>,
    pub(crate) started: Instant,
    /// Random, and different at each start.
    pub(crate) run_id: String,
    /// What is counted outside the workers.
    totals: Totals,
    limits: Mutex<Limits>,
    /// Raised after each change of `limits`, so that workers can keep a copy.
    limits_version: AtomicU64,
}

impl Service {
    /// Makes a service and its workers. Each must be run, on a thread of its own.
    pub fn new(
        store: Store,
        durability: Durability,
        host: Box<dyn Host>,
        workers: NonZeroUsize,
    ) -> (Arc<Self>, Vec<Worker>) {
        let (senders, receivers): (Vec<_>, Vec<_>) = (0..workers.get()).map(|_| mpsc::unbounded()).unzip();
        let desk =
            |inbox| Desk { inbox, load: AtomicUsize::new(0), totals: Totals::default(), tallies: Tallies::default() };
        let limits = host.configuration().limits();
        store.set_cap(limits.cap);
        let hub = Arc::<Hub>::default();
        store.set_observer(Arc::clone(&hub) as _);
        hub.configure(&store, &limits);
        let (table, recorder) = (Table::new(), Recorder::default());
        recorder.configure(host.configuration().monitoring());
        let service = Arc::new(Self {
            store,
            durability,
            acl: Acl::new(host.configuration().access(), &table),
            table,
            pause: Pause::default(),
            replication: OnceLock::new(),
            stance: Stance::default(),
            membership: OnceLock::new(),
            recorder,
            errors: ErrorCounts::default(),
            baseline: Mutex::default(),
            samples: Mutex::default(),
            clients: Clients::default(),
            hub,
            scripts: Scripts::default(),
            antechamber: OnceLock::new(),
            desks: senders.into_iter().map(desk).collect(),
            started: Instant::now(),
            run_id: std::iter::repeat_with(|| fastrand::digit(16)).take(40).collect(),
            totals: Totals::default(),
            limits: Mutex::new(limits),
            limits_version: AtomicU64::new(0),
            host,
        });
        let worker = |(number, inbox)| Worker::new(Arc::clone(&service), number, inbox);
        let workers = receivers.into_iter().enumerate().map(worker).collect();
        (service, workers)
    }

    /// Hands an accepted socket to the worker with the fewest connections, or refuses it if `maxclients` are connected.
    pub fn admit(&self, socket: OwnedFd, endpoints: Endpoints, tls: Option<crate::Tls>) {
        match self.clients.add(Endpoints { is_tls: tls.is_some(), ..endpoints }, socket.as_raw_fd(), &self.limits().0) {
            Some(handle) => _ = self.hand_over(Arrival { link: Link::Socket(socket, tls), handle }),
            // The client could not read a reason before a handshake.
            None if tls.is_some() => self.totals.add(Statistic::RejectedConnections, 1),
            None => self.refuse(socket, "max number of clients reached"),
        }
    }

    /// As `admit`, for a connection that is no socket.
    pub fn attach(&self, transport: Box<dyn Transport>, endpoints: Endpoints) -> Result<(), &'static str> {
        let Some(handle) = self.clients.add(endpoints, -1, &self.limits().0) else {
            self.totals.add(Statistic::RejectedConnections, 1);
            return Err("it has as many clients as maxclients allows");
        };
        self.hand_over(Arrival { link: Link::Attached(transport), handle }).then_some(()).ok_or("it has stopped")
    }

    fn hand_over(&self, arrival: Arrival) -> bool {
        self.totals.add(Statistic::Connections, 1);
        let desk = self.desks.iter().min_by_key(|desk| desk.load.load(Ordering::Relaxed)).expect("there is a worker");
        desk.load.fetch_add(1, Ordering::Relaxed);
        desk.inbox.unbounded_send(arrival).map_err(|stopped| self.dismiss(desk, stopped.into_inner().handle.id)).is_ok()
    }

    /// Adds a module's commands: all of them, or none.
    pub fn load(&self, module: Module) -> Result<(), String> {
        self.table.load(module).inspect(|()| self.forget_names())
    }

    /// Reads the users that the settings name. It is to be called once the modules are loaded, and before any client comes.
    pub fn load_users(&self) -> Result<(), String> {
        self.acl.load(&self.table)
    }

    /// Has the workers read the limits again, and look up again the names that their parsers remember.
    pub(crate) fn forget_names(&self) {
        self.limits_version.fetch_add(1, Ordering::Relaxed);
    }

    pub(crate) fn antechamber(&self) -> Option<&Store> {
        self.antechamber.get_or_init(|| Store::open(Options::default()).ok()).as_ref()
    }

    /// Tells the client of an accepted socket why it is not served, and closes the socket.
    pub fn refuse(&self, socket: OwnedFd, reason: &str) {
        self.totals.add(Statistic::RejectedConnections, 1);
        // A new socket has room for one line. If the client has left already, there is nobody to tell.
        let flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL;
        let _ = rustix::net::send(&socket, format!("-ERR {reason}\r\n").as_bytes(), flags);
    }

    /// Puts the data on disk, and then has the host stop the server. If that fails, `failed` is told why, and the server goes on.
    pub fn shut_down(self: &Arc<Self>, closing: Closing, failed: Option<Done>) {
        let service = Arc::clone(self);
        let done = move |outcome: Result<(), &str>| match outcome {
            Ok(()) => service.host.shut_down(),
            Err(_) => {
                service.scripts.running.set_stopping(false);
                failed.into_iter().for_each(|failed| failed(outcome));
            }
        };
        self.scripts.running.set_stopping(true);
        self.durability.close(closing, Box::new(done));
    }

    /// Has every session send its waiting replies and close, and every worker then return.
    pub fn stop(&self) {
        self.desks.iter().for_each(|desk| desk.inbox.close_channel());
        self.clients.all().iter().for_each(|client| client.mailbox.post(Message::Finish));
    }

    /// Forgets a connection that has ended.
    pub(crate) fn dismiss(&self, desk: &Desk, id: u64) {
        self.clients.remove(id);
        desk.load.fetch_sub(1, Ordering::Relaxed);
    }

    /// The limits in force, and their version.
    pub(crate) fn limits(&self) -> (Limits, u64) {
        let limits = self.limits.lock().unwrap_or_else(PoisonError::into_inner);
        let (version, Posture { is_stale, lacks_replicas, .. }) = (self.limits_version(), self.posture());
        (Limits { is_stale, lacks_replicas, ..*limits }, version)
    }

    #[inline]
    pub(crate) fn limits_version(&self) -> u64 {
        self.limits_version.load(Ordering::Relaxed)
    }

    /// Changes settings: all of them, or none. True if that concerns the operation log.
    pub(crate) fn configure(&self, changes: &[(String, String)]) -> Result<bool, ChangeError> {
        let mut limits = self.limits.lock().unwrap_or_else(PoisonError::into_inner);
        self.host.configuration().change(changes)?;
        *limits = self.host.configuration().limits();
        self.store.set_cap(limits.cap);
        self.hub.configure(&self.store, &limits);
        let names_password = changes.iter().any(|(name, _)| name.eq_ignore_ascii_case("requirepass"));
        self.acl.configure(self.host.configuration().access(), names_password);
        self.recorder.configure(self.host.configuration().monitoring());
        self.limits_version.fetch_add(1, Ordering::Relaxed);
        self.replication.get().inspect(|replication| replication.configure(self.host.configuration().replication()));
        self.membership.get().inspect(|own| own.cluster.configure(self.host.configuration().cluster()));
        let (before, policy) = (self.durability.policy(), self.host.configuration().policy());
        let concerns_log = before.log != policy.log;
        self.durability.set_policy(policy);
        Ok(concerns_log)
    }
}
