//! Starting a server from its settings, and stopping it.

use std::net::TcpListener;
use std::num::NonZeroUsize;
use std::panic::{self, AssertUnwindSafe};
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{env, io};

use almandine_cluster::{Driver, Joining};
use almandine_core::durable::{self, Closing, Device, Durability, Folder, Nowhere, Refusal, Threads};
use almandine_core::runtime::{IoDriver, Runtime};
use almandine_core::{Options, Store};
use almandine_object_store::{CommitTier, Tiered};
use almandine_protocol::{Configuration, Host, Module, Service, Worker};
use rustix::fs::{Access, AtFlags, CWD, accessat};

use crate::acceptor::{Acceptor, StopButton};
use crate::controls::Controls;
use crate::failure::Failure;
use crate::listener::Listener;
use crate::logging::Log;
use crate::metrics::Metrics;
use crate::process::Systemd;
use crate::settings::{self, LiveSettings, Settings};
use crate::tls::Certificates;
use crate::{descriptors, loader};

pub const RESOURCES_HELP: &str =
    "raise the limits on open files, locked memory and threads (`ulimit -a`), or lower --threads";

/// A recovery that is quicker than this is over before any client is accepted.
const QUICK_RECOVERY: Duration = Duration::from_millis(250);

/// Whose the process is.
pub enum Role {
    /// The server's: it takes the signals, the working directory and the log.
    Program(Log),
    Embedded {
        has_folder: bool,
        listeners: Vec<TcpListener>,
    },
}

/// A server whose workers are running, and whose listeners are open.
pub struct Server {
    pub service: Arc<Service>,
    pub store: Store,
    acceptor: Acceptor,
    _metrics: Metrics,
    replication: Driver,
    systemd: Option<Systemd>,
    workers: Vec<JoinHandle<io::Result<()>>>,
    keepers: Threads,
    tiered: Option<Arc<Tiered>>,
    /// Gets the refusal of a recovery that fails, and closes when it is over.
    refusal: mpsc::Receiver<Refusal>,
}

impl Server {
    pub fn start<R: Runtime>(mut settings: Settings, mut modules: Vec<Module>, role: Role) -> Result<Self, Failure> {
        // Before the change of directory, so that a relative path means what it seems to.
        for words in &settings.loadmodule {
            let arguments: Vec<&[u8]> = words[1..].iter().map(String::as_bytes).collect();
            modules.push(loader::open(words[0].as_bytes(), &arguments).map_err(|why| cannot_load(&words[0], &why))?);
        }
        let (log, folder, adopted) = match role {
            Role::Program(log) => (Some(log), Some(enter(&settings.dir)?), Vec::new()),
            Role::Embedded { has_folder, listeners } => (None, has_folder.then(|| settings.dir.clone()), listeners),
        };
        let is_program = log.is_some();
        let systemd = Systemd::find(settings.supervised).filter(|_| is_program);
        let certificates = Certificates::load(&settings)?;
        let driver = choose_driver::<R>(settings.io_driver)?;
        let threads = NonZeroUsize::new(settings.threads).or(thread::available_parallelism().ok());
        let threads = threads.unwrap_or(NonZeroUsize::MIN);
        if is_program {
            fit_clients(&mut settings, threads);
        }
        let (device, tiered) = open_device(&settings, folder.as_deref())?;
        // Before an import: if Redis still has the port, its files are not its last.
        let mut listeners = Listener::open_all(&settings)?;
        listeners.extend(adopted.into_iter().map(Listener::adopt).collect::<Result<Vec<_>, _>>()?);
        let addresses = listeners.iter().map(Listener::to_string).collect::<Vec<_>>().join(", ");
        let metrics_listeners = Listener::open_for_metrics(&settings)?;
        let bus = settings.cluster_enabled.then(|| open_bus(&settings, folder.as_deref())).transpose()?;
        if let Some(folder) = &folder {
            let names = crate::transfer::RedisNames {
                dbfilename: settings.dbfilename.clone().into(),
                appenddirname: settings.appenddirname.clone().into(),
                appendfilename: settings.appendfilename.clone().into(),
                appendonly: settings.appendonly,
            };
            crate::transfer::at_first_start(&*device, folder, &names)?;
        }
        let store = open_store(&settings, &*device)?;
        if is_program {
            store.own_process();
        }
        let (durability, keeper) =
            Durability::open(&store, device, almandine_protocol::collections(), settings.policy())?;

        warn_if_unwritable(&settings);

        let config_file = settings.config_file.clone();
        let controls = Controls::new(settings, certificates, log, threads);
        let (settings, securing) = (Arc::clone(&controls.settings), controls.securing());
        let joining = bus.map(|(listeners, file)| Joining { listeners, file, tls: controls.bus_tls() });
        let certificates = Arc::clone(&controls.certificates);
        let (acceptor, stop) = Acceptor::new(listeners, controls, is_program)
            .map_err(|error| Failure::new(format!("cannot prepare for signals: {error}"), RESOURCES_HELP))?;
        let stop = Arc::new(stop);

        let host = Program {
            runtime: (R::NAME, driver),
            config_file,
            settings,
            certificates,
            stop: Arc::clone(&stop),
            is_program,
        };
        let (service, workers) = Service::new(store.clone(), durability.clone(), Box::new(host), threads);
        modules.into_iter().try_for_each(|module| service.load(module)).map_err(|why| cannot_load("a module", &why))?;
        service.load_users().map_err(bad_users)?;
        let replication = Driver::start(&service, securing, joining).map_err(|why| {
            Failure::new(why, "docs/cluster.md says what a node needs; --cluster-config-file names another file")
        })?;
        let start = |(number, worker)| start_worker::<R>(number, worker, driver, Arc::clone(&stop));
        let workers = workers.into_iter().enumerate().map(start).collect::<io::Result<Vec<_>>>();
        let workers = workers
            .map_err(|error| Failure::new(format!("cannot start a worker: {error}"), RESOURCES_HELP))
            .inspect_err(|_| service.stop())?;

        let metrics = Metrics::start(metrics_listeners, Arc::clone(&service), durability.clone())
            .map_err(no_thread)
            .inspect_err(|_| service.stop())?;

        let ((refused, refusal), supervisor) = (mpsc::channel(), systemd.clone());
        let recovered = move |outcome: Result<(), Refusal>| match outcome {
            Ok(()) if durability.status().loading.is_some() => {}
            Ok(()) => {
                let version = env!("CARGO_PKG_VERSION");
                tracing::info!(runtime = %R::NAME, io = %driver, threads, "Almandine {version} is ready on {addresses}");
                supervisor.inspect(|systemd| systemd.tell("READY=1"));
            }
            Err(refusal) => refused.send(refusal).map_or((), |()| stop.press()),
        };
        let keepers = Threads::start(keeper, recovered).map_err(no_thread).inspect_err(|_| service.stop())?;
        match refusal.recv_timeout(if is_program { QUICK_RECOVERY } else { Duration::MAX }) {
            Ok(refusal) => {
                service.stop();
                workers.into_iter().for_each(|worker| _ = join(worker));
                keepers.join();
                Err(refusal.into())
            }
            Err(_) => Ok(Self {
                service,
                store,
                acceptor,
                _metrics: metrics,
                replication,
                systemd,
                workers,
                keepers,
                tiered,
                refusal,
            }),
        }
    }

