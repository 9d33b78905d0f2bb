//! A real connection with no socket and no executor, whose turns a simulation gives it.

use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use almandine_core::tier::{Fetched, Read};

use super::{Connection, Input, Status};
use crate::clients::Handle;
use crate::worker::Workplace;
use crate::{Endpoints, Limits, Service};

self_cell::self_cell! {
    struct Placed {
        owner: Rc<Workplace>,
        #[not_covariant]
        dependent: Connection,
    }
}

/// A connection, as its client sees it.
pub struct Line {
    placed: Placed,
    pub(crate) handle: Arc<Handle>,
    /// What its last turn has had read. Anything may happen to those keys before the next.
    pub(crate) fetched: Vec<Fetched>,
    pub(crate) status: Status,
}

impl Line {
    /// With a worker's state to itself.
    pub fn open(service: &Arc<Service>) -> Self {
        Self::at(&Workplace::without_executor(Arc::clone(service)))
    }

    pub(crate) fn at(place: &Rc<Workplace>) -> Self {
        let (endpoints, limits) =
            (Endpoints::unix(Path::new("simulated")), Limits { max_clients: usize::MAX, ..Limits::default() });
        let handle = place.service.clients.add(endpoints, -1, &limits).expect("there is no limit");
        let placed = Placed::new(Rc::clone(place), |place| Connection::new(place, handle.clone(), Input::default()));
        Self { placed, handle, fetched: Vec::new(), status: Status::Starved }
    }

    /// Has these bytes arrive.
    pub fn write(&mut self, bytes: &[u8]) {
        let received = self.placed.with_dependent_mut(|_, connection| connection.received(bytes.into(), bytes.len()));
        received.expect("there is memory for them");
    }

    /// Gives the connection a turn. Returns what it sends, which ends with the chunk that fills `room`.
    pub fn turn(&mut self, room: usize) -> Vec<u8> {
        self.placed.with_dependent_mut(|_, connection| {
            let mut bytes = Vec::new();
            connection.deliver(std::mem::take(&mut self.fetched));
            self.status = Status::Tired;
            while self.status == Status::Tired {
                connection.rested();
                self.status = connection.run();
            }
            if self.status == Status::Blocked {
                self.fetched = connection.take_reads().into_iter().map(Read::run).collect();
            }
            while let Some(chunk) = (bytes.len() < room).then(|| connection.take_chunk()).flatten() {
                let len = chunk.len();
                bytes.extend_from_slice(&chunk);
                connection.sent(chunk, len);
            }
            bytes
        })
    }

    /// Whether its last turn has ended it.
    pub fn is_closed(&self) -> bool {
        self.status == Status::Dropped
            || (self.status == Status::Finishing
                && self.placed.with_dependent(|_, connection| connection.unsent_bytes() == 0))
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        self.placed.borrow_owner().service.clients.remove(self.handle.id);
    }
}
