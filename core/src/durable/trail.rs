//! Following a recovery through the stream, so that replication can go on from where it ends.

use bytes::Bytes;

use crate::coding::Decoder;
use crate::oplog::{Place, Run, Runs, read_entry, span_of};

#[derive(Debug, Default)]
pub struct Trail {
    /// The checkpoint's, unless entries follow that are not in it and have no place.
    saved: Option<Place>,
    /// The end of the logs so far, once they have named a place.
    logged: Option<Place>,
    runs: Runs,
}

impl Trail {
    pub fn note_place(&mut self, place: Place, is_in_log: bool) {
        *(if is_in_log { &mut self.logged } else { &mut self.saved }) = Some(place);
    }

    /// Whole entries of a log. `has_new` says whether any is not in the checkpoint.
    pub fn note_entries(&mut self, entries: &[u8], has_new: bool, kept_bytes: u64) {
        self.saved.take_if(|_| has_new && self.logged.is_none());
        let Some(place) = self.logged.as_mut().filter(|_| !entries.is_empty()) else { return };
        let (start, mut rest) = (place.offset, Decoder(entries));
        place.offset += std::iter::from_fn(|| read_entry(&mut rest)).map(|(ops, _)| span_of(ops.len())).sum::<u64>();
        if entries.len() as u64 <= kept_bytes {
            self.runs.push(Run { start, end: place.offset, parts: [Bytes::copy_from_slice(entries), Bytes::new()] });
            self.runs.trim(kept_bytes, u64::MAX);
        }
    }

    /// Where the data is, if that is known, and entries that may lead up to there. A log that is torn may end before its own
    /// checkpoint. At one offset, the checkpoint's name is the later.
    pub fn end(&mut self) -> Option<(Place, Runs)> {
        let Self { saved, logged, runs } = std::mem::take(self);
        logged.into_iter().chain(saved).max_by_key(|place| place.offset).map(|place| (place, runs))
    }
}