    /// Serves until SIGTERM, SIGINT or SHUTDOWN.
    pub fn serve(self) -> Result<(), Failure> {
        let accepted = self.acceptor.run(&self.service);
        tracing::info!("stopping");
        self.systemd.inspect(|systemd| systemd.tell("STOPPING=1"));
        self.service.stop();
        let served = self.workers.into_iter().map(join).fold(accepted, Result::and);
        // The store has closed already, unless a worker or the acceptor has failed.
        self.service.shut_down(Closing { saves: None, is_forced: true }, None);
        self.keepers.join();
        drop(self.replication);
        if let Ok(refusal) = self.refusal.try_recv() {
            return Err(refusal.into());
        }
        self.tiered.map_or(Ok(()), |tiered| tiered.flush()).map_err(|error| {
            Failure::new(
                format!("the last writes are only in the data folder: {error}"),
                "the next start on this folder uploads them",
            )
        })?;
        served.map_err(|error| Failure::new(format!("the server has failed: {error}"), "the log above has the cause"))
    }
}

/// Its listeners, and the node's file.
fn open_bus(settings: &Settings, folder: Option<&Path>) -> Result<(Vec<TcpListener>, Option<PathBuf>), Failure> {
    if settings.replicaof.is_some() {
        return Err(Failure::new("replicaof does not go with cluster-enabled", "remove it, and use CLUSTER REPLICATE"));
    }
    let file = folder.zip(settings.cluster_config_file.as_ref()).map(|(folder, name)| folder.join(name));
    Ok((Listener::open_for_bus(settings)?, file))
}

fn choose_driver<R: Runtime>(setting: settings::IoDriver) -> Result<IoDriver, Failure> {
    let wish = match setting {
        settings::IoDriver::Auto => None,
        settings::IoDriver::IoUring => Some(IoDriver::IoUring),
        settings::IoDriver::Epoll => Some(IoDriver::Epoll),
    };
    let probe = R::probe(wish).map_err(|unavailable| Failure::new(unavailable.cause, unavailable.cure))?;
    if let Some(why) = probe.fallback {
        tracing::warn!("falling back to {}, since {}. To get it, {}", probe.driver, why.cause, why.cure);
    }
    Ok(probe.driver)
}

/// Lowers `maxclients` to what the limit on open files allows.
fn fit_clients(settings: &mut Settings, threads: NonZeroUsize) {
    let fitting = descriptors::make_room(settings.maxclients, threads.get()).max(1);
    if fitting < settings.maxclients {
        tracing::warn!("maxclients is lowered to {fitting} by the limit on open files; raise that with `ulimit -n`");
        settings.maxclients = fitting;
    }
}

