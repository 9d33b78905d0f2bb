//! A page: records that are gathered, sorted into extents, written and synced together, and only then put in their keys' places.

use std::ops::Range;
use std::sync::Arc;

use super::Spiller;
use super::output::Output;
use crate::coding::Encoder;
use crate::record::{ChainMut, HeapPart, Slot, ValuePart};
use crate::tier::extent::{Class, Layout, SPAN_BYTES};
use crate::tier::frame::Source;
use crate::tier::segment::Window;
use crate::tier::{Extent, Head, Location};
use crate::{Access, Batch, KeyHash, UnixMillis};

/// A record that takes more memory than this gets an extent of its own, and is not copied on its way.
const LARGE_BYTES: usize = 32 << 10;

/// A large string is cut into frames of this size.
const FRAME_BYTES: usize = 256 << 10;

/// A page keeps so much memory for the next.
const KEPT_BYTES: usize = 5 << 20;

enum Origin {
    /// A record in memory. Its value is held if it is an object or large, so that a change would give the record another.
    Warm(Option<HeapPart>),
    /// A record on disk, and where its second frame is, if it has one.
    Cold(Location, Arc<Extent>, Option<u64>),
}

struct Item {
    hash: KeyHash,
    class: Class,
    end: Option<UnixMillis>,
    /// That of its first frame, among the page's bytes.
    payload: Range<usize>,
    is_large: bool,
    origin: Origin,
    /// Once it is written: which of the page's extents it is in, and where.
    place: Option<(usize, u64)>,
}

impl Item {
    /// Records share an extent only if they agree in this. So a read of the longest of them is never far too long.
    fn group(&self) -> impl Ord + use<> {
        let Class { space, kind, has_expiry } = self.class;
        (self.is_large, space.0, kind.0, has_expiry, self.end.is_some(), self.payload.len().max(256).ilog2() / 2)
    }
}

#[derive(Default)]
pub struct Page {
    bytes: Vec<u8>,
    items: Vec<Item>,
    /// About what the large records add to the bytes.
    large_bytes: u64,
}

impl Page {
    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// About what it takes on disk.
    pub fn len(&self) -> u64 {
        (self.bytes.len() + 16 * self.items.len()) as u64 + self.large_bytes
    }

    /// With so many records, their list would take more memory than small ones do.
    pub fn is_crowded(&self) -> bool {
        self.items.len() >= 16 << 10
    }

    pub fn clear(&mut self) {
        self.items.clear();
        self.bytes.clear();
        self.bytes.shrink_to(KEPT_BYTES);
        self.large_bytes = 0;
    }

    pub fn add_warm(&mut self, hash: KeyHash, slot: Slot<'_>) {
        let (head, start, is_large) = (Head::of(slot), self.bytes.len(), slot.bytes() > LARGE_BYTES);
        head.write(&mut self.bytes);
        let held = match slot.value_part() {
            ValuePart::Heap(value) if is_large || head.is_object => Some(value),
            _ => None,
        };
        match &held {
            Some(_) if is_large => self.large_bytes += slot.heap_bytes() as u64,
            Some(HeapPart::Object(object)) => object.describe_in_order(&mut |changes| self.bytes.put_bytes(changes)),
            _ => self.bytes.extend_from_slice(slot.value()),
        }
        let class = Class { space: slot.link().space(), kind: head.kind, has_expiry: head.trailer.expiry.is_some() };
        let (payload, is_large) = (start..self.bytes.len(), is_large && held.is_some());
        self.items.push(Item {
            hash,
            class,
            end: head.end,
            payload,
            is_large,
            origin: Origin::Warm(held),
            place: None,
        });
    }

    /// `payload` is that of the record's first frame, and `more` is where its second is.
    pub fn add_cold(
        &mut self,
        hash: KeyHash,
        (location, extent): (Location, &Arc<Extent>),
        payload: &[u8],
        more: Option<u64>,
    ) {
        let (start, end) = (self.bytes.len(), Head::read(payload).expect("it has been read before").0.end);
        self.bytes.extend_from_slice(payload);
        self.large_bytes += more.map_or(0, |_| extent.record_bytes());
        let (payload, origin) = (start..self.bytes.len(), Origin::Cold(location, Arc::clone(extent), more));
        self.items.push(Item {
            hash,
            class: extent.class,
            end,
            payload,
            is_large: more.is_some(),
            origin,
            place: None,
        });
    }

