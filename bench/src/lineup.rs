//! Which servers a benchmark measures, and on which cores.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use almandine_harness::{Authority, Launch, SECOND_PORT, Server};
use anyhow::{Context, Result, bail, ensure};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use rustls::ClientConfig;

use crate::driver::Connections;
use crate::workload::Dataset;

#[derive(clap::Args)]
pub struct Lineup {
    /// An Almandine build to measure; repeat it for several
    #[arg(long = "server", value_name = "NAME=PATH", value_parser = named_program)]
    servers: Vec<(String, PathBuf)>,
    /// A further argument for every Almandine build, such as --server-arg=--io-driver=epoll
    #[arg(long = "server-arg", value_name = "ARGUMENT", allow_hyphen_values = true)]
    server_args: Vec<String>,
    /// The peers to measure, from `scripts/peers` [default: valkey,redis for compare and types, valkey for growth,
    /// checkpoint and log, otherwise none]
    #[arg(long, value_delimiter = ',')]
    peers: Option<Vec<Peer>>,
    /// A minimal server that marks the machine's limit. It is run as `PATH PORT 1 32 1`, and needs to know only PING,
    /// and GET and SET of 8-byte keys and values
    #[arg(long, value_name = "PATH", value_parser = program)]
    floor: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Peer {
    Valkey,
    Redis,
    None,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Almandine,
    Valkey,
    Redis,
    Floor,
}

/// A server that can be started.
pub struct Contender {
    pub name: String,
    pub kind: Kind,
    pub launch: Launch,
    /// How to reach its second port, if it is measured over TLS.
    tls: Option<Arc<ClientConfig>>,
}

fn program(path: &str) -> Result<PathBuf, String> {
    // Absolute, since a server runs in a folder of its own.
    let found = Path::new(path).canonicalize().map_err(|error| error.to_string())?;
    if found.is_file() { Ok(found) } else { Err("it is not a file".to_owned()) }
}

fn named_program(text: &str) -> Result<(String, PathBuf), String> {
    let (name, path) = text.split_once('=').ok_or("write it as NAME=PATH")?;
    Ok((name.to_owned(), program(path)?))
}

impl Lineup {
    /// The Almandine builds in the order given, then the peers, then the floor.
    pub fn contenders(&self, default_peers: &[Peer]) -> Result<Vec<Contender>> {
        let mut contenders = Vec::new();
        let mut add =
            |name: &str, kind, launch| contenders.push(Contender { name: name.to_owned(), kind, launch, tls: None });
        for (name, path) in &self.servers {
            add(name, Kind::Almandine, Launch::new(path).args(["--save", ""]).args(&self.server_args));
        }
        let peers = self.peers.as_deref().unwrap_or(default_peers);
        if peers.contains(&Peer::Valkey) {
            add("Valkey", Kind::Valkey, Launch::peer("valkey-server"));
        }
        if peers.contains(&Peer::Redis) {
            add("Redis", Kind::Redis, Launch::peer("redis-server"));
        }
        if let Some(path) = &self.floor {
            add("floor", Kind::Floor, Launch::new(path).args(["{port}", "1", "32", "1"]));
        }
        ensure!(!contenders.is_empty(), "there is no server to measure: give --server, --peers or --floor");
        Ok(contenders)
    }

    /// Refuses data that the floor would misread.
    pub fn check(&self, dataset: Dataset) -> Result<()> {
        ensure!(self.floor.is_none() || dataset.value_size == 8, "the floor knows only 8-byte values");
        Ok(())
    }
}

impl Contender {
    /// Starts the server with one worker on `core`, or with no `core` as a user would start it.
    pub fn start(&self, core: Option<usize>) -> Result<Server> {
        let launch = match (core, self.kind) {
            (Some(core), Kind::Almandine) => self.launch.clone().pinned(core).args(["--threads", "1"]),
            (Some(core), _) => self.launch.clone().pinned(core),
            (None, _) => self.launch.clone(),
        };
        launch.try_start().with_context(|| format!("cannot start {}", self.name))
    }

    /// The same server, with its data in `folder`.
    pub fn in_folder(self, folder: &Path) -> Self {
        Self { launch: self.launch.args(["--dir".as_ref(), folder.as_os_str()]), ..self }
    }

    /// The same server, with more settings.
    pub fn with(&self, settings: &[&str]) -> Self {
        Self {
            name: self.name.clone(),
            kind: self.kind,
            launch: self.launch.clone().args(settings),
            tls: self.tls.clone(),
        }
    }

    /// The same server, to be measured over TLS 1.3.
    pub fn over_tls(&self) -> Self {
        let authority = Authority::new("bench");
        let tls = Some(authority.client(Some(&authority.issue()), &rustls::version::TLS13));
        Self {
            name: format!("{} over TLS", self.name),
            kind: self.kind,
            launch: authority.secure(self.launch.clone()),
            tls,
        }
    }

    /// The same server, whose default user has some commands and some keys. A workload's keys match only the last pattern.
    pub fn restricted(&self) -> Self {
        let user = "default on nopass ~cache:* ~session:* ~???????? +@read +@write +@connection -@dangerous +info";
        Self { name: format!("{} restricted", self.name), ..self.with(&["--user", user]) }
    }

    pub fn clustered(&self) -> Self {
        Self {
            name: format!("{} in a cluster", self.name),
            ..self.with(&["--cluster-enabled", "yes", "--cluster-port", SECOND_PORT])
        }
    }

    pub fn connect(&self, server: &Server, count: usize) -> Result<Connections> {
        let address = if self.tls.is_some() { server.second_address() } else { server.address() };
        Connections::secured(address, count, self.tls.as_ref())
    }

    /// For an error's context: the server's name, and the end of what it printed.
    pub fn failure(&self, server: &Server) -> String {
        let output = server.stderr();
        let lines: Vec<&str> = output.lines().collect();
        lines[lines.len().saturating_sub(10)..].iter().for_each(|line| eprintln!("{}: {line}", self.name));
        format!("cannot measure {}", self.name)
    }
}

/// Pins this thread, and those that it starts later, to one core. Returns another core, for the servers.
pub fn split_cores() -> Result<usize> {
    let allowed = sched_getaffinity(None)?;
    let cores: Vec<usize> = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).take(2).collect();
    let [server, client] = cores[..] else { bail!("two cores are needed, one for the server and one for the client") };
    let mut own = CpuSet::new();
    own.set(client);
    sched_setaffinity(None, &own)?;
    Ok(server)
}
