//! A hierarchical timing wheel.
//!
//! A timer sits at the level of the highest digit, in base 64, in which its tick differs from the current one. When
//! the current tick reaches that digit, the timer drops to a lower level, and from the lowest it fires.

use std::mem;
use std::time::Duration;

use super::Timer;
use crate::UnixMillis;

const TICK_MILLIS: u64 = 16;
pub const TICK: Duration = Duration::from_millis(TICK_MILLIS);

const DIGIT_BITS: u32 = 6;
const SLOTS: usize = 1 << DIGIT_BITS;
const LEVELS: usize = u64::BITS.div_ceil(DIGIT_BITS) as usize;

/// After a longer gap, or a step back of the clock, it is quicker to file every timer again than to walk the ticks.
const LONGEST_WALK: u64 = 1 << 16;

pub struct Wheel {
    slots: Vec<Vec<Timer>>,
    /// The timers of this tick and all before it have fired.
    current: u64,
    len: usize,
}

fn tick_of(time: UnixMillis) -> u64 {
    time.0.max(0) as u64 / TICK_MILLIS
}

fn slot_of(level: u32, tick: u64) -> usize {
    level as usize * SLOTS + (tick >> (level * DIGIT_BITS)) as usize % SLOTS
}

impl Wheel {
    pub fn new(now: UnixMillis) -> Self {
        Self { slots: vec![Vec::new(); LEVELS * SLOTS], current: tick_of(now), len: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The timer fires in the first tick that is wholly after its deadline, or in the next tick if that has passed.
    pub fn insert(&mut self, timer: Timer) {
        self.file(timer, self.current + 1);
        self.len += 1;
    }

    fn file(&mut self, timer: Timer, earliest: u64) {
        let tick = earliest.max(tick_of(timer.deadline) + 1);
        let level = (tick ^ self.current).checked_ilog2().unwrap_or(0) / DIGIT_BITS;
        self.slots[slot_of(level, tick)].push(timer);
    }

    /// Hands `fire` the timers that are due at `now`, in lists that are not empty.
    pub fn advance(&mut self, now: UnixMillis, mut fire: impl FnMut(Vec<Timer>)) {
        let target = tick_of(now);
        if target.wrapping_sub(self.current) > LONGEST_WALK {
            let old = mem::replace(self, Self::new(UnixMillis(now.0 - TICK_MILLIS as i64)));
            old.slots.into_iter().flatten().for_each(|timer| self.insert(timer));
        }
        while self.current < target {
            self.current += 1;
            for level in (1..=self.current.trailing_zeros() / DIGIT_BITS).rev() {
                for timer in mem::take(&mut self.slots[slot_of(level, self.current)]) {
                    self.file(timer, self.current);
                }
            }
            let due = mem::take(&mut self.slots[slot_of(0, self.current)]);
            if !due.is_empty() {
                self.len -= due.len();
                fire(due);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::KeyHash;

    #[test]
    fn a_timer_fires_once_in_the_first_tick_after_its_deadline() {
        for seed in 0..20 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut now = UnixMillis(1_700_000_000_000 + random.i64(0..1 << 30));
            let mut wheel = Wheel::new(now);
            let mut waiting = Vec::new();
            for id in 0..2000 {
                let span = 1 << random.u32(0..62);
                let timer = Timer { deadline: UnixMillis(now.0 + random.i64(0..span)), hash: KeyHash(id) };
                wheel.insert(timer);
                waiting.push(timer);

                let step = 1 << random.u32(0..24);
                now.0 += if random.u8(..50) == 0 { -step } else { step };
                let mut fired = Vec::new();
                wheel.advance(now, |timers| fired.extend(timers));
                fired.sort_by_key(|timer| timer.hash.0);
                let due: Vec<_> = waiting.extract_if(.., |timer| tick_of(timer.deadline) < tick_of(now)).collect();
                assert_eq!(fired, due, "seed {seed}");
                assert_eq!(wheel.len(), waiting.len());
            }
        }
    }
}
