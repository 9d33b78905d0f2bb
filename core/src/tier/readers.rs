//! Threads for the reads that no ring can make. They start as they are needed, and end when they have been idle for a while.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use crate::durable::lock;

/// So many reads are under way at most.
const THREADS: usize = 32;
const IDLE: Duration = Duration::from_secs(5);

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Job>,
    threads: usize,
    idle: usize,
    is_closed: bool,
}

pub struct Readers(Option<Arc<(Mutex<Queue>, Condvar)>>);

impl Readers {
    pub fn new(has_threads: bool) -> Self {
        Self(has_threads.then(Arc::default))
    }

    /// If no thread can be had, the caller's does the job.
    pub fn run(&self, job: Job) {
        let Some(shared) = &self.0 else { return job() };
        let mut queue = lock(&shared.0);
        if queue.jobs.len() >= queue.idle && queue.threads < THREADS {
            let shared = Arc::clone(shared);
            let spawned = thread::Builder::new().name("store-reader".into()).spawn(move || work(&shared.0, &shared.1));
            queue.threads += usize::from(spawned.is_ok());
        }
        if queue.threads == 0 {
            drop(queue);
            return job();
        }
        queue.jobs.push_back(job);
        drop(queue);
        shared.1.notify_one();
    }
}

impl Drop for Readers {
    fn drop(&mut self) {
        if let Some(shared) = &self.0 {
            lock(&shared.0).is_closed = true;
            shared.1.notify_all();
        }
    }
}

fn work(shared: &Mutex<Queue>, arrived: &Condvar) {
    loop {
        let mut queue = lock(shared);
        queue.idle += 1;
        let waited = arrived.wait_timeout_while(queue, IDLE, |queue| queue.jobs.is_empty() && !queue.is_closed);
        let mut queue = waited.unwrap_or_else(PoisonError::into_inner).0;
        queue.idle -= 1;
        let Some(job) = queue.jobs.pop_front() else { return queue.threads -= 1 };
        drop(queue);
        job();
    }
}
