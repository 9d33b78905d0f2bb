//! Reading the records of a cut that are in segments, in the order of their files, as operations.

use std::sync::Arc;

use super::frame::{Fault, Head, Source};
use super::segment::Window;
use super::{Catalogue, Extent, Extents, Location};
use crate::Database;
use crate::checkpoint::Sink;
use crate::coding::Decoder;
use crate::database::Space;
use crate::durable::about;
use crate::oplog::{Code, Subject};

/// It keeps the segments' files open.
pub struct Stowed {
    extents: std::vec::IntoIter<(Arc<Extent>, Database)>,
    /// In order.
    wanted: Vec<Location>,
    window: Window,
}

impl Stowed {
    pub fn new(catalogue: Catalogue) -> Self {
        Self { extents: catalogue.extents.into_iter(), wanted: Vec::new(), window: Window::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.extents.len() == 0
    }

    pub fn want(&mut self, mut locations: Vec<Location>) {
        locations.sort_unstable();
        self.wanted = locations;
    }

    /// Writes the wanted records of one more extent. False if there is none.
    pub fn write_some(&mut self, sink: &mut impl Sink) -> Result<bool, String> {
        let Some((extent, database)) = self.extents.next() else { return Ok(false) };
        let first = self.wanted.partition_point(|location| location.number() < extent.number as usize);
        for location in self.wanted[first..].iter().take_while(|location| location.number() == extent.number as usize) {
            let (name, start) = (extent.segment.name, extent.layout.range.start + location.offset());
            write_record(Source::File(&mut self.window), &extent, database, start, sink).map_err(
                |fault| match fault {
                    Fault::Damaged => format!("the record at byte {start} of {name} is damaged"),
                    Fault::Unreadable(error) => about("read", name, &error),
                },
            )?;
        }
        Ok(true)
    }
}

/// Shows `visit` the keys at these locations, but for any that cannot be read.
pub fn read_names(extents: &Extents, mut locations: Vec<Location>, mut visit: impl FnMut(Space, &[u8])) {
    locations.sort_unstable();
    let groups = locations.chunk_by(|one, other| one.number() == other.number());
    let mut groups: Vec<_> = groups.filter_map(|group| Some((extents.find(group[0])?, group))).collect();
    groups.sort_unstable_by_key(|(extent, _)| (extent.segment.name.number, extent.layout.range.start));
    let mut window = Window::default();
    for (extent, group) in groups {
        for location in group {
            let (mut source, range) = (Source::File(&mut window), &extent.layout.range);
            let frame = source.frame(&extent.segment, range.start + location.offset()..range.end).ok();
            frame
                .and_then(|frame| Head::read(frame.payload).ok())
                .inspect(|(head, _)| visit(extent.class.space, head.key));
        }
    }
}

fn write_record(
    mut source: Source<'_>,
    extent: &Extent,
    database: Database,
    start: u64,
    sink: &mut impl Sink,
) -> Result<(), Fault> {
    let end = extent.layout.range.end;
    let first = source.frame(&extent.segment, start..end)?;
    let (payload, mut next) = (first.payload.to_vec(), first.has_more.then_some(first.end));
    let (Head { key, kind, trailer, is_object, .. }, rest) = Head::read(&payload)?;
    let (subject, mut code) = (Subject { database, key, kind, trailer }, Code::EditNew);
    let (mut value, mut ops) = (rest.to_vec(), Vec::new());
    loop {
        if is_object {
            let mut from = Decoder(&value);
            while !from.is_empty() {
                subject.write(std::mem::replace(&mut code, Code::Edit), from.bytes()?, &mut ops);
            }
            sink.write(&[&ops]);
            ops.clear();
            value.clear();
        }
        let Some(start) = next else { break };
        let frame = source.frame(&extent.segment, start..end)?;
        value.extend_from_slice(frame.payload);
        next = frame.has_more.then_some(frame.end);
    }
    if !is_object {
        subject.write(Code::Put, &value, &mut ops);
        sink.write(&[&ops]);
    }
    Ok(())
}
