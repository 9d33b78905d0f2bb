//! A server inside another program, which keeps its signals, its working directory and its log to itself.

use std::net::TcpListener;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use almandine_core::Store;
use almandine_core::durable::Closing;
use almandine_protocol::{Endpoints, Module, Service, Transport};

use crate::server::{RESOURCES_HELP, Role, Server};
use crate::settings::Settings;
use crate::{Client, Failure, Runtime};

/// How an [`Almandine`] is to be opened. By default it keeps its data in memory alone, and listens nowhere.
#[derive(Debug, Default)]
#[must_use]
pub struct Builder {
    settings: Vec<(String, String)>,
    modules: Vec<Module>,
    listeners: Vec<TcpListener>,
}

impl Builder {
    /// Gives one of the program's settings, by its name and in its syntax.
    ///
    /// With `dir`, the data is recovered from there and saved there. With `port` or `unixsocket`, it is served there. The log goes
    /// to the process's own `tracing` subscriber, and the process stays the caller's, so the settings for the log, `daemonize`,
    /// `pidfile`, `supervised` and those for signals have no effect.
    pub fn set(mut self, name: &str, value: impl Into<String>) -> Self {
        self.settings.push((name.into(), value.into()));
        self
    }

    /// Adds commands, types and procedures.
    pub fn module(mut self, module: Module) -> Self {
        self.modules.push(module);
        self
    }

    /// Also serves the clients of a socket that is listening already.
    pub fn listener(mut self, listener: TcpListener) -> Self {
        self.listeners.push(listener);
        self
    }

    /// Starts the threads, and blocks until the data is recovered.
    pub fn open(self) -> Result<Almandine, Failure> {
        let has_folder = self.settings.iter().any(|(name, _)| name == "dir");
        let role = Role::Embedded { has_folder, listeners: self.listeners };
        let server = Server::start::<Runtime>(Settings::embedded(self.settings, has_folder)?, self.modules, role)?;
        let (service, store) = (Arc::clone(&server.service), server.store.clone());
        let thread = thread::Builder::new().name("almandine".into()).spawn(|| server.serve());
        let thread = thread.map_err(|error| Failure::new(format!("cannot start a thread: {error}"), RESOURCES_HELP))?;
        Ok(Almandine { service, store, thread: Some(thread) })
    }
}

/// A running store with its server. Dropping it closes it as [`close`](Self::close) does, but only logs a failure.
pub struct Almandine {
    service: Arc<Service>,
    store: Store,
    thread: Option<JoinHandle<Result<(), Failure>>>,
}

impl Almandine {
    /// The way to open one.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// The keys that clients see, for typed sessions on the caller's own threads.
    pub fn store(&self) -> &Store {
        &self.store
    }

    /// A connection in this process, which runs any command.
    pub fn client(&self) -> Result<Client, Failure> {
        let (client, far_end) = Client::new();
        self.attach("embedded", far_end).map(|()| client)
    }

    /// Serves one client over a transport of the caller's, until that ends. CLIENT LIST shows `name` as its address.
    pub fn attach(&self, name: &str, transport: impl Transport) -> Result<(), Failure> {
        self.service.attach(Box::new(transport), Endpoints::attached(name)).map_err(|why| {
            Failure::new(
                format!("the server takes no further client: {why}"),
                "drop the clients that are idle, or raise maxclients",
            )
        })
    }

    /// Puts the data on disk as the settings ask, closes all connections, and blocks until the threads have ended. A session that
    /// is left can still read.
    pub fn close(mut self) -> Result<(), Failure> {
        self.stop()
    }

    fn stop(&mut self) -> Result<(), Failure> {
        let Some(thread) = self.thread.take() else { return Ok(()) };
        let (failed, failure) = mpsc::channel();
        let report = move |outcome: Result<(), &str>| _ = failed.send(outcome.map_err(String::from));
        self.service.shut_down(Closing::default(), Some(Box::new(report)));
        let saved = failure.recv().unwrap_or(Ok(()));
        if saved.is_err() {
            self.service.shut_down(Closing { saves: Some(false), is_forced: true }, None);
        }
        let served = thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        saved
            .map_err(|why| {
                Failure::new(format!("not all data is on disk: {why}"), "the folder has what was saved before")
            })
            .and(served)
    }
}

impl Drop for Almandine {
    fn drop(&mut self) {
        let _ = self.stop().inspect_err(|failure| tracing::error!("{}", failure.message));
    }
}
