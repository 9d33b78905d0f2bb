//! The segment that is being written.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use crate::device::{Device, Mode, SECTOR_BYTES};
use crate::durable::format::{Head, Name, Role, Writer};
use crate::durable::{about, lock};
use crate::tier::extent::UNIT_BYTES;
use crate::tier::{Segment, Tier, frame};

/// A segment ends at this share of all, so that a small store wastes little and a large one has few files.
const SEGMENT_SHARE: u64 = 32;
const LEAST_SEGMENT_BYTES: u64 = 2 << 20;

/// One write to the disk.
const WRITE_BYTES: usize = 1 << 20;

struct Open {
    segment: Arc<Segment>,
    writer: Writer,
    /// How far the file has room set aside.
    reserved: u64,
}

pub struct Output {
    tier: Arc<Tier>,
    pub device: Arc<dyn Device>,
    next_number: u64,
    most_bytes: u64,
    open: Option<Open>,
    marker: Vec<u8>,
}

impl Output {
    pub fn new(tier: Arc<Tier>, device: Arc<dyn Device>, next_number: u64, most_bytes: u64) -> Self {
        Self { tier, device, next_number, most_bytes, open: None, marker: Vec::new() }
    }

    /// The size at which a segment ends just now.
    pub fn segment_bytes(&self) -> u64 {
        (self.tier.sizes()[2] / SEGMENT_SHARE).max(LEAST_SEGMENT_BYTES).min(self.most_bytes)
    }

    pub fn is_open(&self, segment: &Arc<Segment>) -> bool {
        self.open.as_ref().is_some_and(|open| Arc::ptr_eq(&open.segment, segment))
    }

    /// So the file of a store that has been emptied goes too.
    pub fn close_if_dead(&mut self) {
        if self
            .open
            .as_ref()
            .is_some_and(|Open { segment, .. }| segment.live_bytes() == 0 && segment.record_bytes() > 0)
        {
            self.close();
        }
    }

    fn close(&mut self) {
        // Room that stays reserved does no harm, and goes with the file.
        self.open.take().inspect(|Open { segment, .. }| _ = segment.file.truncate(segment.file_bytes()));
    }

    /// Begins a page of about `bytes`. With `leaves_spare`, it fails unless the disk would still have room to compact a segment.
    pub fn begin(&mut self, bytes: u64, leaves_spare: bool) -> Result<Arc<Segment>, String> {
        let segment_bytes = self.segment_bytes();
        // What a failed page has left is never written over, so that a copy of the file stays right as far as it goes.
        let is_over = |Open { segment, writer, .. }: &Open| {
            writer.end() != segment.file_bytes()
                || (segment.file_bytes() >= segment_bytes && segment.record_bytes() > 0)
        };
        if self.open.as_ref().is_some_and(is_over) {
            self.close();
        }
        if self.open.is_none() {
            self.next_number += 1;
            let name = Name::new(Role::Segment, self.next_number - 1);
            self.create(name).map_err(|error| about("create", name, &error))?;
        }
        let Open { segment, reserved, .. } = self.open.as_mut().expect("it has just been opened");
        let start = segment.file_bytes();
        let end = start + bytes + if leaves_spare { segment_bytes } else { 0 };
        if end > *reserved {
            segment.file.reserve(start..end).map_err(|error| about("make room in", segment.name, &error))?;
            *reserved = end;
        }
        Ok(Arc::clone(segment))
    }

    fn create(&mut self, name: Name) -> io::Result<()> {
        let head = Head::new(name, None, 0)?;
        let (mut writer, file) = (Writer::new(&head), self.device.open(&name.to_string(), Mode::Create)?);
        let segment = Segment::new(name.number, head.id, file, 0);
        lock(&self.tier.segments).insert(name.number, Arc::clone(&segment));
        writer.pad(SECTOR_BYTES);
        writer.write_to(&*segment.file, 0)?;
        segment.file_bytes.store(writer.end(), Ordering::Relaxed);
        self.open = Some(Open { segment, writer, reserved: 0 });
        Ok(())
    }

    fn open(&mut self) -> &mut Open {
        self.open.as_mut().expect("a page has been begun")
    }

    /// Where the next frame goes.
    pub fn end(&mut self) -> u64 {
        self.open().writer.end()
    }

    pub fn frame(&mut self, payload: &[u8], has_more: bool) -> Result<(), String> {
        let Open { segment, writer, .. } = self.open.as_mut().expect("a page has been begun");
        frame::write(writer, payload, has_more, &mut self.marker);
        if !has_more {
            writer.pad(UNIT_BYTES);
        }
        if writer.buffered_bytes() >= WRITE_BYTES {
            writer.write_to(&*segment.file, 0).map_err(|error| about("write", segment.name, &error))?;
        }
        Ok(())
    }

    /// Ends a record that cannot be completed. Nothing will lead to it.
    pub fn abandon_record(&mut self) {
        self.open().writer.pad(UNIT_BYTES);
    }

    /// Puts the page on disk. No later one touches its sectors. Returns its size.
    pub fn commit(&mut self) -> Result<u64, String> {
        let Open { segment, writer, .. } = self.open();
        let bytes = writer.end() - segment.file_bytes();
        writer.pad(SECTOR_BYTES);
        if writer.buffered_bytes() > 0 {
            writer.write_to(&*segment.file, 0).map_err(|error| about("write", segment.name, &error))?;
        }
        if let Err(error) = segment.file.sync() {
            // No later sync of this file could be trusted.
            let message = about("sync", segment.name, &error);
            self.close();
            return Err(message);
        }
        segment.record_bytes.fetch_add(bytes, Ordering::Relaxed);
        segment.file_bytes.store(writer.end(), Ordering::Relaxed);
        Ok(bytes)
    }
}
