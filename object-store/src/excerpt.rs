//! Reading a local file for the bucket.

use std::io::{self, Read};
use std::ops::Range;

use almandine_core::durable::File;
use almandine_core::runtime::{Aligned, SECTOR_BYTES};

/// So many of a file's first bytes have its random id, and never change.
const LEAD_BYTES: u64 = 73;

pub fn lead_of(file: &dyn File) -> io::Result<u32> {
    let mut bytes = vec![0; file.size()?.min(LEAD_BYTES) as usize];
    file.read(0, &mut bytes).map(|()| crc32fast::hash(&bytes))
}

/// A part of a file. It is read in whole sectors where it can be, so that none stays in the system's cache.
pub struct Excerpt<'a> {
    file: &'a dyn File,
    /// What has yet to be read into `bytes`.
    range: Range<u64>,
    bytes: Aligned,
    taken: usize,
}

impl<'a> Excerpt<'a> {
    pub fn new(file: &'a dyn File, range: Range<u64>) -> Self {
        Self { file, range, bytes: Aligned::default(), taken: 0 }
    }
}

impl Read for Excerpt<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.taken == self.bytes.len() && !self.range.is_empty() {
            self.taken = self.range.start as usize % SECTOR_BYTES;
            let (offset, end) =
                (self.range.start - self.taken as u64, self.range.end.min(self.range.start + (512 << 10)));
            let len = (end - offset) as usize;
            self.bytes = Aligned::new(len.next_multiple_of(SECTOR_BYTES));
            let in_sectors = self.file.read(offset, &mut self.bytes);
            self.bytes.truncate(len);
            in_sectors.or_else(|_| self.file.read(offset, &mut self.bytes))?;
            self.range.start = end;
        }
        let len = (&self.bytes[self.taken..]).read(buffer)?;
        self.taken += len;
        Ok(len)
    }
}
