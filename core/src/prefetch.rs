//! Bringing the buckets and records of many keys into the cache at once, so that their misses overlap.
//!
//! A prefetch that misses the TLB does not retire until its page walk ends, and only those within one reorder window
//! walk side by side. So each pass first works out all its addresses, and then issues them back to back.

use crate::index::{Peek, Probe};
use crate::log::{Log, PackedAddress};
use crate::memory::prefetch;
use crate::store::Tables;
use crate::{Batch, KeyHash};

const KEYS: usize = Batch::PREFETCH_KEYS;
const LINE_BYTES: usize = 64;

/// The header, key and value of the smallest records. Larger ones are left to the processor from there on.
const RECORD_BYTES: usize = 32;

/// Cache lines that are to be fetched.
struct Lines {
    lines: [*const u8; 2 * KEYS],
    len: usize,
}

impl Lines {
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
    /// Only the first `KEYS` hashes are looked at.
    #[inline]
    pub fn prefetch(&self, mut hashes: impl Iterator<Item = KeyHash>) {
        let Self { index, log } = self;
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
        let mut lines = Lines { lines: [std::ptr::null(); 2 * KEYS], len: 0 };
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
