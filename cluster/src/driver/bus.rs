//! The bus: one thread with all of a node's connections to the others.
//!
//! A node sends on the connections that it has made, and receives on those that it has accepted. One that fails is dropped with
//! what it had to send, and is made again for the next message.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, TcpListener, ToSocketAddrs};
use std::os::fd::OwnedFd;
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use almandine_core::UnixMillis;
use almandine_protocol::cluster::BusLink;
use almandine_protocol::replication::Address;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use socket2::{Domain, Socket, Type};

use super::channel::Channel;
use super::conduit::{Tcp, drive};
use super::drawer::Drawer;
use super::seal::Purpose;
use super::{BusTls, link};
use crate::council::Id;
use crate::member::Member;
use crate::migration::{Export, Import, Porter};

/// How long the other side has to prove itself, and how many may be about to.
const GREETING: Duration = Duration::from_secs(3);
const MOST_STRANGERS: usize = 256;

/// Jobs that have yet to be judged have threads too.
const MOST_THREADS: usize = 160;

/// The limit on a connection's unsent bytes where the settings have none.
const LINK_BYTES: usize = 256 << 20;

/// Publishers wait for a connection that has more than this to send, for as long as it gets on with that.
const BEHIND_BYTES: usize = 4 << 20;
const STALL: Duration = Duration::from_millis(250);

const SURVEY_INTERVAL: Duration = Duration::from_millis(250);
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(10);

type Lookup = Arc<OnceLock<Option<IpAddr>>>;

struct Connection {
    channel: Channel,
    /// For one that this node has made.
    to: Option<(Address, Purpose)>,
    is_admitted: bool,
}

pub struct Bus {
    member: Arc<Member>,
    listeners: Vec<TcpListener>,
    tls: BusTls,
    drawer: Drawer,
    bell: Arc<OwnedFd>,
    connections: HashMap<u64, Connection>,
    last_number: u64,
    outgoing: HashMap<(Address, Purpose), u64>,
    /// The addresses of nodes that have announced a name.
    names: HashMap<String, (Lookup, Instant)>,
    jobs: Vec<JoinHandle<()>>,
    landing: Vec<u8>,
    complained_at: Option<Instant>,
    /// While accepting fails, as it does for want of descriptors.
    deaf_until: Instant,
}

/// The address that others can reach the bus at: `seen` if it listens there, and otherwise one of the same kind where it does.
pub fn own_ip(listeners: &[TcpListener], seen: IpAddr) -> IpAddr {
    let bound: Vec<IpAddr> = listeners.iter().filter_map(|listener| Some(listener.local_addr().ok()?.ip())).collect();
    if bound.iter().any(|ip| *ip == seen || (ip.is_unspecified() && ip.is_ipv4() == seen.is_ipv4())) {
        return seen;
    }
    let named = bound.into_iter().filter(|ip| !ip.is_unspecified());
    named.min_by_key(|ip| (ip.is_loopback() != seen.is_loopback(), ip.is_ipv4() != seen.is_ipv4())).unwrap_or(seen)
}

impl Bus {
    pub fn new(
        member: Arc<Member>,
        listeners: Vec<TcpListener>,
        tls: BusTls,
        drawer: Drawer,
        bell: Arc<OwnedFd>,
    ) -> Self {
        let (connections, last_number, outgoing, names, jobs, complained_at) = Default::default();
        let (landing, deaf_until) = (vec![0; 64 << 10], Instant::now());
        Self {
            member,
            listeners,
            tls,
            drawer,
            bell,
            connections,
            last_number,
            outgoing,
            names,
            jobs,
            landing,
            complained_at,
            deaf_until,
        }
    }

    pub fn run(mut self) {
        let (mut tick_at, mut survey_at) = (Instant::now(), Instant::now());
        while !self.member.is_stopping() {
            let (ready, has_callers) = self.wait(tick_at.saturating_duration_since(Instant::now()));
            // Before any message, so that none is taken for one of the time before a long sleep.
            tick_at = Instant::now() + self.member.tick();
            if has_callers {
                self.accept();
            }
            ready.into_iter().for_each(|number| self.serve(number));
            let mut used = Vec::new();
            for (address, bytes) in self.member.flush(&mut |text| self.drawer.save(text)) {
                used.extend(self.send(address, Purpose::Council, &bytes));
            }
            for (batch, audience) in if self.is_behind() { Vec::new() } else { self.member.take_post() } {
                audience.into_iter().for_each(|address| used.extend(self.send(address, Purpose::Post, &batch)));
            }
            for number in used {
                if let Some(Err(error)) = self.connections.get_mut(&number).map(|connection| connection.channel.push())
                {
                    self.close(number, &error);
                }
            }
            self.start_exports();
            if Instant::now() >= survey_at {
                survey_at = Instant::now() + SURVEY_INTERVAL;
                self.survey();
            }
        }
        self.jobs.into_iter().for_each(|job| _ = job.join());
    }

