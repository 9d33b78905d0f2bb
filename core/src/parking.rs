//! Where a task waits after `Busy`.
//!
//! A latch keeps no list of waiters, so that releasing one stays a single instruction. A task that has spun in vain
//! leaves its waker here, and a thread that does nothing else wakes all of them a moment later. That needs no timer
//! from the executor, so it works under any.

use std::future::poll_fn;
use std::mem;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::task::{Poll, Waker};
use std::thread;
use std::time::{Duration, Instant};

const SHORTEST_PAUSE: Duration = Duration::from_micros(50);
pub const LONGEST_PAUSE: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct Parking {
    lot: Mutex<Lot>,
    arrived: Condvar,
}

#[derive(Default)]
struct Lot {
    wakers: Vec<Waker>,
    /// How many times the lot has been emptied.
    round: u64,
    closed: bool,
}

impl Parking {
    fn lot(&self) -> MutexGuard<'_, Lot> {
        self.lot.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub async fn pause(&self) {
        let mut parked_in = None;
        poll_fn(|context| {
            let mut lot = self.lot();
            if *parked_in.get_or_insert(lot.round) != lot.round {
                return Poll::Ready(());
            }
            if !lot.wakers.last().is_some_and(|last| last.will_wake(context.waker())) {
                lot.wakers.push(context.waker().clone());
                self.arrived.notify_one();
            }
            Poll::Pending
        })
        .await;
    }

    /// Wakes parked tasks until `close`. The pause grows while they keep coming straight back.
    pub fn attend(&self) {
        let mut pause = SHORTEST_PAUSE;
        loop {
            let emptied = Instant::now();
            let lot = self.arrived.wait_while(self.lot(), |lot| lot.wakers.is_empty() && !lot.closed);
            if lot.unwrap_or_else(PoisonError::into_inner).closed {
                return;
            }
            pause =
                if emptied.elapsed() < LONGEST_PAUSE { LONGEST_PAUSE.min(pause + pause / 4) } else { SHORTEST_PAUSE };
            thread::sleep(pause);
            let wakers = {
                let mut lot = self.lot();
                lot.round += 1;
                mem::take(&mut lot.wakers)
            };
            wakers.into_iter().for_each(Waker::wake);
        }
    }

    pub fn close(&self) {
        self.lot().closed = true;
        self.arrived.notify_one();
    }
}
