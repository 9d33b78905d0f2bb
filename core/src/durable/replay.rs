//! Applying stored operations to a store, with the prefetch that requests get.

use std::mem;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;

use crate::coding::{Decoder, Malformed};
use crate::epoch::Regime;
use crate::expiry::Timer;
use crate::oplog::{Body, Op, Subject};
use crate::record::Trailer;
use crate::restraints::Restraint;
use crate::store::Shared;
use crate::tier::{Listing, Location, Segment, Spiller, Tier, read_names};
use crate::{
    Access, Annex, Batch, Busy, Database, Entry, Error, Key, KeyHash, Kind, Object, Record, Session, Store, Transaction,
};

/// New keys have only their buckets to wait for. Fetched one by one and so far ahead, those come while the others are written.
const NEW_KEYS: usize = 512;
const NEW_KEYS_AHEAD: usize = 24;

/// Knows the languages in which changes to collections are stored.
pub trait Collections: Send + Sync + 'static {
    /// Applies `changes` to the key, which is absent or of this kind. Its expiry stays.
    fn edit(&self, entry: &mut Entry<'_>, kind: Kind, changes: &[u8]) -> Result<(), Unreplayable>;

    /// An object of this kind with no element, to be [rebuilt](Object::rebuild).
    fn blank(&self, kind: Kind) -> Option<Arc<dyn Object>>;
}

/// Why an operation has not been applied.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Unreplayable {
    /// It makes no sense, or does not fit what the key holds.
    Malformed,
    /// The store has refused it.
    Refused(Error),
}

impl std::fmt::Display for Unreplayable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Malformed => f.write_str("it makes no sense, or does not fit the data here"),
            Self::Refused(error) => error.fmt(f),
        }
    }
}

impl From<Malformed> for Unreplayable {
    fn from(Malformed: Malformed) -> Self {
        Self::Malformed
    }
}

impl From<Error> for Unreplayable {
    fn from(error: Error) -> Self {
        if matches!(error, Error::OutOfMemory | Error::Unreadable(_)) { Self::Refused(error) } else { Self::Malformed }
    }
}

/// An operation that waits for its turn. It is kept small, since copying it would cost more than reading it again.
#[derive(Clone, Copy)]
pub(super) enum Step<'e> {
    /// The value of [`Op::read_plain`].
    Plain(&'e [u8]),
    Cold(Location),
    /// Where any other starts.
    Stored(Decoder<'e>),
}

pub struct Replayer<'a> {
    pub(super) session: Session,
    collections: Arc<dyn Collections>,
    /// If it fills the shadows of a store that is in use: the annex that goes with them.
    pub(super) staged: Option<Annex>,
    /// Keeps the store under its cap meanwhile.
    pub spiller: Option<&'a mut Spiller>,
    /// Whether the checkpoint has been loaded, and its logs follow.
    pub has_loaded: bool,
    /// Of the keys and elements whose time had passed when they were replayed.
    overdue: Vec<KeyHash>,
    /// Whether the last group had only new keys, as a checkpoint has. Then there are no records to fetch.
    has_new_keys: bool,
    /// If operations that make no sense are passed over, how many have been.
    pub skipped: Option<u64>,
    /// The key of the last operation, if that was a part of a collection and `skipped` is counted.
    last_collection: Option<(Database, Vec<u8>)>,
    /// The keys on disk whose slots have yet to be counted.
    uncounted: Vec<Location>,
}

impl<'a> Replayer<'a> {
    /// Nothing expires in the store from here on, until [`finish`](Self::finish).
    pub fn new(store: &Store, collections: &Arc<dyn Collections>, has_threads: bool) -> Self {
        store.shared().tier.get_or_init(|| Tier::new(Arc::clone(collections), has_threads));
        store.shared().restraints.set(Restraint::Replaying, true);
        Self::on(store.session(), collections, None)
    }

    pub(super) fn on(session: Session, collections: &Arc<dyn Collections>, staged: Option<Annex>) -> Self {
        Self {
            session,
            collections: Arc::clone(collections),
            staged,
            spiller: None,
            has_loaded: false,
            overdue: Vec::new(),
            has_new_keys: false,
            skipped: None,
            last_collection: None,
            uncounted: Vec::new(),
        }
    }

    /// Empties the store, and sizes it for about so many keys.
    pub fn restart(&mut self, keys: u64) -> Result<(), Error> {
        self.overdue.clear();
        self.uncounted.clear();
        *super::lock(&self.shared().annex) = Default::default();
        self.session.insist(|batch| {
            let mut everything = batch.lock_everything()?;
            Ok(everything.clear_all().and_then(|()| everything.make_room(keys)))
        })
    }