    /// Returns the extents that it has written.
    fn write(&mut self, output: &mut Output, window: &mut Window) -> Result<Vec<(Class, Layout)>, String> {
        self.items.sort_unstable_by_key(|item| (item.group(), item.end, item.payload.len()));
        let (mut extents, mut last_group) = (Vec::<(Class, Layout)>::new(), None);
        for item in &mut self.items {
            let start = output.end();
            output.frame(&self.bytes[item.payload.clone()], item.is_large)?;
            let longest = output.end() - start;
            if item.is_large && !write_rest(&item.origin, output, window)? {
                output.abandon_record();
                continue;
            }
            let is_alike = last_group.replace(item.group()) == Some(item.group()) && !item.is_large;
            if !extents.last().is_some_and(|(_, layout)| is_alike && start - layout.range.start < SPAN_BYTES) {
                let ends = item.end.map(|end| (end, end));
                extents.push((item.class, Layout { range: start..start, records: 0, longest, ends }));
            }
            let number = extents.len() - 1;
            let layout = &mut extents[number].1;
            (layout.range.end, layout.records, layout.longest) =
                (output.end(), layout.records + 1, layout.longest.max(longest));
            layout.ends = layout.ends.map(|(earliest, _)| earliest).zip(item.end);
            item.place = Some((number, start - layout.range.start));
        }
        Ok(extents)
    }
}

/// Writes the frames of a large record's value. False if they cannot be read where they are.
fn write_rest(origin: &Origin, output: &mut Output, window: &mut Window) -> Result<bool, String> {
    match origin {
        Origin::Warm(Some(HeapPart::Bytes(bytes))) => {
            bytes.chunks(FRAME_BYTES).try_for_each(|part| output.frame(part, true))?
        }
        Origin::Warm(Some(HeapPart::Object(object))) => {
            let (mut outcome, mut payload) = (Ok(()), Vec::new());
            object.describe_in_order(&mut |changes| {
                if outcome.is_ok() {
                    payload.clear();
                    payload.put_bytes(changes);
                    outcome = output.frame(&payload, true);
                }
            });
            outcome?;
        }
        Origin::Warm(None) => {}
        Origin::Cold(_, extent, more) => {
            let (mut next, mut source) = (*more, Source::File(window));
            while let Some(start) = next {
                let Ok(frame) = source.frame(&extent.segment, start..extent.layout.range.end) else { return Ok(false) };
                output.frame(frame.payload, frame.has_more)?;
                next = frame.has_more.then_some(frame.end);
            }
            return Ok(true);
        }
    }
    output.frame(&[], false).map(|()| true)
}

impl Spiller {
    /// Writes the page, and has the keys that are still the same lead to it. Returns its size.
    pub(super) fn put_page(&mut self, leaves_spare: bool) -> Result<u64, String> {
        let segment = self.output.begin(self.page.len(), leaves_spare)?;
        let layouts = self.page.write(&mut self.output, &mut self.window)?;
        let (bytes, table) = (self.output.commit()?, self.extents());
        let extents = layouts.into_iter().map(|(class, layout)| table.add(None, &segment, class, layout));
        let extents: Vec<_> = extents.collect::<Option<_>>().ok_or("the tier has as many extents as it can have")?;

        for mut items in self.page.items.chunks(Batch::PREFETCH_KEYS) {
            self.session.insist(|batch| {
                // Otherwise the store has been cleared.
                if Arc::ptr_eq(&batch.tables().extents, &table) {
                    batch.prefetch(items.iter().map(|item| item.hash));
                    let mut locked = batch.lock_nothing();
                    while let Some(item) = items.first() {
                        if let Some((number, offset)) = item.place {
                            locked.latch(item.hash, Access::Write)?;
                            let (chain, extent) = (locked.chain(item.hash).expect("it is latched"), &extents[number]);
                            publish(chain, item, &self.page.bytes, Location::new(extent.number, offset), extent);
                        }
                        items = &items[1..];
                    }
                }
                let (scope, local) = batch.parts();
                local.free.share(&scope.tables.log);
                Ok(())
            });
        }
        Ok(bytes)
    }
}

/// With no memory for a cold entry, the record stays where it is.
fn publish(mut chain: ChainMut<'_>, item: &Item, bytes: &[u8], location: Location, extent: &Extent) {
    let (head, rest) = Head::read(&bytes[item.payload.clone()]).expect("the page has written it");
    chain.seek(item.class.space, head.key);
    match &item.origin {
        Origin::Warm(held) => {
            if chain.current().is_some_and(|slot| is_unchanged(slot, head, held.as_ref(), rest)) {
                let _ = chain.cool(location, extent);
            }
        }
        Origin::Cold(_, source, _) if !chain.scope().tables.extents.contains(source) => {}
        Origin::Cold(old, source, _) => {
            if chain.has_cold(*old) && chain.add_cold(location, extent).is_ok() {
                chain.remove_cold(*old, source);
            }
            chain.part_from(*old);
        }
    }
}

fn is_unchanged(slot: Slot<'_>, head: Head<'_>, held: Option<&HeapPart>, bytes: &[u8]) -> bool {
    let is_same_value = match (held, slot.object()) {
        (Some(HeapPart::Object(held)), Some(object)) => std::ptr::addr_eq(&**held, object),
        (Some(HeapPart::Bytes(held)), None) => std::ptr::eq(&held[..], slot.value()),
        (None, None) => bytes == slot.value(),
        _ => false,
    };
    let (trailer, kind) = (slot.trailer(), slot.link().kind());
    is_same_value && (kind, trailer.expiry, trailer.etag) == (head.kind, head.trailer.expiry, head.trailer.etag)
}
