//! A worker: one thread's executor, and the sessions on it.

mod files;
mod pacer;
mod tls;
mod transport;

use std::cell::{Cell, RefCell};
use std::io;
use std::panic::AssertUnwindSafe;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use almandine_core::runtime::Runtime;
pub use files::Files;
use futures::channel::mpsc::UnboundedReceiver;
use futures::{FutureExt, StreamExt};
use pacer::Pacer;
pub use tls::Tls;
pub use transport::Transport;

use crate::Service;
use crate::clients::{Inbox, Message};
use crate::cluster::Routes;
use crate::lane::{self, Lanes};
use crate::monitoring::Tallies;
use crate::service::{self, Arrival, Counts, Desk, Link, Statistic};
use crate::session::{self, Pipeline};

/// How long a stopping worker waits for clients to take their last replies.
const GRACE: Duration = Duration::from_secs(1);

/// Serves the connections that its service hands it.
pub struct Worker {
    service: Arc<Service>,
    number: usize,
    inbox: UnboundedReceiver<Arrival>,
}

/// What the sessions of one worker share. None of it is borrowed across an await.
pub struct Workplace {
    pub service: Arc<Service>,
    pub pipeline: RefCell<Pipeline>,
    pub counts: Counts,
    pub tallies: Tallies,
    pub pacer: Rc<Pacer>,
    /// Where a packed collection is changed.
    pub packing: Cell<Vec<u8>>,
    /// Where the changes to a collection are noted for the log.
    pub journal: Cell<Vec<u8>>,
    pub lanes: Lanes,
    /// While requests are run in the service's antechamber.
    pub is_shut_out: Cell<bool>,
    /// In a cluster: the last that it has looked at, and their version.
    pub routes: RefCell<Option<(Arc<Routes>, u64)>>,
    own: Weak<Self>,
    number: usize,
}

impl Workplace {
    fn new(service: Arc<Service>, number: usize, tallies: Tallies, pacer: Rc<Pacer>) -> Rc<Self> {
        let pipeline = RefCell::new(Pipeline::new(&service));
        let (counts, packing, journal, lanes, is_shut_out, routes) = Default::default();
        Rc::new_cyclic(|own| Self {
            tallies,
            service,
            pipeline,
            counts,
            pacer,
            packing,
            journal,
            lanes,
            is_shut_out,
            routes,
            own: own.clone(),
            number,
        })
    }

    pub fn share(&self) -> Rc<Self> {
        self.own.upgrade().expect("it is in use")
    }

    /// For commands that are run by hand, outside the workers, and that never yield.
    pub fn without_executor(service: Arc<Service>) -> Rc<Self> {
        // A worker's tallies have one writer.
        Self::new(service, 0, Tallies::default(), Pacer::new(None))
    }

    fn desk(&self) -> &Desk {
        &self.service.desks[self.number]
    }

    pub fn count_error(&self, message: &[u8]) {
        self.counts.add(Statistic::ErrorReplies, 1);
        self.service.errors.add(message);
    }

    /// Makes what has been counted visible to INFO.
    pub fn publish_counts(&self) {
        self.counts.move_to(&self.desk().totals);
    }
}

impl Worker {
    pub(crate) fn new(service: Arc<Service>, number: usize, inbox: UnboundedReceiver<Arrival>) -> Self {
        Self { service, number, inbox }
    }

    /// Serves until [`Service::stop`], on this thread's executor. It calls `ready` once it can no longer fail.
    pub async fn run<R: Runtime>(self, ready: impl FnOnce()) -> io::Result<()> {
        let Self { service, number, mut inbox } = self;
        let tallies = service.desks[number].tallies.clone();
        let place = Workplace::new(service, number, tallies, Pacer::start::<R>()?);
        let files = Files::<R>::new();
        R::spawn(lane::attend(Rc::downgrade(&place)));
        if number == 0 {
            R::spawn(service::tick::<R>(Rc::downgrade(&place)));
        }
        ready();
        while let Some(arrival) = inbox.next().await {
            R::spawn(serve::<R>(Rc::clone(&place), Rc::clone(&files), arrival));
        }
        let stopped = Instant::now();
        while place.desk().load.load(Ordering::Relaxed) > 0 && stopped.elapsed() < GRACE {
            R::sleep(Duration::from_millis(2)).await;
        }
        // A lane or a session that is left would keep the service alive, and with it the lock on the folder.
        while !(place.lanes.close() && place.desk().load.load(Ordering::Relaxed) == 0) && stopped.elapsed() < 3 * GRACE
        {
            place.service.scripts.running.kill_all();
            place.service.clients.all().iter().for_each(|client| client.mailbox.post(Message::Kill));
            R::sleep(Duration::from_millis(2)).await;
        }
        Ok(())
    }
}

async fn serve<R: Runtime>(place: Rc<Workplace>, files: Rc<Files<R>>, Arrival { link, handle }: Arrival) {
    let (id, peer) = (handle.id, &handle.endpoints.peer);
    tracing::debug!(id, peer, "a client has connected");
    let adopt =
        |socket| R::adopt(socket).inspect_err(|error| tracing::warn!(id, peer, %error, "cannot serve a client"));
    let session = async {
        match link {
            Link::Socket(socket, None) => {
                session::run::<R, _, _>(&place, &files, Arc::clone(&handle), adopt(socket)?).await
            }
            // These are boxed, so that no plain session is larger for them.
            Link::Socket(socket, Some(tls)) => {
                let halves = Box::pin(tls::accept::<R>(tls, &handle.mailbox, adopt(socket)?)).await?;
                Box::pin(session::run::<R, _, _>(&place, &files, Arc::clone(&handle), halves)).await
            }
            Link::Attached(transport) => {
                Box::pin(session::run::<R, _, _>(&place, &files, Arc::clone(&handle), transport::split(transport)))
                    .await
            }
        }
    };
    // Unwinding releases the session's latches and its pin, so a fault in one command costs one connection.
    match AssertUnwindSafe(session).catch_unwind().await {
        Ok(Ok(())) => tracing::debug!(id, peer, "a client has left"),
        Ok(Err(error)) => tracing::debug!(id, peer, %error, "a connection has failed"),
        Err(_) => tracing::error!(id, peer, "a session has panicked, and its connection is closed"),
    }
    handle.mailbox.post(Message::Kill);
    *handle.inbox() = Inbox::default();
    place.publish_counts();
    place.service.dismiss(place.desk(), id);
}