/// Otherwise nobody would know before the first checkpoint, which may be an hour away.
fn warn_if_unwritable(settings: &Settings) {
    let saves = settings.appendonly || !settings.save.is_empty();
    if let Some(error) = accessat(CWD, &settings.dir, Access::WRITE_OK, AtFlags::EACCESS).err().filter(|_| saves) {
        let folder = settings.dir.display();
        tracing::warn!(
            "nothing can be saved to {folder}: {error}. Choose another folder with --dir, or use --save \"\""
        );
    }
}

fn no_thread(error: io::Error) -> Failure {
    Failure::new(format!("cannot start a thread: {error}"), RESOURCES_HELP)
}

pub fn bad_users(why: String) -> Failure {
    Failure::new(why, "mend the users; docs/security.md has their rules")
}

fn cannot_load(what: &str, why: &str) -> Failure {
    Failure::new(format!("cannot load {what}: {why}"), "docs/extending.md says what a module must be")
}

/// Returns the folder's path from then on.
fn enter(folder: &Path) -> Result<PathBuf, Failure> {
    env::set_current_dir(folder).map(|()| ".".into()).map_err(|error| {
        Failure::new(format!("cannot enter {}: {error}", folder.display()), "choose another folder with --dir")
    })
}

/// The device, and the same as a mirror to a bucket if it is one.
type Devices = (Arc<dyn Device>, Option<Arc<Tiered>>);

fn open_device(settings: &Settings, folder: Option<&Path>) -> Result<Devices, Failure> {
    if settings.object_store.is_none() && settings.commit_tier == CommitTier::ObjectStore {
        return Err(Failure::new(
            "commit-tier is object-store, and there is none",
            "name a bucket with --object-store",
        ));
    }
    let Some(folder) = folder else {
        return match settings.appendonly
            || settings.storage_tier
            || !settings.save.is_empty()
            || settings.object_store.is_some()
        {
            true => Err(Failure::new("the settings ask for files, and there is no folder", "set `dir`")),
            false => Ok((Arc::new(Nowhere), None)),
        };
    };
    let folder = Folder::open(folder).map_err(|error| {
        Failure::new(format!("cannot read {}: {error}", settings.dir.display()), "choose another folder with --dir")
    })?;
    let Some(address) = settings.object_store.clone() else { return Ok((Arc::new(folder), None)) };
    let tiered = Arc::new(Tiered::open(folder, address, settings.commit_tier)?);
    Ok((Arc::clone(&tiered) as _, Some(tiered)))
}

fn open_store(settings: &Settings, device: &dyn Device) -> Result<Store, Failure> {
    let mut options = Options::default();
    options.index_bytes = settings.index;
    options.index_max_bytes = settings.index_max_size;
    options.index_resize_percent = settings.index_resize_threshold;
    options.page_bytes = settings.page;
    durable::fit_options(&mut options, device);
    Store::open(options).map_err(|error| Failure::new(error.to_string(), "check --index, --index-max-size and --page"))
}

/// Returns once the worker serves. If it ends, for whatever reason, the whole server stops.
fn start_worker<R: Runtime>(
    number: usize,
    worker: Worker,
    driver: IoDriver,
    stop: Arc<StopButton>,
) -> io::Result<JoinHandle<io::Result<()>>> {
    let (ready, started) = mpsc::channel();
    let handle = thread::Builder::new().name(format!("worker-{number}")).spawn(move || {
        let serve = || R::block_on(driver, worker.run::<R>(move || ready.send(()).unwrap_or_default()));
        let served = panic::catch_unwind(AssertUnwindSafe(serve));
        stop.press();
        served.unwrap_or_else(|panic| panic::resume_unwind(panic)).flatten()
    })?;
    match started.recv() {
        Ok(()) => Ok(handle),
        Err(_) => join(handle).and(Err(io::Error::other("it has stopped"))),
    }
}

fn join(worker: JoinHandle<io::Result<()>>) -> io::Result<()> {
    worker.join().unwrap_or_else(|_| Err(io::Error::other("a worker has panicked")))
}

/// The process, as the service sees it.
struct Program {
    settings: Arc<LiveSettings>,
    certificates: Arc<Certificates>,
    runtime: (&'static str, IoDriver),
    config_file: Option<PathBuf>,
    stop: Arc<StopButton>,
    is_program: bool,
}

impl Host for Program {
    fn configuration(&self) -> &dyn Configuration {
        &*self.settings
    }

    fn runtime(&self) -> (&'static str, IoDriver) {
        self.runtime
    }

    fn config_file(&self) -> Option<PathBuf> {
        self.config_file.clone()
    }

    fn shut_down(&self) {
        self.stop.press();
    }

    fn abandon(&self) {
        if self.is_program {
            signal_hook::low_level::exit(0);
        }
    }

    fn tls_for_migrate(&self) -> Option<Arc<rustls::ClientConfig>> {
        self.certificates.current().to_nodes
    }

    fn open_module(&self, path: &[u8], arguments: &[&[u8]]) -> Result<Module, String> {
        loader::open(path, arguments)
    }
}