    /// Returns the connections that have something to do, and whether a listener has.
    fn wait(&self, longest: Duration) -> (Vec<u64>, bool) {
        let listeners = if Instant::now() < self.deaf_until { &[] } else { &self.listeners[..] };
        let mut polled: Vec<PollFd<'_>> =
            self.connections.values().map(|connection| connection.channel.interest()).collect();
        polled.extend(listeners.iter().map(|listener| PollFd::new(listener, PollFlags::IN)));
        polled.push(PollFd::new(&self.bell, PollFlags::IN));
        let _ = poll(&mut polled, Timespec::try_from(longest).ok().as_ref());
        let _ = rustix::io::read(&self.bell, &mut [0; 8]);
        let ready = self.connections.keys().zip(&polled).filter(|(_, polled)| !polled.revents().is_empty());
        let has_callers =
            polled[self.connections.len()..][..listeners.len()].iter().any(|polled| !polled.revents().is_empty());
        (ready.map(|(&number, _)| number).collect(), has_callers)
    }

    fn add(&mut self, channel: Channel, to: Option<(Address, Purpose)>) -> u64 {
        self.last_number += 1;
        self.outgoing.extend(to.clone().map(|to| (to, self.last_number)));
        self.connections.insert(self.last_number, Connection { channel, to, is_admitted: false });
        self.last_number
    }

    fn accept(&mut self) {
        for at in 0..self.listeners.len() {
            for _ in 0..MOST_STRANGERS / 4 {
                match self.listeners[at]
                    .accept()
                    .and_then(|(socket, _)| Channel::new(socket, None, &self.member, &self.tls))
                {
                    Ok(channel) => _ = self.add(channel, None),
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    Err(_) => self.deaf_until = Instant::now() + Duration::from_millis(50),
                }
            }
        }
        let strangers =
            self.connections.iter().filter(|(_, connection)| !connection.is_admitted && connection.to.is_none());
        let mut strangers: Vec<u64> = strangers.map(|(&number, _)| number).collect();
        strangers.sort_unstable();
        strangers.into_iter().rev().skip(MOST_STRANGERS).for_each(|number| _ = self.connections.remove(&number));
    }

