//! Yielding to the other sessions of a worker, and to its I/O.
//!
//! A task that merely wakes itself is run again before the executor looks at its sockets, its timers or wake-ups from
//! other threads, so one busy client would starve the rest. Instead a yielding task writes a byte to a socket of the
//! worker's own, and is woken when the executor has got round to receiving it.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::rc::Rc;
use std::task::{Poll, Waker};

use almandine_core::runtime::{Receiver, Runtime};

pub struct Pacer {
    bell: UnixStream,
    waiting: RefCell<Vec<Waker>>,
    round: Cell<u64>,
}

impl Pacer {
    pub fn start<R: Runtime>() -> io::Result<Rc<Self>> {
        let (bell, ear) = UnixStream::pair()?;
        let (mut receiver, sender) = R::adopt(ear.into())?;
        let pacer = Rc::new(Self { bell, waiting: RefCell::default(), round: Cell::new(0) });
        let weak = Rc::downgrade(&pacer);
        R::spawn(async move {
            let _open = sender;
            let mut buffer: Box<[u8]> = Box::new([0; 8]);
            loop {
                (_, buffer) = receiver.receive(buffer).await;
                let Some(pacer) = weak.upgrade() else { return };
                pacer.round.update(|round| round + 1);
                pacer.waiting.borrow_mut().drain(..).for_each(Waker::wake);
            }
        });
        Ok(pacer)
    }

    pub async fn yield_now(&self) {
        let round = self.round.get();
        poll_fn(|context| {
            let mut waiting = self.waiting.borrow_mut();
            // One byte is in the socket at most, so the write cannot block. If it fails, going on beats waiting for ever.
            if self.round.get() != round || (waiting.is_empty() && (&self.bell).write_all(&[0]).is_err()) {
                return Poll::Ready(());
            }
            if !waiting.last().is_some_and(|last| last.will_wake(context.waker())) {
                waiting.push(context.waker().clone());
            }
            Poll::Pending
        })
        .await;
    }
}
