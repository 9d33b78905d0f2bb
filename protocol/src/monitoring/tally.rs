//! Each command's counts and times. Only one worker writes a tally, so it needs no atomic addition.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use crate::dispatch::{Command, MOST_COMMANDS};

/// Each power of two of nanoseconds has 2³ buckets, up to about an hour.
const FINE_BITS: u32 = 3;
const BUCKETS: usize = 40 << FINE_BITS;

/// Between two timed calls there are half so many others on average, or fewer while there have been few.
const LONGEST_GAP: u64 = 128;

#[derive(Default)]
#[repr(align(64))]
pub struct Tally {
    calls: AtomicU64,
    /// A call is timed once there have been so many.
    due: AtomicU64,
    /// The calls that `nanos` and the histogram stand for.
    timed: AtomicU64,
    nanos: AtomicU64,
    rejected: AtomicU64,
    failed: AtomicU64,
    histogram: OnceLock<Box<[AtomicU64; BUCKETS]>>,
}

#[inline]
fn add(counter: &AtomicU64, amount: u64) {
    counter.store(counter.load(Relaxed).wrapping_add(amount), Relaxed);
}

fn bucket_of(nanos: u64) -> usize {
    let shift = nanos.max(1).ilog2().saturating_sub(FINE_BITS);
    ((u64::from(shift << FINE_BITS) + (nanos >> shift)) as usize).min(BUCKETS - 1)
}

/// The least nanoseconds that are beyond a bucket.
fn end_of(bucket: usize) -> u64 {
    let shift = (bucket >> FINE_BITS).saturating_sub(1);
    ((bucket - (shift << FINE_BITS)) as u64 + 1) << shift
}

impl Tally {
    #[inline]
    pub fn is_due(&self) -> bool {
        self.calls.load(Relaxed) >= self.due.load(Relaxed)
    }

    #[inline]
    pub fn count(&self) {
        add(&self.calls, 1);
    }

    pub fn count_rejected(&self) {
        add(&self.rejected, 1);
    }

    pub fn count_failed(&self) {
        add(&self.failed, 1);
    }

    /// For a call that has been counted as it began.
    pub fn add_time(&self, time: std::time::Duration) {
        add(&self.nanos, time.as_nanos() as u64);
    }

    /// Has the next call timed. Another thread may ask, at the risk that its wish is lost.
    pub fn hasten(&self) {
        self.due.store(0, Relaxed);
    }

    /// Counts a call with its time. One that was due also stands for those before it that had none.
    pub fn count_timed(&self, nanos: u64, is_brisk: bool, has_histogram: bool) {
        let calls = self.calls.load(Relaxed) + 1;
        let weight = if self.is_due() { calls - self.timed.load(Relaxed) } else { 1 };
        if is_brisk && self.is_due() {
            // At random, so that it does not keep step with a client's pattern.
            self.due.store(calls + fastrand::u64(..=(calls / 64).min(LONGEST_GAP)), Relaxed);
        }
        self.count();
        add(&self.timed, weight);
        add(&self.nanos, nanos.saturating_mul(weight));
        if has_histogram {
            add(&self.histogram.get_or_init(|| Box::new([const { AtomicU64::new(0) }; _]))[bucket_of(nanos)], weight);
        }
    }
}

/// One worker's.
#[derive(Clone)]
pub struct Tallies(Arc<[Tally; MOST_COMMANDS]>);

impl Default for Tallies {
    fn default() -> Self {
        let tallies: Arc<[Tally]> = std::iter::repeat_with(Tally::default).take(MOST_COMMANDS).collect();
        Self(tallies.try_into().ok().expect("there are so many"))
    }
}

impl Tallies {
    #[inline]
    pub fn of(&self, command: &Command) -> &Tally {
        &self.0[command.number()]
    }

    pub fn hasten(&self) {
        self.0.iter().for_each(Tally::hasten);
    }

    pub fn calls(&self) -> u64 {
        self.0.iter().map(|tally| tally.calls.load(Relaxed)).sum()
    }
}

/// The sum of some tallies.
#[derive(Clone, Default)]
pub struct Figures {
    pub calls: u64,
    pub rejected: u64,
    pub failed: u64,
    timed: u64,
    nanos: u64,
    histogram: Vec<u64>,
}

impl Figures {
    pub fn of<'a>(tallies: impl Iterator<Item = &'a Tally>) -> Self {
        let mut sum = Self::default();
        for Tally { calls, timed, nanos, rejected, failed, histogram, .. } in tallies {
            let pairs = sum.counts().into_iter().zip([calls, rejected, failed, timed, nanos]);
            pairs.for_each(|(sum, count)| *sum = sum.wrapping_add(count.load(Relaxed)));
            if let Some(histogram) = histogram.get() {
                sum.histogram.resize(BUCKETS, 0);
                sum.histogram.iter_mut().zip(histogram.iter()).for_each(|(sum, count)| *sum += count.load(Relaxed));
            }
        }
        sum
    }

    fn counts(&mut self) -> [&mut u64; 5] {
        [&mut self.calls, &mut self.rejected, &mut self.failed, &mut self.timed, &mut self.nanos]
    }

    pub fn since(mut self, Self { calls, rejected, failed, timed, nanos, histogram }: &Self) -> Self {
        let pairs = self.counts().into_iter().zip([calls, rejected, failed, timed, nanos]);
        pairs.for_each(|(now, then)| *now = now.wrapping_sub(*then));
        self.histogram.iter_mut().zip(histogram).for_each(|(now, then)| *now -= then);
        self
    }

    pub fn micros_per_call(&self) -> f64 {
        self.nanos as f64 / self.timed.max(1) as f64 / 1000.0
    }

    /// For each bucket that has any: its end in nanoseconds, and how many calls have been quicker than that.
    pub fn cumulative(&self) -> Vec<(u64, u64)> {
        let used = self.histogram.iter().enumerate().filter(|(_, count)| **count > 0);
        let add_up = |sum: &mut u64, (bucket, count): (usize, &u64)| {
            *sum += count;
            Some((end_of(bucket), *sum))
        };
        used.scan(0, add_up).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_ends_within_an_eighth_of_any_time_in_it() {
        for nanos in (0..5000).chain((12..41).flat_map(|power| [(1 << power) - 1, 1 << power, 3 << (power - 1)])) {
            assert!((nanos + 1..=nanos + 1 + nanos / 8).contains(&end_of(bucket_of(nanos))), "{nanos}");
        }
        assert_eq!(bucket_of(u64::MAX), BUCKETS - 1);
    }

    #[test]
    fn a_few_timed_calls_give_the_mean_of_all() {
        fastrand::seed(7);
        let (tally, mut timed) = (Tally::default(), 0);
        for call in 0..1_000_000 {
            if tally.is_due() {
                tally.count_timed(if call % 2 == 0 { 1000 } else { 3000 }, true, true);
                timed += 1;
            } else {
                tally.count();
            }
        }
        let figures = Figures::of([&tally].into_iter());
        assert!(figures.calls == 1_000_000 && timed < 20_000, "{timed}");
        assert!((figures.micros_per_call() - 2.0).abs() < 0.05, "{}", figures.micros_per_call());
        assert!(figures.cumulative()[1].1 >= figures.calls - LONGEST_GAP);
    }
}
