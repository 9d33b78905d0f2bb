//! LATENCY's events: for each kind, the longest delay of each second that had one.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard};

use almandine_core::UnixMillis;

use crate::hub::lock;

const SAMPLES: usize = 160;

/// All times are in milliseconds.
#[derive(Default)]
pub struct History {
    /// Each with its second since 1970. The latest is last, and there is one.
    pub samples: VecDeque<(i64, u64)>,
    pub longest: u64,
    pub sum: u64,
    pub count: u64,
}

#[derive(Default)]
pub struct Spikes {
    threshold_millis: AtomicU64,
    by_event: Mutex<BTreeMap<&'static str, History>>,
}

impl Spikes {
    pub fn configure(&self, threshold_millis: u64) {
        self.threshold_millis.store(threshold_millis, Ordering::Relaxed);
    }

    pub fn is_on(&self) -> bool {
        self.threshold_millis.load(Ordering::Relaxed) > 0
    }

    #[inline]
    pub fn consider(&self, event: &'static str, millis: u64) {
        if (1..=millis).contains(&self.threshold_millis.load(Ordering::Relaxed)) {
            self.add(event, millis);
        }
    }

    #[cold]
    fn add(&self, event: &'static str, millis: u64) {
        let (mut all, second) = (self.all(), UnixMillis::now().0 / 1000);
        let History { samples, longest, sum, count } = all.entry(event).or_default();
        (*longest, *sum, *count) = (millis.max(*longest), *sum + millis, *count + 1);
        match samples.back_mut() {
            Some((then, worst)) if *then == second => *worst = millis.max(*worst),
            _ => samples.push_back((second, millis)),
        }
        samples.drain(..samples.len().saturating_sub(SAMPLES));
    }

    pub fn all(&self) -> MutexGuard<'_, BTreeMap<&'static str, History>> {
        lock(&self.by_event)
    }
}
