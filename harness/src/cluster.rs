//! Starting a cluster, of Almandine or of a peer, and following its redirects.

use std::collections::HashMap;
use std::net::{Ipv4Addr, TcpListener};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::{Client, Launch, PATIENCE, Server, Value, wait_until};

const SLOTS: usize = 16_384;

/// The first of so many free ports, each with a free one 10,000 above for its bus. They are below those that the system hands
/// out, so a node finds its own again after a restart.
pub fn node_ports(count: u16) -> u16 {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let next =
        || 10_000 + ((std::process::id() * 500 + TAKEN.fetch_add(count.into(), Ordering::Relaxed)) % 9_900) as u16;
    let is_free = |port: u16| {
        [port, port + 10_000].into_iter().all(|port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok())
    };
    std::iter::repeat_with(next)
        .take(1000)
        .find(|&first| (first..first + count).all(is_free))
        .expect("some ports are free")
}

/// Nodes on loopback. Each has a folder that outlasts its process.
pub struct Cluster {
    pub nodes: Vec<Server>,
    launches: Vec<(Launch, TempDir)>,
}

impl Cluster {
    /// Nodes that have yet to meet.
    pub fn apart(launch: &Launch, count: usize) -> Self {
        let mut cluster = Self { nodes: Vec::new(), launches: Vec::new() };
        (0..count).for_each(|_| cluster.add(launch));
        cluster
    }

    pub fn add(&mut self, launch: &Launch) {
        let folder = tempfile::tempdir().expect("a temporary folder can be made");
        let launch =
            launch.clone().port(node_ports(1)).args(["--cluster-enabled", "yes", "--dir"]).args([folder.path()]);
        self.nodes.push(launch.start());
        self.launches.push((launch, folder));
    }

    /// So many primaries with even shares of the slots, and then the replicas, for each in turn.
    pub fn formed(launch: &Launch, primaries: usize, replicas: usize) -> Self {
        let cluster = Self::apart(launch, primaries + replicas);
        for shard in 0..primaries {
            cluster.ok(
                shard,
                &format!("CLUSTER ADDSLOTSRANGE {} {}", shard * SLOTS / primaries, (shard + 1) * SLOTS / primaries - 1),
            );
        }
        cluster.meet();
        for replica in primaries..primaries + replicas {
            cluster.ok(replica, &format!("CLUSTER REPLICATE {}", cluster.id(replica % primaries)));
        }
        cluster.settle();
        cluster
    }

    /// Returns once all know each other.
    pub fn meet(&self) {
        (1..self.nodes.len())
            .for_each(|node| self.ok(node, &format!("CLUSTER MEET 127.0.0.1 {}", self.nodes[0].port())));
        let knows_all = |node| {
            self.run(node, "CLUSTER NODES").text().lines().filter(|line| !line.contains("handshake")).count()
                == self.nodes.len()
        };
        wait_until("the nodes have met", || (0..self.nodes.len()).all(knows_all));
    }

    /// Returns once those that run agree, serve, and have their links up.
    #[track_caller]
    pub fn settle(&self) {
        let live: Vec<usize> = (0..self.nodes.len()).filter(|&node| self.nodes[node].is_listening()).collect();
        let view = |node| {
            let describe = |line: &str| {
                let words: Vec<&str> = line.split(' ').collect();
                [&words[..1], &[words[2].trim_start_matches("myself,")], &words[3..4], &words[6..7], &words[8..]]
                    .concat()
                    .join(" ")
            };
            let mut lines: Vec<String> = self.run(node, "CLUSTER NODES").text().lines().map(describe).collect();
            lines.sort();
            lines
        };
        wait_until("the cluster has settled", || {
            live.iter().all(|&node| {
                self.run(node, "CLUSTER INFO").text().contains("cluster_state:ok")
                    && !self.run(node, "INFO replication").text().contains("master_link_status:down")
                    && view(node) == view(live[0])
            })
        });
    }

    pub fn run(&self, node: usize, line: &str) -> Value {
        self.nodes[node].client().run(line)
    }

    #[track_caller]
    pub fn ok(&self, node: usize, line: &str) {
        assert_eq!(self.run(node, line), Value::ok(), "{line}");
    }

    pub fn id(&self, node: usize) -> String {
        self.run(node, "CLUSTER MYID").text()
    }

    pub fn folder(&self, node: usize) -> &std::path::Path {
        self.launches[node].1.path()
    }

    /// Starts a node that has ended, on its old port and folder.
    pub fn restart(&mut self, node: usize) {
        self.nodes[node] = self.launches[node].0.start();
    }

    /// Returns the state that a node's latest job ends in.
    pub fn await_job(&self, node: usize) -> String {
        let (mut client, mut state) = (self.nodes[node].client(), String::new());
        wait_until("the job is over", || {
            let jobs = client.run("CLUSTER GETSLOTMIGRATIONS");
            state = jobs.items().first().and_then(|job| job.field("state")).map(Value::text).unwrap_or_default();
            ["success", "failed", "cancelled"].contains(&&*state)
        });
        state
    }

    /// One that begins with the first node.
    pub fn router(&self) -> Router {
        Router {
            ports: self.nodes.iter().map(Server::port).collect(),
            clients: HashMap::new(),
            port: self.nodes[0].port(),
        }
    }
}

/// A client that goes where it is sent, and tries again while the cluster is down.
pub struct Router {
    ports: Vec<u16>,
    clients: HashMap<u16, Client>,
    port: u16,
}

impl Router {
    /// A request whose connection fails is sent again, and so may run twice.
    #[track_caller]
    pub fn call(&mut self, command: &[impl AsRef<[u8]>]) -> Value {
        let (began, mut asks) = (Instant::now(), false);
        loop {
            let client =
                self.clients.remove(&self.port).map_or_else(|| Client::connect((Ipv4Addr::LOCALHOST, self.port)), Ok);
            let reply = client.and_then(|mut client| {
                asks.then(|| client.try_call(&["ASKING"])).transpose()?;
                client.try_call(command).inspect(|_| _ = self.clients.insert(self.port, client))
            });
            let error = match &reply {
                Ok(reply) if reply.is_error() => reply.error_text(),
                Ok(reply) => return reply.clone(),
                Err(error) => format!("CLUSTERDOWN {error}"),
            };
            assert!(began.elapsed() < PATIENCE, "{error}");
            asks = error.starts_with("ASK");
            match error.split(' ').next() {
                Some("MOVED" | "ASK") => {
                    self.port = error.rsplit(':').next().and_then(|port| port.parse().ok()).expect("it names a port")
                }
                Some("CLUSTERDOWN" | "TRYAGAIN" | "LOADING") => {
                    self.ports.rotate_left(1);
                    self.port = self.ports[0];
                    std::thread::sleep(Duration::from_millis(5));
                }
                _ => return Value::error(error),
            }
        }
    }

    #[track_caller]
    pub fn run(&mut self, line: &str) -> Value {
        self.call(&line.split(' ').collect::<Vec<_>>())
    }
}
