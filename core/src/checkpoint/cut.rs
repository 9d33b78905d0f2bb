//! The records of the old version that have yet to be saved, and who saves each.

use std::collections::{HashMap, VecDeque};
use std::mem;
use std::sync::atomic::AtomicUsize;
use std::time::Instant;

use crate::database::Space;
use crate::index::Hold;
use crate::key::Hasher;
use crate::log::Address;
use crate::oplog::{Code, Subject, write_cold};
use crate::record::{HEADER_BYTES, HeapPart, Slot, Trailer, ValuePart};
use crate::store::{Shared, Tables};
use crate::sync::{AtomicU64, Mutex, MutexGuard, Ordering, sized};
use crate::{Annex, Database, KeyHash, Kind};

/// The part of the log that is walked under one lock: some microseconds' worth. No page is smaller.
pub const STRIPE_BYTES: usize = sized(4096, 128);
const SHARDS: usize = sized(1024, 1);

/// A value of this size is never copied for a checkpoint. Whoever would change it waits until it has been written.
const LARGE_BYTES: usize = 1 << 20;

/// Writers wait while what they have set aside takes more memory than this, or than this share of a cap.
const BACKLOG_BYTES: u64 = 32 << 20;
const BACKLOG_SHARE: u64 = 64;
const LEAST_BACKLOG_BYTES: u64 = 2 << 20;

/// A bit for each place in a stripe where a slot may start: no two slots are closer than a header.
#[derive(Default)]
pub struct Marks([u64; (STRIPE_BYTES / HEADER_BYTES).div_ceil(64)]);

impl Marks {
    #[inline]
    fn place(address: Address) -> (usize, u64) {
        let bit = address.0 as usize % STRIPE_BYTES / HEADER_BYTES;
        (bit / 64, 1 << (bit % 64))
    }

    #[inline]
    pub fn has(&self, address: Address) -> bool {
        let (word, bit) = Self::place(address);
        self.0[word] & bit != 0
    }

    /// False if it was marked already.
    fn mark(&mut self, address: Address) -> bool {
        let (word, bit) = Self::place(address);
        let before = self.0[word];
        self.0[word] |= bit;
        before & bit == 0
    }
}

/// A value on the heap that the checkpoint shares with its record.
pub struct Held {
    address: Address,
    database: Database,
    key: Vec<u8>,
    kind: Kind,
    trailer: Trailer,
    pub value: HeapPart,
    /// What a copy of it takes. 0 for a large one, which is not copied.
    bytes: usize,
}

impl Held {
    pub fn subject(&self) -> Subject<'_> {
        Subject { database: self.database, key: &self.key, kind: self.kind, trailer: self.trailer }
    }
}

/// Records that have been set aside for the checkpoint.
pub enum Piece {
    Ops(Vec<u8>),
    Held(Held),
}

#[derive(Default)]
struct Aside {
    pieces: VecDeque<Piece>,
    /// The records whose large values are held.
    large: Vec<Address>,
    /// Since when a writer has waited for one of those.
    awaited_since: Option<Instant>,
}

pub struct Cut {
    /// Whose each space was when the version changed.
    owners: Box<[Option<Database>]>,
    /// As it was then.
    pub annex: Annex,
    /// The records before this have been saved. Raised by the walk (Release) under the lock of the stripe that it was in;
    /// loaded (Acquire) by a writer before it changes one of them.
    saved_until: AtomicU64,
    /// The records from this on are of the new version. It is the highest address until the old version has drained.
    end: AtomicU64,
    /// By stripe, the slots that the walk is to pass over: a writer has saved what they held.
    marks: Box<[Mutex<HashMap<u64, Marks>>]>,
    /// A bit for each bucket whose cold entries have been saved. It is set under the bucket's latch.
    saved_buckets: Mutex<Vec<u64>>,
    hasher: Hasher,
    aside: Mutex<Aside>,
    backlog_bytes: AtomicUsize,
    most_backlog_bytes: usize,
}

impl Cut {
    pub fn new(Shared { spaces, hasher, budget, annex, .. }: &Shared) -> Self {
        let mut owners = vec![None; Space::COUNT];
        Database::all().for_each(|database| owners[spaces.of(database).number()] = Some(database));
        Self {
            owners: owners.into(),
            annex: Annex::clone(&crate::durable::lock(annex)),
            saved_until: AtomicU64::new(0),
            end: AtomicU64::new(u64::MAX),
            marks: (0..SHARDS).map(|_| Mutex::default()).collect(),
            saved_buckets: Mutex::default(),
            hasher: hasher.clone(),
            aside: Mutex::default(),
            backlog_bytes: 0.into(),
            most_backlog_bytes: (budget.cap().map_or(u64::MAX, |cap| cap.scale() / BACKLOG_SHARE))
                .clamp(LEAST_BACKLOG_BYTES, BACKLOG_BYTES) as usize,
        }
    }

    /// Whose the space was when the version changed.
    pub fn owner(&self, space: Space) -> Option<Database> {
        self.owners[space.number()]
    }

    /// Has nobody save this bucket from here on. False if that is so already.
    pub fn claim_bucket(&self, number: usize) -> bool {
        let (mut words, word, bit) = (self.saved_buckets.lock(), number / 64, 1 << (number % 64));
        if words.len() <= word {
            words.resize(word + 1, 0);
        }
        let before = words[word];
        words[word] |= bit;
        before & bit == 0
    }

    /// Writes the cold entries in the bucket of `hash` to `ops`, unless somebody has.
    pub fn save_bucket(&self, tables: &Tables, hold: Hold<'_>, hash: KeyHash, ops: &mut Vec<u8>) {
        if self.claim_bucket(tables.index.bucket_number(hash)) {
            let is_owned = |&(_, location): &_| self.owner(tables.extents.at(location).class.space).is_some();
            hold.all_cold(hash).filter(is_owned).for_each(|(hash, location)| write_cold(hash, location, ops));
        }
    }