    pub fn shared(&self) -> &Shared {
        self.session.store().shared()
    }

    /// Adds the extents of a checkpoint, before any of its operations.
    pub fn add_extents(&mut self, listing: Listing<'_>, segment: &Arc<Segment>) -> Result<(), Malformed> {
        let extents = self.session.insist(|batch| Ok(Arc::clone(&batch.tables().extents)));
        let shared = self.shared();
        if listing.hash_seed != shared.hasher.seed || listing.index_bytes < shared.options.index_bytes as u64 {
            return Err(Malformed);
        }
        shared.begin_spilling();
        listing.add_to(&extents, &shared.spaces, segment)
    }

    /// Applies the operations of each of `entries` in turn.
    pub fn apply<'e>(&mut self, entries: impl Iterator<Item = &'e [u8]>) -> Result<(), Unreplayable> {
        let store = self.session.store().clone();
        let mut group: Vec<(Key<'e>, Step<'e>)> = Vec::with_capacity(Batch::PREFETCH_KEYS);
        for mut ops in entries.map(Decoder) {
            while !ops.is_empty() {
                let (key, step) = read_step(&store, &mut ops)?;
                match (&mut self.staged, step) {
                    (None, _) => group.push((key, step)),
                    (Some(annex), Step::Stored(mut start)) => match Op::read(&mut start)?.body {
                        Body::Put(_) | Body::Edit { .. } => {
                            group.push((key.in_database(key.database().shadow()), step))
                        }
                        Body::Annex(value) => _ = Arc::make_mut(annex).insert(key.bytes().to_vec(), value.into()),
                        _ => return Err(Unreplayable::Malformed),
                    },
                    (Some(_), Step::Plain(_)) => group.push((key.in_database(key.database().shadow()), step)),
                    (Some(_), Step::Cold(_)) => return Err(Unreplayable::Malformed),
                }
                if group.len()
                    >= if self.has_new_keys && !store.shared().budget.spills() {
                        NEW_KEYS
                    } else {
                        Batch::PREFETCH_KEYS
                    }
                {
                    self.apply_group(&group)?;
                    group.clear();
                }
            }
        }
        self.apply_group(&group)
    }

    fn apply_group(&mut self, mut group: &[(Key<'_>, Step<'_>)]) -> Result<(), Unreplayable> {
        let spills = self.shared().budget.spills();
        if spills && self.shared().census.get().is_some() {
            let location =
                |&(_, step): &(_, Step<'_>)| if let Step::Cold(location) = step { Some(location) } else { None };
            self.uncounted.extend(group.iter().filter_map(location));
        }
        let Self {
            session,
            collections,
            staged,
            spiller,
            has_loaded,
            overdue,
            has_new_keys,
            skipped,
            last_collection,
            ..
        } = self;
        spiller.iter_mut().filter(|_| spills).for_each(|spiller| spiller.make_room(*has_loaded));
        if let Some(&(key, step)) = group.last().filter(|_| skipped.is_some()) {
            let is_edit = |mut start| matches!(Op::read(&mut start), Ok(Op { body: Body::Edit { .. }, .. }));
            *last_collection =
                matches!(step, Step::Stored(start) if is_edit(start)).then(|| (key.database(), key.bytes().to_vec()));
        }
        let attempt = |batch: &mut Batch<'_>| {
            let hashes = group.iter().map(|(key, _)| key.hash());
            let expects_new_keys = mem::replace(has_new_keys, true);
            if expects_new_keys {
                batch.tables().prefetch_buckets(hashes.take(NEW_KEYS_AHEAD))
            } else {
                batch.prefetch(hashes)
            }
            let mut transaction = batch.lock_nothing();
            transaction.set_repeating(staged.is_some());
            // One gate costs less than so many latches. It is refused for a while whenever it has been in anyone's way.
            let is_alone = expects_new_keys && !spills && transaction.lock_everything(&[]).is_ok();
            if spills {
                let named = group.iter().filter(|(_, step)| !matches!(step, Step::Cold(_)));
                named.for_each(|(key, _)| transaction.read_ahead(key.hash()));
                transaction.await_reads()?;
            }
            while let Some(&(key, step)) = group.first() {
                if let Some((key, _)) = group.get(NEW_KEYS_AHEAD).filter(|_| expects_new_keys) {
                    transaction.scope().tables.prefetch_bucket(key.hash());
                }
                let applied = match step {
                    Step::Plain(value) => {
                        if !is_alone {
                            take(&mut transaction, key)?;
                        }
                        put(&mut transaction, key, Kind::STRING, value, Trailer { expiry: None, etag: 0 })
                    }
                    Step::Cold(location) => {
                        transaction.latch(key.hash(), Access::Write)?;
                        add_cold(&mut transaction, key.hash(), location)
                    }
                    Step::Stored(start) => lock_and_apply(&mut transaction, &**collections, start, key, is_alone)?,
                };
                match (applied, &mut *skipped) {
                    (Ok(is_new), _) => *has_new_keys &= is_new,
                    (Err(Unreplayable::Malformed | Unreplayable::Refused(Error::Unreadable(_))), Some(skipped)) => {
                        *skipped += 1
                    }
                    (Err(error), _) => return Ok(Err(error)),
                }
                group = &group[1..];
            }
            let now = transaction.now();
            let passed = transaction.local.timers.extract_if(.., |timer| timer.deadline < now && staged.is_none());
            overdue.extend(passed.map(|timer| timer.hash));
            Ok(Ok(()))
        };
        panic::catch_unwind(AssertUnwindSafe(|| session.insist(attempt))).unwrap_or(Err(Unreplayable::Malformed))
    }

    /// Before a gap in a checkpoint, which may hold the rest of the last collection. A part must not pass for the whole.
    pub fn drop_last_collection(&mut self) -> Result<(), Error> {
        let Some((database, name)) = self.last_collection.take() else { return Ok(()) };
        let key = self.session.store().key(database, &name);
        self.session.insist(|batch| Ok(batch.lock(key.hash(), Access::Write)?.delete(key))).map(drop)
    }

    /// Reads the names of the checkpoint's keys on disk, if slots are counted. No log may have been replayed yet.
    pub fn count_cold_keys(&mut self) {
        let extents = self.session.insist(|batch| Ok(Arc::clone(&batch.tables().extents)));
        read_names(&extents, mem::take(&mut self.uncounted), |space, name| self.shared().note_key(space, name, true));
    }

    /// Lets things expire again, and removes those that have.
    pub fn finish(mut self) {
        self.count_cold_keys();
        self.shared().restraints.set(Restraint::Replaying, false);
        for hashes in mem::take(&mut self.overdue).chunks(Batch::PREFETCH_KEYS) {
            self.session.insist(|batch| {
                batch.prefetch(hashes.iter().copied());
                for &hash in hashes {
                    let next = batch.lock_nothing().tidy(hash)?;
                    batch.local.timers.extend(next.map(|deadline| Timer { deadline, hash }));
                }
                Ok(())
            });
        }
    }
}

