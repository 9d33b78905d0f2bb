//! The threads and the sockets.

mod bus;
mod channel;
mod conduit;
mod drawer;
mod link;
mod seal;

use std::net::{IpAddr, TcpListener, UdpSocket};
use std::panic::{self, AssertUnwindSafe};
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Instant;

use almandine_protocol::Service;
use bus::Bus;
use drawer::Drawer;
use rustix::event::{EventfdFlags, eventfd};
use rustls::{ClientConfig, ServerConfig};

use crate::member::{Clerk, Member};
use crate::replication::Node;

/// Says how a connection to a primary is to be secured just now, if at all.
pub type Securing = Arc<dyn Fn() -> Option<Arc<ClientConfig>> + Send + Sync>;

/// The same for the bus, in both directions.
pub type BusTls = Arc<dyn Fn() -> Option<(Arc<ServerConfig>, Arc<ClientConfig>)> + Send + Sync>;

/// What a server needs to be a node of a cluster.
pub struct Joining {
    /// For the bus. They do not block.
    pub listeners: Vec<TcpListener>,
    /// `cluster-config-file`. With none, it is a new node at each start.
    pub file: Option<PathBuf>,
    /// By `tls-cluster`.
    pub tls: BusTls,
}

/// A server's replication, and its part in a cluster. Dropping it ends its threads.
pub struct Driver {
    node: Arc<Node>,
    member: Option<Arc<Member>>,
    threads: Vec<JoinHandle<()>>,
}

impl Driver {
    /// For a service that has yet to recover, and has no client yet.
    pub fn start(service: &Arc<Service>, securing: Securing, joining: Option<Joining>) -> Result<Self, String> {
        let mut driver = match joining {
            Some(joining) => Self::join(service, joining)?,
            None => {
                Self { node: Node::install(service, None, Box::new(Instant::now)), member: None, threads: Vec::new() }
            }
        };
        driver.threads.push(link::start(&driver.node, service, securing).map_err(no_thread)?);
        Ok(driver)
    }

    fn join(service: &Arc<Service>, Joining { listeners, file, tls }: Joining) -> Result<Self, String> {
        let (drawer, ledger) = Drawer::open(file)?;
        let bell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)
            .map_err(|error| format!("cannot open a descriptor: {error}"))?;
        let (bell, seed) = (Arc::new(bell), u64::from_le_bytes(seal::random()));
        let rung = Arc::clone(&bell);
        let ring = Box::new(move || _ = rustix::io::write(&rung, &1_u64.to_ne_bytes()));
        let member = Member::install(service, ledger, seed, Box::new(Instant::now), ring);
        let text = member.update(|state| {
            let is_foreign = |ip: IpAddr| UdpSocket::bind((ip, 0)).is_err() || bus::own_ip(&listeners, ip) != ip;
            if state.council.profile().contact.ip.parse().ok().is_none_or(is_foreign) {
                state.council.learn_ip(None);
            }
            tracing::info!("this is the node {}", state.council.id());
            state.council.ledger.to_text()
        });
        drawer.save(&text)?;

        let mut driver =
            Self { node: Arc::clone(&member.node), member: Some(Arc::clone(&member)), threads: Vec::new() };
        let (mut clerk, bus) = (
            Clerk::new(Arc::clone(&member), Arc::clone(service)),
            Bus::new(Arc::clone(&member), listeners, tls, drawer, bell),
        );
        driver.threads.push(spawn_vital("cluster-bus", move || bus.run())?);
        driver.threads.push(spawn_vital("cluster-clerk", move || {
            while !member.is_stopping() {
                member.await_work(clerk.step());
            }
        })?);
        Ok(driver)
    }
}

fn no_thread(error: std::io::Error) -> String {
    format!("cannot start a thread: {error}")
}

/// A node that went on without one of these could serve slots that are another's.
fn spawn_vital(name: &'static str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>, String> {
    let guarded = move || {
        if panic::catch_unwind(AssertUnwindSafe(work)).is_err() {
            tracing::error!("{name} has panicked, so the process ends");
            std::process::abort();
        }
    };
    thread::Builder::new().name(name.into()).spawn(guarded).map_err(no_thread)
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.member.iter().for_each(|member| member.stop());
        self.node.stop();
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}
