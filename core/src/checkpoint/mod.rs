//! Checkpoints by concurrent prefix recovery: one consistent cut of the store, while sessions go on.
//!
//! ```text
//! rest (v) --switch--> drain (v and v + 1) --all v have ended--> walk (v + 1) --all is saved--> rest (v + 1)
//! ```
//!
//! A transaction reads the version once it has all its latches. So none of version v follows one of v + 1 on any key, and
//! what those of v leave behind is a state that the store could have been in. The walk goes through the log in order of
//! address and saves it. A transaction of v + 1 that comes to a record first saves that record itself, marks its slot for
//! the walk to pass over, and then changes it in place. So the log does not grow for a checkpoint's sake.
//!
//! A record on disk is saved as its location. For those the walk goes through the index, and a transaction of v + 1 saves and
//! marks a whole bucket before it changes a cold entry there.

mod cut;

use std::sync::Arc;

pub use cut::Cut;
use cut::{Piece, STRIPE_BYTES};

use crate::coding::Encoder;
use crate::epoch::Regime;
use crate::log::Address;
use crate::oplog::{Code, Place, Tap, write_annex};
use crate::record::{self, HeapPart};
use crate::session::Local;
use crate::store::Shared;
use crate::sync::sized;
use crate::tier::Catalogue;
use crate::{Access, Batch, Busy, KeyHash, Session, Store};

/// A step ends once it has saved so many bytes, or passed so many of the log.
const STEP_BYTES: usize = sized(64 << 10, STRIPE_BYTES);

const STEP_BUCKETS: usize = sized(512, 1);

/// Where a checkpoint's operations go.
pub trait Sink {
    /// Takes whole operations, which are `parts` one after another.
    fn write(&mut self, parts: &[&[u8]]);
}

impl Shared {
    /// The cut of the running checkpoint. Whoever is first to need it makes it, which is before any transaction of the new
    /// version changes a database's space, and after every one of the old version has.
    fn cut(&self) -> Arc<Cut> {
        Arc::clone(self.cut.lock().get_or_insert_with(|| Arc::new(Cut::new(self))))
    }
}

impl Local {
    /// The cut, and where to save records for it, if the running transaction is of a checkpoint's new version.
    #[inline]
    pub fn cut(&mut self, shared: &Shared) -> Option<(&Cut, &mut Vec<u8>)> {
        self.regime.has(Regime::CUTS).then(|| (&**self.cut.get_or_insert_with(|| shared.cut()), &mut self.saved))
    }
}

impl Batch<'_> {
    #[cold]
    pub(crate) fn leave_cut(&mut self) {
        self.local.cut.take().inspect(|cut| cut.set_aside(&mut self.local.saved));
    }
}

/// One checkpoint's walk. A store has one at a time, and dropping it gives it up.
pub struct Walk {
    session: Session,
    cut: Arc<Cut>,
    /// The next slot to look at, or the start of its page.
    next: Address,
    end: Address,
    /// The next bucket whose cold entries are to be saved, until all are.
    bucket: Option<usize>,
    /// What the saved locations refer to.
    pub catalogue: Catalogue,
    /// Where in the stream the cut is, if there is one.
    pub place: Option<Place>,
    ops: Vec<u8>,
    is_over: bool,
}

impl Walk {
    /// Switches the version, adds `more` to the regime with it, and waits until the old version has drained.
    pub fn begin(store: &Store, more: Regime) -> Self {
        let change = |regime: Regime| regime.in_next_version().with(Regime::CUTS, true).with(more, true);
        match store.shared().backlog.is_on() {
            true => Self::begin_in_stream(store, change, 0).0,
            false => Self::begin_by(store, |_| store.shared().epochs().change_regime(change)),
        }
    }

    /// Transactions of two versions mingle in the ring, and so no offset would be the cut's. Here it is
    /// made behind the gate. Returns so many taps at that offset.
    pub fn begin_in_stream(store: &Store, change: impl Fn(Regime) -> Regime, taps: usize) -> (Self, Vec<Tap>) {
        let (shared, mut found) = (store.shared(), (None, Vec::new()));
        let walk = Self::begin_by(store, |session| {
            found = session.insist(|batch| {
                let gate = batch.parts().0.pin.close_gate()?;
                shared.epochs().change_regime_behind(&gate, &change);
                let tail = shared.oplog.get().map(|oplog| oplog.ring.tail()).unwrap_or_default();
                let taps = (0..taps).filter_map(|_| shared.backlog.tap_at(tail)).map(|(tap, _)| tap).collect();
                Ok((shared.backlog.place_at(tail), taps))
            });
        });
        (walk.at(found.0), found.1)
    }

    fn at(mut self, place: Option<Place>) -> Self {
        self.place = place;
        self
    }

