//! The latest entries, kept in memory for replicas. All of them read the same blocks.
//!
//! While there is a stream, every entry of the ring comes here, and an offset is a position in the ring but for a constant.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Poll, Waker};

use bytes::Bytes;

use super::ring::span_of;
use super::{HistoryId, Place, Position, read_entry};
use crate::coding::Decoder;
use crate::durable::lock;
use crate::log::WORD_BYTES;

/// Whole entries in their stored form, from one offset to another.
#[derive(Debug, Clone)]
pub struct Run {
    /// Where the first begins.
    pub start: u64,
    /// Where the last ends.
    pub end: u64,
    /// One after the other. The second has the operations of a long last entry, or nothing.
    pub parts: [Bytes; 2],
}

impl Run {
    fn memory(&self) -> u64 {
        (2 * size_of::<Self>() + self.parts[0].len() + self.parts[1].len()) as u64
    }

    /// `None` if no entry begins there.
    fn from(&self, offset: u64) -> Option<Self> {
        let (mut start, mut rest) = (self.start, Decoder(&self.parts[0]));
        while start < offset {
            start += span_of(read_entry(&mut rest)?.0.len());
        }
        let parts = [self.parts[0].slice(self.parts[0].len() - rest.0.len()..), self.parts[1].clone()];
        (start == offset).then_some(Self { start, end: self.end, parts })
    }
}

/// How much of the stream stays in memory.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Retention {
    /// For replicas that may come back.
    pub kept_bytes: u64,
    /// For one that is slow. Beyond this it is dropped.
    pub lag_bytes: u64,
}

impl Default for Retention {
    fn default() -> Self {
        Self { kept_bytes: 10 << 20, lag_bytes: 256 << 20 }
    }
}

/// Runs that follow each other.
#[derive(Debug, Default)]
pub struct Runs {
    runs: VecDeque<Run>,
    memory: u64,
}

impl Runs {
    /// One that does not follow the others replaces them.
    pub fn push(&mut self, run: Run) {
        if self.runs.back().is_some_and(|last| last.end != run.start) {
            *self = Self::default();
        }
        self.memory += run.memory();
        self.runs.push_back(run);
    }

    /// Drops the oldest down to so many bytes, as far as they end by `needed`.
    pub fn trim(&mut self, bytes: u64, needed: u64) {
        while let Some(run) = self.runs.pop_front_if(|run| self.memory > bytes && run.end <= needed) {
            self.memory -= run.memory();
        }
    }

    /// The rest of the run that has `offset`.
    fn from(&self, offset: u64) -> Option<Run> {
        self.runs.get(self.runs.partition_point(|run| run.end <= offset))?.from(offset)
    }
}

#[derive(Default)]
struct State {
    /// `None` while there is no stream. Its offset is the end of the runs.
    place: Option<Place>,
    /// The offset of position 0, which may have wrapped.
    base: u64,
    /// Where in the ring the data was last replaced. No earlier commit says anything about it.
    origin: Position,
    /// Raised whenever the place gets another name.
    generation: u64,
    runs: Runs,
    retention: Retention,
    /// By their numbers: where each tap is, and who waits at it.
    taps: BTreeMap<u64, (u64, Option<Waker>)>,
    last_tap: u64,
}

impl State {
    fn offset(&self, position: Position) -> u64 {
        self.base.wrapping_add(position.0 * WORD_BYTES as u64)
    }

    fn place_at(&self, position: Position) -> Option<Place> {
        self.place.clone().map(|place| Place { offset: self.offset(position), ..place })
    }

    /// Whoever reads must learn the new name before any entry that has it, so all taps end.
    fn rename(&mut self, place: Option<Place>) {
        (self.place, self.generation) = (place, self.generation + 1);
        std::mem::take(&mut self.taps).into_values().filter_map(|(_, waker)| waker).for_each(Waker::wake);
    }
}

#[derive(Default)]
pub struct Backlog {
    state: Mutex<State>,
    /// These two are changed under the lock.
    is_on: AtomicBool,
    memory: AtomicU64,
}