    fn close(&mut self, number: u64, error: &io::Error) {
        let Some(Connection { channel, to, is_admitted }) = self.connections.remove(&number) else { return };
        to.and_then(|to| self.outgoing.remove(&to));
        let is_refusal = !is_admitted && matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::Other);
        if is_refusal && self.complained_at.is_none_or(|at| at.elapsed() >= COMPLAINT_INTERVAL) {
            self.complained_at = Some(Instant::now());
            let peer = channel.socket.peer_addr().map_or("another host".into(), |address| address.ip().to_string());
            tracing::warn!("the bus has refused a connection with {peer}: {error}");
        }
    }

    fn serve(&mut self, number: u64) {
        match self.exchange(number) {
            Ok(None) => {}
            Ok(Some(source)) => {
                let (channel, member) =
                    (self.connections.remove(&number).expect("it has been served").channel, Arc::clone(&self.member));
                self.start_job(move || drive(&mut Import::new(member, source), &mut Tcp::new(channel)));
            }
            Err(error) => self.close(number, &error),
        }
    }

    /// Returns the caller of a connection that is for blocks, and is to leave the bus.
    fn exchange(&mut self, number: u64) -> io::Result<Option<Id>> {
        let Some(Connection { channel, to, is_admitted }) = self.connections.get_mut(&number) else { return Ok(None) };
        channel.pull(&mut self.landing)?;
        loop {
            let frame = channel.take()?;
            let Some((caller, purpose)) = channel.seal.caller.filter(|_| channel.seal.is_proven) else { break };
            if !*is_admitted {
                let (local, peer) =
                    (channel.socket.local_addr()?.ip().to_canonical(), channel.socket.peer_addr()?.ip().to_canonical());
                self.member.update(|state| {
                    let settings = &state.council.settings;
                    if to.is_none()
                        && settings.is_protected
                        && settings.secret.is_empty()
                        && !peer.is_loopback()
                        && !channel.has_certificate()
                    {
                        return Err(io::Error::other("in protected mode, nodes on other machines need cluster-secret"));
                    }
                    if to.is_none() && purpose != Purpose::Council && !state.council.peers.contains_key(&caller) {
                        return Err(io::Error::other("it is no member of this cluster"));
                    }
                    state.council.learn_ip(Some(own_ip(&self.listeners, local).to_string()));
                    Ok(())
                })?;
                *is_admitted = true;
            }
            match (frame, purpose) {
                (None, Purpose::Blocks) => return Ok(Some(caller)),
                (None, _) => break,
                (Some(frame), Purpose::Council) if to.is_none() => self.member.receive(&frame),
                (Some(frame), Purpose::Post) if to.is_none() => self.member.deliver_post(caller, &frame),
                _ => return Err(ErrorKind::InvalidData.into()),
            }
        }
        channel.push().map(|()| None)
    }

    /// `None` while a name is being looked up.
    fn resolve(&mut self, host: &str) -> Option<IpAddr> {
        host.parse().ok().or_else(|| {
            let (found, _) = self.names.entry(host.into()).or_insert_with(|| {
                let (found, host) = (Lookup::default(), host.to_owned());
                let own = Arc::clone(&found);
                let look_up =
                    move || _ = own.set((host, 0).to_socket_addrs().ok().and_then(|all| all.map(|one| one.ip()).min()));
                thread::Builder::new().name("cluster-lookup".into()).spawn(look_up).is_err().then(|| found.set(None));
                (found, Instant::now())
            });
            *found.get()?
        })
    }

    fn dial(&mut self, address: &Address, purpose: Purpose) -> Option<u64> {
        let to = SocketAddr::new(self.resolve(&address.host)?, address.port);
        let socket = Socket::new(Domain::for_address(to), Type::STREAM.nonblocking(), None).ok()?;
        socket
            .connect(&to.into())
            .or_else(|error| if Errno::from_io_error(&error) == Some(Errno::INPROGRESS) { Ok(()) } else { Err(error) })
            .ok()?;
        let channel = Channel::new(socket.into(), Some(purpose), &self.member, &self.tls).ok()?;
        Some(self.add(channel, Some((address.clone(), purpose))))
    }

    /// Returns the connection that has it.
    fn send(&mut self, address: Address, purpose: Purpose, bytes: &[u8]) -> Option<u64> {
        let to = (address, purpose);
        let number = self.outgoing.get(&to).copied().or_else(|| self.dial(&to.0, purpose))?;
        let channel = &mut self.connections.get_mut(&number)?.channel;
        let mut state = self.member.state();
        if channel.unsent_bytes()[0]
            > Some(state.council.settings.link_bytes).filter(|&bytes| bytes > 0).unwrap_or(LINK_BYTES)
        {
            state.traffic[4] += 1;
            drop(state);
            tracing::warn!("dropping the messages for {}, which has fallen behind by cluster-link-sendbuf-limit", to.0);
            self.close(number, &ErrorKind::TimedOut.into());
            return None;
        }
        drop(state);
        channel.send(&[bytes]);
        Some(number)
    }

    fn is_behind(&self) -> bool {
        let mut channels = self
            .outgoing
            .iter()
            .filter(|((_, purpose), _)| *purpose == Purpose::Post)
            .map(|(_, number)| &self.connections[number].channel);
        channels.any(|channel| channel.unsent_bytes()[0] > BEHIND_BYTES && channel.sent_at.elapsed() < STALL)
    }

    fn start_job(&mut self, work: impl FnOnce() + Send + 'static) -> bool {
        self.jobs.retain(|job| !job.is_finished());
        let started = (self.jobs.len() < MOST_THREADS)
            .then(|| thread::Builder::new().name("cluster-job".into()).spawn(work).ok());
        started.flatten().map(|job| self.jobs.push(job)).is_some()
    }

    fn start_exports(&mut self) {
        for (name, Address { host, port }) in self.member.update(|state| state.jobs.take_new(&state.council)) {
            let (member, tls) = (Arc::clone(&self.member), Arc::clone(&self.tls));
            let work = move || {
                let Some(mut export) = Export::new(Arc::clone(&member), name) else { return };
                match link::dial(&host, port, GREETING)
                    .and_then(|socket| Channel::new(socket, Some(Purpose::Blocks), &member, &tls))
                {
                    Ok(channel) => drive(&mut export, &mut Tcp::new(channel)),
                    Err(error) => export.line().close(&format!("cannot connect to {host}:{port}: {error}")),
                }
            };
            if !self.start_job(work) {
                self.member.update(|state| state.jobs.fail(&mut state.council, name, "cannot start a thread"));
            }
        }
    }

    /// Drops the connections that lead nowhere, and lists the others.
    fn survey(&mut self) {
        let (mut state, now) = (self.member.state(), UnixMillis::now());
        let members: HashMap<Address, Id> =
            state.council.atlas().members().map(|(id, profile)| (profile.contact.bus(), id)).collect();
        let (mut links, mut idle) = (Vec::new(), Vec::new());
        for (&number, Connection { channel, to, is_admitted }) in &self.connections {
            let node = match to {
                Some((address, _)) => members.get(address).copied(),
                None => channel.seal.caller.map(|(id, _)| id).filter(|id| state.council.peers.contains_key(id)),
            };
            let age = channel.made_at.elapsed();
            match node.filter(|_| *is_admitted) {
                Some(node) if channel.seal.caller.is_some_and(|(_, purpose)| purpose == Purpose::Council) => {
                    let created = UnixMillis(now.0 - age.as_millis() as i64);
                    links.push(BusLink {
                        node: node.to_string(),
                        is_outgoing: to.is_some(),
                        created,
                        unsent_bytes: channel.unsent_bytes(),
                    });
                }
                None if age > GREETING => idle.push(number),
                _ => {}
            }
        }
        state.links = links;
        drop(state);
        idle.into_iter().for_each(|number| self.close(number, &ErrorKind::TimedOut.into()));
        self.names.retain(|_, (found, since)| found.get().is_none() || since.elapsed() < GREETING);
    }
}
