//! The server's running totals. Each worker counts for itself, and INFO adds them up.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering};

/// Something that is counted.
#[derive(Debug, Clone, Copy)]
pub enum Statistic {
    Commands,
    ErrorReplies,
    KeyspaceHits,
    KeyspaceMisses,
    ReceivedBytes,
    SentBytes,
    Connections,
    RejectedConnections,
    EvictedClients,
    QueryLimitDisconnections,
    OutputLimitDisconnections,
}

const STATISTICS: usize = Statistic::OutputLimitDisconnections as usize + 1;

/// What a worker has counted since it last added to its totals.
#[derive(Default)]
pub struct Counts([Cell<u64>; STATISTICS]);

impl Counts {
    #[inline]
    pub fn add(&self, statistic: Statistic, amount: u64) {
        self.0[statistic as usize].update(|count| count + amount);
    }

    #[inline]
    pub fn looked_up(&self, found: bool) {
        self.add(if found { Statistic::KeyspaceHits } else { Statistic::KeyspaceMisses }, 1);
    }

    pub fn move_to(&self, totals: &Totals) {
        for (count, total) in self.0.iter().zip(&totals.0).filter(|(count, _)| count.get() != 0) {
            total.fetch_add(count.take(), Ordering::Relaxed);
        }
    }
}

/// One thread's totals, on cache lines of their own.
#[derive(Default)]
#[repr(align(128))]
pub struct Totals([AtomicU64; STATISTICS]);

impl Totals {
    pub fn add(&self, statistic: Statistic, amount: u64) {
        self.0[statistic as usize].fetch_add(amount, Ordering::Relaxed);
    }

    pub fn get(&self, statistic: Statistic) -> u64 {
        self.0[statistic as usize].load(Ordering::Relaxed)
    }
}
