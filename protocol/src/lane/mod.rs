//! Lanes: where a worker runs the requests that may take any time, which are scripts and procedures.
//!
//! A lane is a coroutine with a stack and a session of its own. Most requests end in their first slice, inside their group. One
//! that runs on, or finds a latch taken, stops with all that it has locked, and the worker goes on with its other clients. It
//! is resumed to its end by a task of the worker's, whatever becomes of its client.

mod aside;
mod job;

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::Weak;
use std::task::{Poll, Waker};

use almandine_core::Store;
pub use aside::Aside;
use corosensei::Coroutine;
use corosensei::stack::DefaultStack;
use futures::channel::oneshot;
pub use job::Job;

use crate::worker::Workplace;

/// Of address space. Only what is used takes memory.
const STACK_BYTES: usize = 8 << 20;

/// A worker has so many at most, and further requests wait for one.
const LANES: usize = 32;
const KEPT_LANES: usize = 4;

/// Why a lane has stopped.
pub enum Stop {
    Done(Box<Job>),
    /// To let others run.
    Tired,
    /// To wait for a latch, or for room.
    Blocked,
}

pub struct Lane {
    coroutine: Coroutine<Option<Box<Job>>, Stop, ()>,
    /// The last one, for use by the next request.
    pub job: Option<Box<Job>>,
}

impl Lane {
    fn resume(&mut self, job: Option<Box<Job>>) -> Stop {
        self.coroutine.resume(job).as_yield().expect("a lane waits for its next job")
    }
}

struct Stopped {
    lane: Lane,
    done: oneshot::Sender<Box<Job>>,
}

#[derive(Default)]
pub struct Lanes {
    idle: RefCell<Vec<Lane>>,
    stopped: RefCell<Vec<Stopped>>,
    /// Idle or not.
    count: Cell<usize>,
    attendant: Cell<Option<Waker>>,
    /// Whether the worker is ending, so that waiting for the store is no use.
    is_closing: Cell<bool>,
}

impl Lanes {
    /// `None` if all are in use.
    #[inline]
    pub fn take(&self, store: &Store) -> Option<Lane> {
        let idle = self.idle.borrow_mut().pop();
        idle.or_else(|| self.open(store))
    }

    #[cold]
    fn open(&self, store: &Store) -> Option<Lane> {
        let stack = (self.count.get() < LANES).then(|| DefaultStack::new(STACK_BYTES).ok())??;
        self.count.update(|count| count + 1);
        let session = store.session();
        let coroutine = Coroutine::with_stack(stack, move |yielder, first| job::work(yielder, first, session));
        Some(Lane { coroutine, job: None })
    }

    /// Runs a job's first slice. If it is not done by then, it comes back later.
    #[inline]
    pub fn start(&self, mut lane: Lane, job: Box<Job>) -> Result<(Lane, Box<Job>), oneshot::Receiver<Box<Job>>> {
        if let Stop::Done(job) = lane.resume(Some(job)) {
            return Ok((lane, job));
        }
        let (done, receiver) = oneshot::channel();
        self.stopped.borrow_mut().push(Stopped { lane, done });
        self.attendant.take().into_iter().for_each(Waker::wake);
        Err(receiver)
    }

    #[inline]
    pub fn put_back(&self, lane: Lane) {
        let mut idle = self.idle.borrow_mut();
        if idle.len() < KEPT_LANES { idle.push(lane) } else { self.count.update(|count| count - 1) }
    }

    /// Has the requests that wait for the store give up. False while one is left.
    pub fn close(&self) -> bool {
        self.is_closing.set(true);
        self.stopped.borrow().is_empty()
    }

    /// Gives each that has stopped a slice. False if all are only waiting.
    pub fn resume_all(&self) -> bool {
        let mut has_worked = false;
        for Stopped { mut lane, done } in self.stopped.take() {
            let stop = lane.resume(None);
            has_worked |= !matches!(stop, Stop::Blocked);
            if let Stop::Done(job) = stop {
                self.put_back(lane);
                let _ = done.send(job);
            } else {
                self.stopped.borrow_mut().push(Stopped { lane, done });
            }
        }
        has_worked
    }
}

/// The task that resumes a worker's lanes. A job keeps the workplace alive, so none is ever dropped halfway.
pub async fn attend(place: Weak<Workplace>) {
    let busy_place = |waker: &Waker| match place.upgrade() {
        Some(place) if place.lanes.stopped.borrow().is_empty() => {
            place.lanes.attendant.set(Some(waker.clone()));
            Poll::Pending
        }
        place => Poll::Ready(place),
    };
    while let Some(place) = poll_fn(|context| busy_place(context.waker())).await {
        place.pacer.yield_now().await;
        if !place.lanes.resume_all() {
            place.service.store.pause().await;
        }
        place.publish_counts();
    }
}
