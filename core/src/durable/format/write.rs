//! Making blocks, in memory that a disk can take as it is.

use std::alloc::{Layout, handle_alloc_error};
use std::io;

use super::{BlockKind, FORMAT, HEADER_BYTES, Head, LEAD_BYTES, MAGIC, MARKER, MAX_PAYLOAD_BYTES, header_checksum};
use crate::device::{File, SECTOR_BYTES};
use crate::memory::Block;

/// Bytes for one place in a file. Both that and their place in memory start a sector.
#[derive(Default)]
pub struct Sectors {
    /// On huge pages if it is large. A disk takes those in few pieces, which can be several times as fast.
    memory: Option<Block<u8>>,
    len: usize,
    offset: u64,
}

impl Sectors {
    fn bytes(&self) -> &[u8] {
        self.memory.as_ref().map_or(&[], |memory| &memory[..self.len])
    }

    /// The first `len` bytes of the memory, which grows if it must.
    fn room(&mut self, len: usize) -> &mut [u8] {
        if self.memory.as_ref().is_none_or(|memory| memory.len() < len) {
            let size = len.max(SECTOR_BYTES).next_power_of_two();
            let layout = Layout::array::<u8>(size).expect("a few blocks fit");
            let mut memory = Block::dense(size).unwrap_or_else(|_| handle_alloc_error(layout));
            memory[..self.len].copy_from_slice(self.bytes());
            self.memory = Some(memory);
        }
        &mut self.memory.as_mut().expect("it has just been made")[..len]
    }

    fn extend(&mut self, bytes: &[u8]) {
        let start = self.len;
        self.room(start + bytes.len())[start..].copy_from_slice(bytes);
        self.len += bytes.len();
    }

    fn restart(&mut self, offset: u64, bytes: &[u8]) {
        (self.offset, self.len) = (offset, 0);
        self.extend(bytes);
    }

    /// Writes the bytes, at least `zeros` zeros, and more to the end of a sector.
    pub fn write_to(&mut self, file: &dyn File, zeros: usize) -> io::Result<()> {
        let (offset, len) = (self.offset, self.len);
        let padded = self.room((len + zeros).next_multiple_of(SECTOR_BYTES));
        padded[len..].fill(0);
        file.write(offset, padded)
    }
}

/// The end of a file that is being written.
pub struct Writer {
    id: u64,
    sectors: Sectors,
}

impl Writer {
    pub fn new(head: &Head) -> Self {
        let mut lead = [&MAGIC[..], &FORMAT.to_le_bytes()].concat();
        lead.extend(crc32fast::hash(&lead).to_le_bytes());
        debug_assert_eq!(lead.len(), LEAD_BYTES);
        let mut writer = Self { id: 0, sectors: Sectors::default() };
        writer.sectors.extend(&lead);
        writer.push(BlockKind::Head, 0, &head.encode());
        writer.id = head.id;
        writer
    }

    /// Goes on with a file whose last block ends at `end`.
    pub fn resume(file: &dyn File, id: u64, end: u64) -> io::Result<Self> {
        let mut last = vec![0; end as usize % SECTOR_BYTES];
        let (offset, mut sectors) = (end - last.len() as u64, Sectors::default());
        file.read(offset, &mut last)?;
        sectors.restart(offset, &last);
        Ok(Self { id, sectors })
    }

    /// Adds bytes that are no block.
    pub fn extend(&mut self, bytes: &[u8]) {
        self.sectors.extend(bytes);
    }

    /// Adds zeros, up to a multiple of `unit`.
    pub fn pad(&mut self, unit: usize) {
        self.sectors.extend(&[0; SECTOR_BYTES][..self.buffered_bytes().wrapping_neg() % unit]);
    }

    pub fn id(&self) -> u64 {
        self.id
    }

    /// Where the next block goes.
    pub fn end(&self) -> u64 {
        self.sectors.offset + self.buffered_bytes() as u64
    }

    pub fn buffered_bytes(&self) -> usize {
        self.sectors.len
    }

    /// Adds a block, which says that the file is on disk up to `synced`.
    pub fn push(&mut self, kind: BlockKind, synced: u64, payload: &[u8]) {
        assert!(payload.len() <= MAX_PAYLOAD_BYTES);
        let mut header = [0; HEADER_BYTES];
        header[..3].copy_from_slice(MARKER);
        header[3] = kind as u8;
        header[4..8].copy_from_slice(&(payload.len() as u32).to_le_bytes());
        header[8..16].copy_from_slice(&synced.to_le_bytes());
        header[16..20].copy_from_slice(&crc32fast::hash(payload).to_le_bytes());
        let checksum = header_checksum(self.id, self.end(), &header);
        header[20..].copy_from_slice(&checksum.to_le_bytes());
        self.sectors.extend(&header);
        self.sectors.extend(payload);
    }

    /// Writes all blocks, and at least so many `zeros` after them. The last sector is written again with the next blocks.
    /// After a failure, nothing has changed here.
    pub fn write_to(&mut self, file: &dyn File, zeros: usize) -> io::Result<()> {
        self.sectors.write_to(file, zeros)?;
        let (len, whole) = (self.buffered_bytes(), self.whole_bytes());
        self.sectors.room(len).copy_within(whole.., 0);
        (self.sectors.offset, self.sectors.len) = (self.sectors.offset + whole as u64, len - whole);
        Ok(())
    }

    fn whole_bytes(&self) -> usize {
        self.buffered_bytes() / SECTOR_BYTES * SECTOR_BYTES
    }

    /// Takes the whole sectors, for someone else to write. `spare` is only for its memory.
    pub fn take(&mut self, mut spare: Sectors) -> Sectors {
        let whole = self.whole_bytes();
        spare.restart(self.sectors.offset + whole as u64, &self.sectors.bytes()[whole..]);
        self.sectors.len = whole;
        std::mem::replace(&mut self.sectors, spare)
    }
}
