//! Machines, and the connections between their links and their sessions.

use std::collections::BTreeMap;

use almandine_core::simulation::HASH_SEED;
use almandine_harness::disk::{Disk, Image};
use almandine_protocol::Line;
use fastrand::Rng;

use super::machine::{Process, Setup, Socket};
use super::network::{Network, Pipe};
use crate::replication::{Break, Next};

pub struct Machine {
    pub setup: Setup,
    pub disk: Disk,
    pub process: Option<Process>,
}

struct Connection {
    replica: usize,
    primary: usize,
    /// The primary's end.
    session: Option<Line>,
    upward: Pipe,
    downward: Pipe,
    /// How much the network holds on the way down.
    capacity: usize,
}

pub struct World {
    pub machines: Vec<Machine>,
    pub network: Network,
    pub random: Rng,
    connections: BTreeMap<u64, Connection>,
    last_connection: u64,
}

impl Connection {
    /// The replica's turn.
    fn serve_link(&mut self, socket: &mut Socket, random: &mut Rng) {
        let uplink = socket.uplink.as_mut().expect("it has the connection");
        let outcome = uplink.link.work().and_then(|next| match next {
            Next::Rest => Ok(()),
            Next::Input(_) => match self.downward.deliver(random).ok_or("the primary has closed the connection")? {
                bytes if bytes.is_empty() => Ok(()),
                bytes => {
                    uplink.link.receive(&bytes);
                    uplink.link.work().map(drop)
                }
            },
        });
        self.upward.send(&uplink.link.take_output());
        if let Err(why) = outcome {
            let is_fault = |reason: &str| {
                ["cannot be applied", "cannot be loaded", "damaged", "out of turn"]
                    .iter()
                    .any(|text| reason.contains(text))
            };
            assert!(matches!(&why, Break::Passing(reason) if !is_fault(reason)), "{why:?}");
            super::trace(|| format!("{} loses its link: {why:?}", self.replica));
            uplink.link.close(why);
            (uplink.connection, self.upward.is_closed) = (None, true);
        }
    }

    /// The primary's turn. It goes on while nothing arrives.
    fn serve_session(&mut self, is_reached: bool, random: &mut Rng) {
        let Some(session) = &mut self.session else { return };
        let arrived = if is_reached { self.upward.deliver(random) } else { Some(Vec::new()) };
        arrived.iter().filter(|bytes| !bytes.is_empty()).for_each(|bytes| session.write(bytes));
        self.downward.send(&session.turn(self.downward.room(self.capacity)));
        if arrived.is_none() || session.is_closed() {
            (self.session, self.downward.is_closed) = (None, true);
        }
    }
}

impl World {
    pub fn new(setups: Vec<Setup>, mut random: Rng) -> Self {
        let machine = |setup| Machine { setup, disk: Disk::new(Image::new(), random.u64(..)), process: None };
        let (machines, network) = (setups.into_iter().map(machine).collect(), Network::default());
        Self { machines, network, random, connections: BTreeMap::new(), last_connection: 0 }
    }

    pub fn process(&mut self, number: usize) -> Option<&mut Process> {
        self.machines[number].process.as_mut()
    }

    pub fn start(&mut self, number: usize) {
        HASH_SEED.set(Some(self.random.u64(..)));
        let Machine { setup, disk, process } = &mut self.machines[number];
        process.get_or_insert_with(|| Process::start(setup, disk));
    }

    /// The others are told at once, or find out by their timeouts.
    pub fn kill(&mut self, number: usize, loses_power: bool) {
        let machine = &mut self.machines[number];
        let image =
            if loses_power { machine.disk.state().image_after_power_cut() } else { machine.disk.state().image() };
        for connection in self.connections.values_mut().filter(|connection| connection.primary == number) {
            (connection.session, connection.downward.is_closed) = (None, connection.downward.is_closed || !loses_power);
        }
        (machine.process, machine.disk) = (None, Disk::new(image, self.random.u64(..)));
    }