#[inline(always)]
pub(super) fn read_step<'e>(store: &Store, ops: &mut Decoder<'e>) -> Result<(Key<'e>, Step<'e>), Malformed> {
    Ok(match (*ops, Op::read_plain(ops)) {
        (_, Some((key, value))) => (store.key(Database::default(), key), Step::Plain(value)),
        (start, None) => match Op::read(ops)? {
            Op { body: Body::Cold(hash, location), .. } => (store.shared().hasher.nameless(hash), Step::Cold(location)),
            Op { subject, .. } => (store.key(subject.database, subject.key), Step::Stored(start)),
        },
    })
}

/// Says whether the key has begun a chain.
type Applied = Result<bool, Unreplayable>;

/// Locks a key for writing, at the least cost.
#[inline(always)]
fn take(transaction: &mut Transaction<'_>, key: Key<'_>) -> Result<(), Busy> {
    match transaction.scope().shared.budget.spills() {
        true => lock_in_general(transaction, key.hash()),
        false => transaction.latch(key.hash(), Access::Write),
    }
}

#[inline(never)]
fn lock_in_general(transaction: &mut Transaction<'_>, hash: KeyHash) -> Result<(), Busy> {
    transaction.lock(hash, Access::Write)
}

fn add_cold(transaction: &mut Transaction<'_>, hash: KeyHash, location: Location) -> Applied {
    let extent = transaction.scope().tables.extents.find(location).ok_or(Malformed)?;
    transaction.chain(hash)?.add_cold(location, &extent)?;
    Ok(true)
}

