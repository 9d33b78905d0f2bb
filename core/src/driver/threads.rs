//! The store's two threads: the driver, and the one that wakes parked tasks.

use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::{Driver, Progress};
use crate::Error;
use crate::expiry::TICK;
use crate::store::Shared;

const BLOCKED_PAUSE: Duration = Duration::from_micros(200);
const PANICKED_PAUSE: Duration = Duration::from_secs(1);

/// Stops the threads when dropped.
pub struct Background {
    shared: Arc<Shared>,
    stopping: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
}

impl Background {
    pub fn start(shared: &Arc<Shared>) -> Result<Self, Error> {
        let mut background = Self { shared: Arc::clone(shared), stopping: Arc::default(), threads: Vec::new() };

        let (mut driver, stopping) = (Driver::new(Arc::clone(shared)), Arc::clone(&background.stopping));
        background.spawn("store-driver", move || {
            while !stopping.load(Ordering::Relaxed) {
                match panic::catch_unwind(AssertUnwindSafe(|| driver.step())) {
                    Ok(Progress::Worked) => {}
                    Ok(Progress::Blocked) => thread::park_timeout(BLOCKED_PAUSE),
                    Ok(Progress::Idle) => thread::park_timeout(TICK),
                    Err(_) => {
                        // Unwinding has released its latches, and the other tasks may well go on.
                        tracing::error!("the store's upkeep has panicked, and will be tried again");
                        thread::sleep(PANICKED_PAUSE);
                    }
                }
            }
        })?;

        shared.driver.get_or_init(|| background.threads[0].thread().clone());

        let shared = Arc::clone(shared);
        background.spawn("store-waker", move || shared.parking.attend())?;
        Ok(background)
    }

    fn spawn(&mut self, name: &'static str, work: impl FnOnce() + Send + 'static) -> Result<(), Error> {
        let spawned = thread::Builder::new().name(name.into()).spawn(work);
        self.threads.push(spawned.map_err(|error| Error::CannotOpen(format!("cannot start {name}: {error}")))?);
        Ok(())
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.stopping.store(true, Ordering::Relaxed);
        self.shared.parking.close();
        for handle in self.threads.drain(..) {
            handle.thread().unpark();
            // Dropping a waker can drop its task, and with it the last handle to the store, on the waker's thread.
            if handle.thread().id() != thread::current().id() {
                let _ = handle.join();
            }
        }
    }
}
