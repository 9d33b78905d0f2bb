//! A snapshot on its way from the keeper to one receiver.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, Weak};
use std::task::{Poll, Waker};

use bytes::Bytes;

use super::{Durability, Place, Tap, lock};

/// What comes next of a snapshot.
pub enum Delivery {
    /// The first, with about how many keys there are.
    Start {
        /// Where the cut is, if the stream is to follow.
        place: Option<Place>,
        /// In all databases.
        keys: u64,
    },
    /// Whole operations. Those of one key follow each other.
    Ops(Bytes),
    /// The last, with the stream from the cut on if that was asked for.
    End(Option<Tap>),
    /// The last, with the reason.
    Failed(String),
}

#[derive(Default)]
struct Queue {
    deliveries: VecDeque<Delivery>,
    bytes: u64,
    waker: Option<Waker>,
}

/// The receiving end. Dropping it gives the snapshot up.
pub struct Parcel {
    queue: Arc<Mutex<Queue>>,
    durability: Durability,
}

/// The keeper's end.
pub struct Slot {
    queue: Weak<Mutex<Queue>>,
    pub goes_on: bool,
    pub tap: Option<Tap>,
}

impl Parcel {
    pub(super) fn new(durability: Durability, goes_on: bool) -> (Self, Slot) {
        let queue = Arc::default();
        let slot = Slot { queue: Arc::downgrade(&queue), goes_on, tap: None };
        (Self { queue, durability }, slot)
    }

    /// Not to be called after the last.
    pub fn poll_next(&mut self, waker: &Waker) -> Poll<Delivery> {
        let mut queue = lock(&self.queue);
        let Some(delivery) = queue.deliveries.pop_front() else {
            queue.waker = Some(waker.clone());
            self.durability.0.changed.notify_all();
            return Poll::Pending;
        };
        if let Delivery::Ops(ops) = &delivery {
            queue.bytes -= ops.len() as u64;
        }
        Poll::Ready(delivery)
    }
}

impl Slot {
    /// `None` once the receiver has gone.
    pub fn waiting_bytes(&self) -> Option<u64> {
        self.queue.upgrade().map(|queue| lock(&queue).bytes)
    }

    pub fn deliver(&self, delivery: Delivery) {
        let Some(queue) = self.queue.upgrade() else { return };
        let mut queue = lock(&queue);
        match &delivery {
            Delivery::Ops(ops) => queue.bytes += ops.len() as u64,
            Delivery::Failed(_) => (queue.deliveries, queue.bytes) = Default::default(),
            _ => {}
        }
        queue.deliveries.push_back(delivery);
        let waker = queue.waker.take();
        drop(queue);
        waker.into_iter().for_each(Waker::wake);
    }

    pub fn fail(&self, reason: &str) {
        self.deliver(Delivery::Failed(reason.into()));
    }
}
