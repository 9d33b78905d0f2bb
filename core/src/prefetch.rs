//! Bringing the buckets and records of many keys into the cache at once, so that their misses overlap.
//!
//! A prefetch that misses the TLB does not retire until its page walk ends, and only those within one reorder window
//! walk side by side. So each pass first works out all its addresses, and then issues them back to back.

use crate::index::{Latched, Peek, Probe};
use crate::log::{Log, PackedAddress};
use crate::memory::{LINE_BYTES, prefetch, prefetch_all};
use crate::store::Tables;
use crate::sync::sized;
use crate::{Access, Batch, KeyHash, Record, record};

const KEYS: usize = Batch::PREFETCH_KEYS;

/// With an overflow bucket each, these have fewer lines than can be fetched at a time.
pub const WALKED_BUCKETS: usize = 8;

/// A log of this size stays in a core's cache with its buckets, and so does an object that is used over and over.
const CACHED_BYTES: u64 = sized(256 << 10, 1) as u64;

/// A value this short is not worth a pass of its own.
const SHORT_BYTES: usize = 128;

/// So many keys are latched at a time while their values are fetched. That keeps a writer out for a few misses' time.
const LATCHED_KEYS: usize = 16;

/// Bytes in a record are fetched this far. They are left to the caller if there are more than `PLAIN_BYTES`.
const HEAD_BYTES: usize = 512;
const PLAIN_BYTES: usize = 4096;

/// The header, key and value of the smallest records. Larger ones are left to the processor from there on.
const RECORD_BYTES: usize = 32;

/// Cache lines that are to be fetched.
struct Lines {
    lines: [*const u8; 2 * KEYS],
    len: usize,
}

impl Lines {
    #[inline(always)]
    fn new() -> Self {
        Self { lines: [std::ptr::null(); 2 * KEYS], len: 0 }
    }

    #[inline]
    fn add(&mut self, line: *const u8, is_wanted: bool) {
        self.lines[self.len % (2 * KEYS)] = line;
        self.len += usize::from(is_wanted);
    }

    #[inline]
    fn add_record(&mut self, log: &Log, head: PackedAddress) {
        let start = log.pointer_to(head);
        self.add(start, true);
        self.add(start.wrapping_add(RECORD_BYTES - 1), start.addr() % LINE_BYTES > LINE_BYTES - RECORD_BYTES);
    }

    #[inline]
    fn fetch(&mut self) {
        self.lines[..std::mem::take(&mut self.len)].iter().for_each(|&line| prefetch(line));
    }
}

impl Tables {
    /// For a walk over the index in order of number: starts loading the headers of the records in `WALKED_BUCKETS` from `first` on,
    /// and the overflow buckets of as many after those.
    #[inline]
    pub fn prefetch_walk(&self, first: usize) {
        let (Self { index, log, .. }, mut lines) = (self, Lines::new());
        for step in 0..WALKED_BUCKETS {
            let (near, far) = (KeyHash((first + step) as u64), KeyHash((first + WALKED_BUCKETS + step) as u64));
            index.peek_deeper(near, |head| lines.add(log.pointer_to(head), true));
            let overflow = index.overflow_pointer(far);
            lines.add(overflow.unwrap_or(std::ptr::null()), overflow.is_some());
        }
        lines.fetch();
    }

    /// As `prefetch`, for keys that have no records yet.
    #[inline]
    pub fn prefetch_buckets(&self, hashes: impl Iterator<Item = KeyHash>) {
        let (probe, mut lines) = (self.index.prober(), Lines::new());
        hashes.take(KEYS).for_each(|hash| lines.add(probe(hash).pointer(), true));
        lines.fetch();
    }

    #[inline]
    pub fn prefetch_bucket(&self, hash: KeyHash) {
        crate::memory::prefetch(self.index.prober()(hash).pointer());
    }

    /// Only the first `KEYS` hashes are looked at.
    #[inline]
    pub fn prefetch(&self, mut hashes: impl Iterator<Item = KeyHash>) {
        let Self { index, log, .. } = self;
        if log.bytes() < CACHED_BYTES {
            return;
        }
        let probe = index.prober();
        // One key's misses have nothing to overlap with.
        let (Some(first), Some(second)) = (hashes.next(), hashes.next()) else { return };
        let (mut probes, mut len): ([Probe<'_>; KEYS], usize) = ([probe(first); KEYS], 2);
        probes[1] = probe(second);
        for (place, hash) in probes[2..].iter_mut().zip(hashes) {
            *place = probe(hash);
            len += 1;
        }
        probes[..len].iter().for_each(|probe| prefetch(probe.pointer()));

        // The second pass reads the buckets. A third follows the few keys that lead on to an overflow bucket.
        let mut lines = Lines::new();
        for _ in 0..2 {
            for number in 0..std::mem::take(&mut len) {
                match index.peek(probes[number]) {
                    Peek::Head(head) => lines.add_record(log, head),
                    Peek::Overflow(next) => {
                        lines.add(next.pointer(), true);
                        probes[len] = next;
                        len += 1;
                    }
                    Peek::Nothing => {}
                }
            }
            lines.fetch();
        }
    }
}

impl Batch<'_> {
    /// Follows [`prefetch`](Self::prefetch) into the values of `keys`, each of which comes with some state of the caller's.
    /// False if they were all so short, or the same, that it was not worth it.
    ///
    /// For an object or long bytes, `step` is called with the numbers from 0 on while it returns true for any key, and
    /// for all keys in turn. It is to start loading what the last step's lines lead to. This is only a hint: a key that
    /// is busy is left out, and the record may be that of a neighbour.
    #[inline]
    pub fn prefetch_values<S>(
        &mut self,
        keys: impl Iterator<Item = (KeyHash, S)>,
        step: impl Fn(Record<'_>, usize, &mut S) -> bool,
    ) -> bool {
        let ((scope, _), mut keys, mut was_worth_it) = (self.parts(), keys.peekable(), false);
        let Tables { index, log, .. } = scope.tables;
        let mut previous = None;
        while keys.peek().is_some() {
            let mut latches: [Option<Latched<'_>>; LATCHED_KEYS] = [const { None }; LATCHED_KEYS];
            let mut deep: [Option<(Record<'_>, S)>; LATCHED_KEYS] = [const { None }; LATCHED_KEYS];
            let mut len = 0;
            for (latch, (hash, state)) in latches.iter_mut().zip(&mut keys) {
                let is_repeated = previous.replace(hash) == Some(hash);
                let Some(latched) = index.latch_if_free(hash, Access::Read) else { continue };
                let hold = latch.insert(latched).hold();
                let Some(slot) = record::records(log, hold, hold.head(hash)).next() else { continue };
                match slot.object() {
                    Some(object) if is_repeated && (object.heap_bytes() as u64) < CACHED_BYTES => continue,
                    Some(object) => prefetch_all(object, HEAD_BYTES),
                    None if slot.value().len() > PLAIN_BYTES => {}
                    None => {
                        prefetch_all(slot.value(), HEAD_BYTES);
                        was_worth_it |= slot.value().len() > SHORT_BYTES;
                        continue;
                    }
                }
                deep[len] = Some((Record::new(slot, scope.clock), state));
                len += 1;
            }
            was_worth_it |= len > 1;
            for number in 0.. {
                let mut wants_more = false;
                for (record, state) in deep[..len].iter_mut().flatten() {
                    wants_more |= step(*record, number, state);
                }
                if !wants_more {
                    break;
                }
            }
        }
        was_worth_it
    }
}