    fn begin_by(store: &Store, switch: impl FnOnce(&mut Session)) -> Self {
        let (shared, mut session) = (store.shared(), store.session());
        let epochs = shared.epochs();
        let tier = shared.tier.get().filter(|_| epochs.regime().has(Regime::SPILLS));
        let listing = tier.map(|tier| tier.listing.lock());
        switch(&mut session);
        let cut = shared.cut();
        let (end, extents) =
            session.insist(|batch| Ok((batch.tables().log.tail(), Arc::clone(&batch.tables().extents))));
        cut.end_at(end);
        for (name, value) in cut.annex.iter() {
            let mut ops = Vec::new();
            write_annex(name, value, &mut ops);
            cut.set_aside(&mut ops);
        }
        let catalogue = Catalogue::of(shared, &extents, |space| cut.owner(space));
        drop(listing);
        // A slot that has been taken before the end, and has no header yet, would look like the end of its page.
        epochs.synchronize();
        Self {
            session,
            cut,
            next: Address(0),
            end,
            bucket: tier.map(|_| 0),
            catalogue,
            place: None,
            ops: Vec::new(),
            is_over: false,
        }
    }

    pub fn store(&self) -> &Store {
        self.session.store()
    }

    /// Whether writers have set records aside, which the next steps will write.
    pub fn is_pressed(&self) -> bool {
        self.cut.has_pieces()
    }

    /// Whether they wait for those steps.
    pub fn holds_up_writers(&self) -> bool {
        self.cut.is_behind() || self.cut.is_stuck()
    }

    /// Writes a little more of the cut. False once it is complete.
    pub fn step(&mut self, sink: &mut impl Sink) -> bool {
        let write = |piece: &Piece| match piece {
            Piece::Ops(ops) => sink.write(&[ops]),
            Piece::Held(held) => match &held.value {
                HeapPart::Bytes(bytes) => {
                    held.subject().begin(Code::Put, &mut self.ops);
                    self.ops.put_number(bytes.len() as u64);
                    sink.write(&[&self.ops, bytes]);
                }
                HeapPart::Object(object) => held.subject().write_object(&**object, &mut self.ops, |ops| {
                    sink.write(&[ops]);
                    ops.clear();
                }),
            },
        };
        if self.cut.write_piece(write) {
            self.ops.clear();
        } else if self.bucket.is_some() {
            let (cut, ops, bucket) = (&self.cut, &mut self.ops, &mut self.bucket);
            self.session.insist(|batch| save_buckets(batch, cut, bucket, ops));
            sink.write(&[&self.ops]);
            self.ops.clear();
        } else if self.next < self.end {
            let (cut, ops, (next, end)) = (&self.cut, &mut self.ops, (self.next, self.end));
            self.next = self.session.insist(|batch| Ok(save_some(batch, cut, next, end, ops)));
            sink.write(&[&self.ops]);
            self.ops.clear();
        } else if !self.is_over {
            // Sessions hand over what they have saved before their pins end.
            self.rest();
        } else {
            return false;
        }
        true
    }

    fn rest(&mut self) {
        let shared = self.session.store().shared();
        shared.epochs().change_regime(|regime| regime.with(Regime::CUTS, false));
        *shared.cut.lock() = None;
        self.is_over = true;
    }
}

impl Drop for Walk {
    fn drop(&mut self) {
        if !self.is_over {
            self.rest();
        }
    }
}

/// Saves the cold entries of some buckets from `next` on.
fn save_buckets(batch: &mut Batch<'_>, cut: &Cut, next: &mut Option<usize>, ops: &mut Vec<u8>) -> Result<(), Busy> {
    let scope = batch.parts().0;
    for _ in 0..STEP_BUCKETS.min(scope.tables.index.bucket_count().div_ceil(8)) {
        next.take_if(|number| *number >= scope.tables.index.bucket_count());
        let Some(number) = next else { break };
        // A bucket's number is a hash that leads to it.
        let hash = KeyHash(*number as u64);
        cut.save_bucket(
            scope.tables,
            scope.tables.index.latch(hash, Access::Read, scope.pin.phase())?.hold(),
            hash,
            ops,
        );
        *number += 1;
    }
    Ok(())
}

/// Saves records from `start` on, and returns where to go on.
fn save_some(batch: &mut Batch<'_>, cut: &Cut, start: Address, end: Address, ops: &mut Vec<u8>) -> Address {
    let log = &batch.tables().log;
    // Compaction has saved the records of the pages that it has freed.
    let mut next = start.max(log.begin());
    let (last, mut held_bytes) = (end.min(next.plus(STEP_BYTES.min(log.page_bytes()))), 0);
    while next < last && ops.len() + held_bytes < STEP_BYTES {
        let page = log.page_start(next);
        next = next.max(log.first_slot(page));
        let stripe_end = Address((next.0 + 1).next_multiple_of(STRIPE_BYTES as u64)).min(end);
        let (mut shard, stripe) = cut.lock(next);
        let marks = shard.get(&stripe);
        let mut slots = record::slots(log, page, next);
        while next < stripe_end && held_bytes < STEP_BYTES && ops.len() < 2 * STEP_BYTES {
            let Some(found) = slots.next() else {
                next = page.plus(log.page_bytes());
                break;
            };
            next = found.end();
            if !marks.is_some_and(|marks| marks.has(found.address)) {
                #[allow(unsafe_code)]
                // SAFETY: the old version has drained, and the new one marks a slot, under this lock, before changing it.
                let live = unsafe { found.live() };
                held_bytes += live.map_or(0, |slot| cut.save(found.address, slot, ops));
            }
        }
        cut.saved_until(next);
        if next >= stripe_end && !shard.is_empty() {
            shard.remove(&stripe);
        }
    }
    next
}