#[inline(never)]
fn lock_and_apply(
    transaction: &mut Transaction<'_>,
    collections: &dyn Collections,
    mut start: Decoder<'_>,
    key: Key<'_>,
    is_alone: bool,
) -> Result<Applied, Busy> {
    let op = Op::read(&mut start).expect("it has been read before");
    match op.body {
        Body::Message(_) => return Ok(Ok(false)),
        _ if is_alone => Ok(()),
        Body::Clear | Body::ClearAll | Body::Swap(_) | Body::Annex(_) => transaction.lock_everything(&[]),
        Body::Copy(database, source) => transaction
            .lock_many(&[(key.hash(), Access::Write), (transaction.key(database, source).hash(), Access::Write)]),
        _ => take(transaction, key),
    }?;
    Ok(apply(transaction, collections, &op, key))
}

/// All that the operation concerns must be locked.
#[inline(always)]
pub(super) fn apply(
    transaction: &mut Transaction<'_>,
    collections: &dyn Collections,
    op: &Op<'_>,
    key: Key<'_>,
) -> Applied {
    match op.body {
        Body::Put(value) => put(transaction, key, op.subject.kind, value, op.subject.trailer),
        _ => apply_in_general(transaction, collections, op, key).map(|()| false),
    }
}

#[inline(always)]
pub(super) fn put(
    transaction: &mut Transaction<'_>,
    key: Key<'_>,
    kind: Kind,
    value: &[u8],
    trailer: Trailer,
) -> Applied {
    transaction.discard_damaged(key);
    transaction.check_warm(key)?;
    let has_started =
        !transaction.local.regime.has(Regime::OBSERVED) && transaction.start(key, kind, value, trailer)?;
    if !has_started {
        let mut entry = transaction.modify(key)?;
        entry.tag_writes(trailer.etag);
        entry.set_kind(kind, value, trailer.expiry, None)?;
    }
    Ok(has_started)
}

#[inline(never)]
fn apply_in_general(
    transaction: &mut Transaction<'_>,
    collections: &dyn Collections,
    op: &Op<'_>,
    key: Key<'_>,
) -> Result<(), Unreplayable> {
    let Subject { database, kind, trailer, .. } = op.subject;
    let copied = match op.body {
        Body::Clear => return Ok(transaction.clear(database)?),
        Body::Message(_) => return Ok(()),
        Body::ClearAll => return Ok(transaction.clear_all()?),
        Body::Annex(value) => return Ok(transaction.set_annex(key.bytes(), value)?),
        Body::Swap(other) => return Ok(transaction.swap(database, other)?),
        // An entry shows even a key whose time has passed, while a log is replayed.
        Body::Copy(database, source) => {
            transaction.modify(transaction.key(database, source))?.get().map(Record::to_owned_value)
        }
        _ => None,
    };
    let starts_afresh = matches!(
        op.body,
        Body::Delete | Body::Patch { is_new: true, .. } | Body::Edit { is_new: true, .. } | Body::Copy(..)
    );
    if starts_afresh {
        transaction.discard_damaged(key);
    }
    let mut entry = transaction.modify(key)?;
    match op.body {
        Body::Copy(..) => {}
        _ if starts_afresh => _ = entry.remove()?,
        Body::ExpireElements { .. } if entry.get().and_then(Record::object).is_some() => {}
        _ if entry.get().is_some_and(|record| record.kind() == kind) => {}
        _ => return Err(Unreplayable::Malformed),
    }
    entry.tag_writes(trailer.etag);
    match op.body {
        Body::Retag => _ = entry.set_expiry(trailer.expiry)?,
        Body::Patch { len, parts, .. } => {
            let (value, mut parts) = (entry.patch(len, &[])?, Decoder(parts));
            while !parts.is_empty() {
                let (offset, bytes) = (parts.size()?, parts.bytes()?);
                value
                    .get_mut(offset..)
                    .and_then(|rest| rest.get_mut(..bytes.len()))
                    .ok_or(Malformed)?
                    .copy_from_slice(bytes);
            }
        }
        Body::Edit { changes, .. } => {
            collections.edit(&mut entry, kind, changes)?;
            if entry.get().is_some_and(|record| record.expiry() != trailer.expiry) {
                entry.set_expiry(trailer.expiry)?;
            }
        }
        Body::Copy(..) => entry.set_owned(copied.ok_or(Malformed)?, trailer.expiry)?,
        Body::ExpireElements { now, most } => entry.change_object(|object| object.expire(now, most))?,
        Body::Put(_)
        | Body::Delete
        | Body::Clear
        | Body::ClearAll
        | Body::Swap(_)
        | Body::Cold(..)
        | Body::Annex(_)
        | Body::Message(_) => {}
    }
    Ok(())
}
