//! What a checkpoint says of the extents that its locations refer to. docs/storage.md gives the bytes.

use std::io;
use std::sync::Arc;

use super::extent::{Class, Layout};
use super::{Extent, Extents, Segment, Tier};
use crate::coding::{Decoder, Encoder, Malformed};
use crate::database::{Space, Spaces};
use crate::device::{Device, Mode};
use crate::durable::format::{Name, Role};
use crate::durable::lock;
use crate::store::Shared;
use crate::{Database, Kind, UnixMillis};

/// One block lists so many extents at most.
const BLOCK_EXTENTS: usize = 8192;

const HAS_EXPIRY: u8 = 1;
const HAS_ENDS: u8 = 2;

/// The extents of one checkpoint, by segment.
#[derive(Default)]
pub struct Catalogue {
    hashing: (u64, usize),
    pub(super) extents: Vec<(Arc<Extent>, Database)>,
}

impl Catalogue {
    /// `owner` says which database a space is.
    pub fn of(shared: &Shared, extents: &Extents, owner: impl Fn(Space) -> Option<Database>) -> Self {
        let owned =
            extents.all().into_iter().filter_map(|extent| owner(extent.class.space).map(|owner| (extent, owner)));
        let mut extents: Vec<_> = owned.collect();
        extents.sort_unstable_by_key(|(extent, _)| (extent.segment.name.number, extent.layout.range.start));
        Self { hashing: (shared.hasher.seed, shared.options.index_bytes), extents }
    }

    fn by_segment(&self) -> impl Iterator<Item = &[(Arc<Extent>, Database)]> {
        self.extents.chunk_by(|(one, _), (other, _)| Arc::ptr_eq(&one.segment, &other.segment))
    }

    /// Their files stay for as long as these are held.
    pub fn segments(&self) -> Vec<Arc<Segment>> {
        self.by_segment().map(|extents| Arc::clone(&extents[0].0.segment)).collect()
    }

    /// The payloads of its blocks.
    pub fn blocks(&self) -> impl Iterator<Item = Vec<u8>> {
        self.by_segment().flat_map(|extents| extents.chunks(BLOCK_EXTENTS)).map(|extents| {
            let (mut out, segment) = (Vec::new(), &extents[0].0.segment);
            let words = [self.hashing.0, self.hashing.1 as u64, segment.name.number, segment.id];
            words.into_iter().for_each(|word| out.put_word(word as i64));
            for (extent, database) in extents {
                let (Class { kind, has_expiry, .. }, Layout { range, records, longest, ends }) =
                    (extent.class, &extent.layout);
                let flags = HAS_EXPIRY * u8::from(has_expiry) + HAS_ENDS * u8::from(ends.is_some());
                out.extend([database.number() as u8, kind.0, flags]);
                let numbers = [extent.number.into(), range.start, range.end - range.start, (*records).into(), *longest];
                numbers.into_iter().for_each(|number| out.put_number(number));
                ends.iter().flat_map(|&(earliest, latest)| [earliest, latest]).for_each(|time| out.put_word(time.0));
            }
            out
        })
    }
}

/// One block of a catalogue.
pub struct Listing<'a> {
    /// The seed and the first size of the index. The index can lead to a record on disk only with the same seed, and no larger
    /// a size.
    pub hash_seed: u64,
    pub index_bytes: u64,
    pub segment: Name,
    id: u64,
    extents: Decoder<'a>,
}

impl<'a> Listing<'a> {
    pub fn read(payload: &'a [u8]) -> Result<Self, Malformed> {
        let mut from = Decoder(payload);
        let mut word = || from.word().map(|word| word as u64);
        let (hash_seed, index_bytes, segment, id) = (word()?, word()?, Name::new(Role::Segment, word()?), word()?);
        Ok(Self { hash_seed, index_bytes, segment, id, extents: from })
    }

    /// Opens the segment, unless it is open. Nothing of it is read.
    pub fn open(&self, tier: &Tier, device: &dyn Device) -> io::Result<Arc<Segment>> {
        let known = lock(&tier.segments).get(&self.segment.number).cloned();
        if let Some(known) = known {
            return if known.id == self.id { Ok(known) } else { Err(io::ErrorKind::NotFound.into()) };
        }
        let file = device.open(&self.segment.to_string(), Mode::Read)?;
        let size = file.size()?;
        let segment = Segment::new(self.segment.number, self.id, file, size);
        lock(&tier.segments).insert(self.segment.number, Arc::clone(&segment));
        Ok(segment)
    }

    pub fn add_to(mut self, extents: &Extents, spaces: &Spaces, segment: &Arc<Segment>) -> Result<(), Malformed> {
        let from = &mut self.extents;
        while !from.is_empty() {
            let space = spaces.of(Database::new(from.byte()?.into()).ok_or(Malformed)?);
            let (kind, flags) = (Kind(from.byte()?), from.byte()?);
            let (number, start, len) = (from.number()?, from.number()?, from.number()?);
            let (records, longest) = (from.number()?, from.number()?);
            let ends = (flags & HAS_ENDS != 0).then(|| Ok((UnixMillis(from.word()?), UnixMillis(from.word()?))));
            let is_sane = (1..=len).contains(&records) && longest <= len && (start | len) < 1 << 48;
            let (Ok(number), Ok(records), true) = (number.try_into(), records.try_into(), is_sane) else {
                return Err(Malformed);
            };
            let layout = Layout { range: start..start + len, records, longest, ends: ends.transpose()? };
            let class = Class { space, kind, has_expiry: flags & HAS_EXPIRY != 0 };
            extents.add(Some(number), segment, class, layout).ok_or(Malformed)?;
        }
        Ok(())
    }
}
