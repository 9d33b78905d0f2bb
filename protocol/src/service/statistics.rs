//! The server's running totals. Each worker counts for itself, and INFO adds them up. CONFIG RESETSTAT notes what they
//! are, to be taken off from then on.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use super::Service;
use crate::dispatch::Command;
use crate::hub::lock;
use crate::monitoring::Figures;

/// Something that is counted.
#[derive(Debug, Clone, Copy)]
pub enum Statistic {
    ErrorReplies,
    KeyspaceHits,
    KeyspaceMisses,
    ReceivedBytes,
    SentBytes,
    Connections,
    RejectedConnections,
    EvictedClients,
    DeniedLogins,
    DeniedCommands,
    DeniedKeys,
    DeniedChannels,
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

    pub fn get(&self, statistic: Statistic) -> u64 {
        self.0[statistic as usize].get()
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
}

/// How many error replies have had each code.
#[derive(Default)]
pub struct ErrorCounts(Mutex<BTreeMap<String, u64>>);

impl ErrorCounts {
    /// A script may make up any code, so those beyond the first of these count as `ERR`.
    const CODES: usize = 128;

    pub fn add(&self, message: &[u8]) {
        let word = message.split(|&byte| byte == b' ').next().filter(|word| (1..=32).contains(&word.len()));
        let code = word.filter(|word| word.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'_'));
        let (mut counts, code) = (lock(&self.0), code.and_then(|code| str::from_utf8(code).ok()).unwrap_or("ERR"));
        let has_room = counts.len() < Self::CODES;
        match counts.get_mut(code) {
            Some(count) => *count += 1,
            None => *counts.entry(if has_room { code } else { "ERR" }.into()).or_default() += 1,
        }
    }

    pub fn counts(&self) -> BTreeMap<String, u64> {
        lock(&self.0).clone()
    }
}

/// The totals as of the last CONFIG RESETSTAT.
#[derive(Default)]
pub struct Baseline {
    totals: [u64; STATISTICS],
    commands: u64,
    by_command: BTreeMap<usize, Figures>,
    /// Expired and evicted keys, and evicted scripts.
    pub losses: [u64; 6],
}

impl Service {
    fn total_ever(&self, number: usize) -> u64 {
        let all = self.desks.iter().map(|desk| &desk.totals).chain([&self.totals]);
        all.map(|totals| totals.0[number].load(Ordering::Relaxed)).sum()
    }

    fn commands_ever(&self) -> u64 {
        self.desks.iter().map(|desk| desk.tallies.calls()).sum()
    }

    fn figures_ever(&self, command: &Command) -> Figures {
        Figures::of(self.desks.iter().map(|desk| desk.tallies.of(command)))
    }

    /// A total over all threads.
    pub(crate) fn total(&self, statistic: Statistic) -> u64 {
        let baseline = lock(&self.baseline);
        self.total_ever(statistic as usize) - baseline.totals[statistic as usize]
    }

    /// How many commands have run.
    pub(crate) fn commands(&self) -> u64 {
        let baseline = lock(&self.baseline);
        self.commands_ever() - baseline.commands
    }

    pub(crate) fn figures(&self, command: &Command) -> Figures {
        let baseline = lock(&self.baseline);
        self.figures_ever(command).since(baseline.by_command.get(&command.number()).unwrap_or(&Figures::default()))
    }

    pub(crate) fn reset_statistics(&self, losses: [u64; 6]) {
        let mut baseline = lock(&self.baseline);
        (baseline.totals, baseline.losses) = (std::array::from_fn(|number| self.total_ever(number)), losses);
        baseline.commands = self.commands_ever();
        baseline.by_command.extend(self.table.all().map(|command| (command.number(), self.figures_ever(command))));
        drop(baseline);
        lock(&self.errors.0).clear();
        *lock(&self.samples) = Default::default();
    }
}