    /// Breaks a connection, for both ends or for one.
    pub fn cut(&mut self) {
        let at = self.random.usize(..self.connections.len().max(1));
        let Some(connection) = self.connections.values_mut().nth(at) else { return };
        connection.downward.reset();
        if self.random.bool() {
            connection.upward.reset();
        } else {
            // The primary goes on sending into the void.
            let session = connection.session.take();
            let (replica, primary, upward, downward) =
                (usize::MAX, connection.primary, Pipe::default(), Pipe::default());
            self.last_connection += 1;
            self.connections.insert(
                self.last_connection,
                Connection { replica, primary, session, upward, downward, capacity: 100 },
            );
        }
    }

    fn dial(&mut self, replica: usize) {
        let Some(uplink) = self.process(replica).and_then(|process| process.socket.uplink.as_ref()) else { return };
        let (primary, may_dial) = (uplink.target, uplink.connection.is_none() && uplink.link.may_connect());
        let is_reached = may_dial && self.network.reaches(replica, primary);
        let Some(session) = self.process(primary).filter(|_| is_reached).map(|process| Line::open(&process.service))
        else {
            return;
        };
        let (number, capacity) = (self.last_connection + 1, [300, 20_000, 1 << 22][self.random.usize(..3)]);
        let (session, upward, downward) = (Some(session), Pipe::default(), Pipe::default());
        self.connections.insert(number, Connection { replica, primary, session, upward, downward, capacity });
        self.last_connection = number;
        let uplink = self.process(replica).and_then(|process| process.socket.uplink.as_mut()).expect("it has one");
        uplink.connection = Some(number);
        uplink.link.open();
    }

    fn serve(&mut self, number: u64, is_links_turn: bool) {
        let Self { machines, network, random, connections, .. } = self;
        let Some(connection) = connections.get_mut(&number) else { return };
        let is_reached = network.reaches(connection.replica, connection.primary);
        let socket = machines
            .get_mut(connection.replica)
            .and_then(|machine| machine.process.as_mut())
            .map(|process| &mut process.socket);
        let socket =
            socket.filter(|socket| socket.uplink.as_ref().is_some_and(|uplink| uplink.connection == Some(number)));
        match socket {
            None if connection.session.is_none() => _ = connections.remove(&number),
            Some(socket) if is_links_turn && is_reached => connection.serve_link(socket, random),
            Some(socket) if is_links_turn => {
                let in_flight = std::mem::take(&mut connection.downward);
                connection.serve_link(socket, random);
                connection.downward = in_flight;
            }
            socket => {
                connection.upward.is_closed |= socket.is_none() && connection.replica != usize::MAX;
                connection.serve_session(is_reached, random);
            }
        }
    }

    /// One step of one thread, somewhere.
    pub fn step(&mut self) {
        let (machine, choice) = (self.random.usize(..self.machines.len()), self.random.u8(..12));
        let connection = self.connections.keys().copied().nth(self.random.usize(..self.connections.len().max(1)));
        match (choice, connection) {
            (0..5, _) => self.process(machine).into_iter().for_each(|process| process.step(choice)),
            (5, _) | (_, None) => self.dial(machine),
            (_, Some(number)) => self.serve(number, choice % 2 == 0),
        }
    }

    /// Has a machine take a checkpoint while its link goes on, and `client` too.
    pub fn save(&mut self, number: usize, client: &mut dyn FnMut()) {
        let Self { machines, network, random, connections, .. } = self;
        let Some(process) = &mut machines[number].process else { return };
        process.save(&mut |socket| {
            client();
            let connection = socket.uplink.as_ref().and_then(|uplink| connections.get_mut(&uplink.connection?));
            if let Some(connection) = connection.filter(|connection| network.reaches(number, connection.primary)) {
                connection.serve_link(socket, random);
            }
        });
    }
}