    /// Whether a transaction of the old version may still be running.
    pub fn is_draining(&self) -> bool {
        self.end.load(Ordering::Acquire) == u64::MAX
    }

    pub(super) fn end_at(&self, end: Address) {
        self.end.store(end.0, Ordering::Release);
    }

    pub(super) fn saved_until(&self, address: Address) {
        self.saved_until.store(address.0, Ordering::Release);
    }

    #[inline]
    fn is_unsaved(&self, address: Address) -> bool {
        (self.saved_until.load(Ordering::Acquire)..self.end.load(Ordering::Acquire)).contains(&address.0)
    }

    /// The marks of some stripes, and the number among them of the one that `address` is in.
    #[cfg_attr(loom, expect(clippy::modulo_one, reason = "the models have one place"))]
    pub(super) fn lock(&self, address: Address) -> (MutexGuard<'_, HashMap<u64, Marks>>, u64) {
        let stripe = address.0 / STRIPE_BYTES as u64;
        (self.marks[stripe as usize % SHARDS].lock(), stripe)
    }

    /// Takes a slot out of the walk's way, before a transaction of the new version changes it. True if it holds a record of
    /// the old version, if any, which is then the caller's to [`save`](Self::save).
    #[inline]
    pub fn claim(&self, address: Address) -> bool {
        self.is_unsaved(address) && {
            let (mut shard, stripe) = self.lock(address);
            self.is_unsaved(address) && shard.entry(stripe).or_default().mark(address)
        }
    }

    /// Writes a record to `ops`, or sets its value aside. Returns the bytes of a value that has been set aside.
    #[inline(always)]
    pub fn save(&self, address: Address, slot: Slot<'_>, ops: &mut Vec<u8>) -> usize {
        let Some(database) = self.owner(slot.link().space()) else { return 0 };
        if !slot.shape().is_plain() {
            return self.save_in_general(address, database, slot, ops);
        }
        Subject { kind: slot.link().kind(), ..Subject::bare(database, slot.key()) }.write(Code::Put, slot.value(), ops);
        0
    }

    #[inline(never)]
    fn save_in_general(&self, address: Address, database: Database, slot: Slot<'_>, ops: &mut Vec<u8>) -> usize {
        if let Some(twin) = slot.twin() {
            write_cold(slot.hash(&self.hasher), twin, ops);
            return 0;
        }
        if slot.object().is_none() && slot.value().len() < LARGE_BYTES {
            Subject::of(database, slot).write(Code::Put, slot.value(), ops);
            return 0;
        }
        let ValuePart::Heap(value) = slot.value_part() else { unreachable!("no slot is so large") };
        let Subject { key, kind, trailer, .. } = Subject::of(database, slot);
        let (is_large, bytes) = (Self::is_large(slot), slot.heap_bytes() + key.len() + size_of::<Piece>());
        let held = Held {
            address,
            database,
            key: key.to_vec(),
            kind,
            trailer,
            value,
            bytes: if is_large { 0 } else { bytes },
        };
        self.backlog_bytes.fetch_add(held.bytes, Ordering::Relaxed);
        let mut aside = self.aside.lock();
        if is_large {
            // Someone may be waiting for it.
            aside.large.push(address);
            aside.pieces.push_front(Piece::Held(held));
        } else {
            aside.pieces.push_back(Piece::Held(held));
        }
        bytes
    }

    #[inline]
    pub fn is_large(slot: Slot<'_>) -> bool {
        slot.heap_bytes() >= LARGE_BYTES
    }

    /// Whether the large value of the record at `address` has yet to be written.
    pub fn holds(&self, address: Address) -> bool {
        let mut aside = self.aside.lock();
        let is_held = aside.large.contains(&address);
        if is_held {
            aside.awaited_since.get_or_insert_with(Instant::now);
        }
        is_held
    }

    /// Whether a writer has waited for a second, and no large value has been written meanwhile.
    pub(super) fn is_stuck(&self) -> bool {
        self.aside.lock().awaited_since.is_some_and(|since| since.elapsed().as_secs() >= 1)
    }

    #[inline]
    pub fn is_behind(&self) -> bool {
        self.backlog_bytes.load(Ordering::Relaxed) > self.most_backlog_bytes
    }

    pub(super) fn has_pieces(&self) -> bool {
        !self.aside.lock().pieces.is_empty()
    }

    /// Takes over what a session has saved.
    pub fn set_aside(&self, ops: &mut Vec<u8>) {
        if !ops.is_empty() {
            self.backlog_bytes.fetch_add(ops.capacity(), Ordering::Relaxed);
            self.aside.lock().pieces.push_back(Piece::Ops(mem::take(ops)));
        }
    }

    /// Shows `write` the next piece that has been set aside. False if there is none.
    pub(super) fn write_piece(&self, write: impl FnOnce(&Piece)) -> bool {
        let Some(piece) = self.aside.lock().pieces.pop_front() else { return false };
        write(&piece);
        let (bytes, address) = match &piece {
            Piece::Ops(ops) => (ops.capacity(), None),
            Piece::Held(held) => (held.bytes, Some(held.address)),
        };
        drop(piece);
        self.backlog_bytes.fetch_sub(bytes, Ordering::Relaxed);
        if let Some(address) = address.filter(|_| bytes == 0) {
            let mut aside = self.aside.lock();
            aside.large.retain(|&other| other != address);
            aside.awaited_since = None;
        }
        true
    }
}