impl Backlog {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Ordering::Acquire)
    }

    pub fn memory(&self) -> u64 {
        self.memory.load(Ordering::Relaxed)
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = lock(&self.state);
        let result = change(&mut state);
        let needed = state.taps.values().map(|&(offset, _)| offset).min().unwrap_or(u64::MAX);
        let kept_bytes = state.retention.kept_bytes;
        state.runs.trim(kept_bytes, needed);
        self.is_on.store(state.place.is_some(), Ordering::Release);
        self.memory.store(state.runs.memory, Ordering::Relaxed);
        result
    }

    pub fn retention(&self) -> Retention {
        lock(&self.state).retention
    }

    pub fn retain(&self, retention: Retention) {
        self.change(|state| state.retention = retention);
    }

    /// The next entry to be taken from the ring, which is at `taken`, is to begin at `place`, or in a new history. `runs` may lead
    /// up to it. Only for whoever takes from the ring.
    pub fn begin(&self, taken: Position, place: Option<Place>, runs: Runs) {
        self.change(|state| {
            let place = place.unwrap_or_else(|| Place::fresh(state.offset(taken)));
            (state.base, state.origin) = (place.offset.wrapping_sub(taken.0 * WORD_BYTES as u64), taken);
            state.runs =
                if runs.runs.back().is_some_and(|last| last.end == place.offset) { runs } else { Runs::default() };
            state.rename(Some(place));
        });
    }

    pub fn end(&self) {
        self.change(|state| {
            state.runs = Runs::default();
            state.rename(None);
        });
    }

    /// Gives the place at `tail` another name. Nobody may be appending.
    pub fn rename(&self, tail: Position, rename: impl FnOnce(&Place) -> Place) {
        self.change(|state| {
            let Some((place, end)) = state.place_at(tail).zip(state.place.as_ref().map(|place| place.offset)) else {
                return;
            };
            let renamed = rename(&place);
            if renamed != place {
                state.rename(Some(Place { offset: end, ..renamed }));
            }
        });
    }

    pub fn place_at(&self, position: Position) -> Option<Place> {
        lock(&self.state).place_at(position)
    }

    /// As `place_at`, if its name has changed since `generation`, which is brought up to date.
    pub fn news_at(&self, position: Position, generation: &mut u64) -> Option<Place> {
        let state = lock(&self.state);
        (std::mem::replace(generation, state.generation) != state.generation).then(|| state.place_at(position))?
    }

    /// `None` unless that is a position of the present stream.
    pub fn offset_at(&self, position: Position) -> Option<u64> {
        let state = lock(&self.state);
        (state.place.is_some() && position >= state.origin).then(|| state.offset(position))
    }

    /// The first offset that is still here.
    pub fn start(&self) -> Option<u64> {
        let state = lock(&self.state);
        state.runs.runs.front().map(|run| run.start).or(state.place.as_ref().map(|place| place.offset))
    }

    pub fn has_taps(&self) -> bool {
        self.is_on() && !lock(&self.state).taps.is_empty()
    }

    /// Adds what has just been taken from the ring, up to `taken`.
    pub fn push(&self, taken: Position, entries: &[u8], long: Option<&Bytes>) {
        let parts = [Bytes::copy_from_slice(entries), long.cloned().unwrap_or_default()];
        let wakers: Vec<Waker> = self.change(|state| {
            let (end, lag_bytes) = (state.offset(taken), state.retention.lag_bytes.max(state.retention.kept_bytes));
            let Some(place) = &mut state.place else { return Vec::new() };
            state.runs.push(Run { start: std::mem::replace(&mut place.offset, end), end, parts });
            let wakers = state.taps.values_mut().filter_map(|(_, waker)| waker.take()).collect();
            // Short runs take more memory than their offsets say.
            let is_crowded = state.runs.memory > lag_bytes.saturating_mul(2);
            let first_end = state.runs.runs.front().map_or(0, |run| run.end);
            state.taps.retain(|_, (offset, _)| {
                end.saturating_sub(*offset) <= lag_bytes && !(is_crowded && *offset < first_end)
            });
            wakers
        });
        wakers.into_iter().for_each(Waker::wake);
    }

    /// A tap at `tail`, and that place.
    pub fn tap_at(self: &Arc<Self>, tail: Position) -> Option<(Tap, Place)> {
        let mut state = lock(&self.state);
        state.place_at(tail).map(|place| (self.open(&mut state, place.offset), place))
    }

    /// A tap for whoever has come so far in that history, and the same place by our name for it. `None` if the way to `tail` has
    /// not led through there, or that is too long ago.
    pub fn tap_from(self: &Arc<Self>, id: HistoryId, offset: u64, tail: Position) -> Option<(Tap, Place)> {
        let mut state = lock(&self.state);
        let place = state.place_at(tail).filter(|place| place.has_passed(id, offset))?;
        let is_here = offset >= state.place.as_ref()?.offset || state.runs.from(offset).is_some();
        is_here.then(|| (self.open(&mut state, offset), Place { offset, ..place }))
    }

    fn open(self: &Arc<Self>, state: &mut State, offset: u64) -> Tap {
        state.last_tap += 1;
        state.taps.insert(state.last_tap, (offset, None));
        Tap { backlog: Arc::clone(self), number: state.last_tap }
    }
}

/// One reader's place in the stream. What it has yet to read stays, up to a limit.
pub struct Tap {
    backlog: Arc<Backlog>,
    number: u64,
}

impl Tap {
    /// False once it has fallen too far behind, or the history has got another name.
    pub fn is_open(&self) -> bool {
        lock(&self.backlog.state).taps.contains_key(&self.number)
    }

    /// Where its next entry begins, while it is open.
    pub fn offset(&self) -> Option<u64> {
        lock(&self.backlog.state).taps.get(&self.number).map(|&(offset, _)| offset)
    }

    /// The next entries. `None` if it is no longer open.
    pub fn poll_next(&mut self, waker: &Waker) -> Poll<Option<Run>> {
        self.backlog.change(|State { taps, runs, place, .. }| {
            let Some(((offset, waiting), place)) = taps.get_mut(&self.number).zip(place.as_ref()) else {
                return Poll::Ready(None);
            };
            if *offset >= place.offset {
                *waiting = Some(waker.clone());
                return Poll::Pending;
            }
            Poll::Ready(runs.from(*offset).inspect(|run| *offset = run.end))
        })
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        self.backlog.change(|state| state.taps.remove(&self.number));
    }
}
