//! Yielding to the other sessions of a worker, and to its I/O.
//!
//! A task that merely wakes itself is run again before the executor looks at its sockets, its timers or wake-ups from
//! other threads, so one busy client would starve the rest. Instead, tasks that yield wait for a byte to pass through a
//! socket of the worker's own, and then all run once more: a round.
//!
//! The byte is not sent until every task of the last round has resumed. So the run queue empties between rounds, which
//! is the only time that monoio takes wake-ups from other threads.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::rc::Rc;
use std::task::{Poll, Waker};

use almandine_core::runtime::{Receiver, Runtime};

pub struct Pacer {
    /// With none, a round begins at once.
    bell: Option<UnixStream>,
    is_ringing: Cell<bool>,
    round: Cell<u64>,
    wakers: RefCell<Vec<Waker>>,
    /// The tasks that wait for the next round.
    waiting: Cell<usize>,
    /// The tasks that have been woken and have not resumed.
    woken: Cell<usize>,
}

/// One task's wait. It is dropped when the task resumes, or ends.
struct Ticket<'a> {
    pacer: &'a Pacer,
    round: u64,
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        let Self { pacer, round } = *self;
        let count = if round == pacer.round.get() { &pacer.waiting } else { &pacer.woken };
        count.update(|count| count - 1);
        pacer.ring_if_due();
    }
}

impl Pacer {
    pub(super) fn new(bell: Option<UnixStream>) -> Rc<Self> {
        Rc::new(Self {
            bell,
            is_ringing: Cell::new(false),
            round: Cell::new(0),
            wakers: RefCell::default(),
            waiting: Cell::new(0),
            woken: Cell::new(0),
        })
    }

    pub fn start<R: Runtime>() -> io::Result<Rc<Self>> {
        let (bell, ear) = UnixStream::pair()?;
        let (mut receiver, sender) = R::adopt(ear.into())?;
        let pacer = Self::new(Some(bell));
        let weak = Rc::downgrade(&pacer);
        R::spawn(async move {
            let _open = sender;
            let mut buffer: Box<[u8]> = Box::new([0; 8]);
            loop {
                (_, buffer) = receiver.receive(buffer).await;
                let Some(pacer) = weak.upgrade() else { return };
                pacer.begin_round();
            }
        });
        Ok(pacer)
    }

    fn begin_round(&self) {
        self.is_ringing.set(false);
        self.round.update(|round| round + 1);
        self.woken.update(|woken| woken + self.waiting.take());
        self.wakers.borrow_mut().drain(..).for_each(Waker::wake);
    }

    fn ring_if_due(&self) {
        let is_due = self.waiting.get() > 0 && self.woken.get() == 0 && !self.is_ringing.get();
        // One byte is in the socket at most, so the write cannot block. If it fails, going on beats waiting for ever.
        if is_due {
            self.is_ringing.set(true);
            if self.bell.as_ref().is_none_or(|mut bell| bell.write_all(&[0]).is_err()) {
                self.begin_round();
            }
        }
    }

    pub async fn yield_now(&self) {
        self.waiting.update(|waiting| waiting + 1);
        let ticket = Ticket { pacer: self, round: self.round.get() };
        self.ring_if_due();
        poll_fn(|context| {
            if self.round.get() != ticket.round {
                return Poll::Ready(());
            }
            let mut wakers = self.wakers.borrow_mut();
            if !wakers.last().is_some_and(|last| last.will_wake(context.waker())) {
                wakers.push(context.waker().clone());
            }
            Poll::Pending
        })
        .await;
    }
}
