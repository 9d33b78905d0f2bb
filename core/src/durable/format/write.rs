//! Making blocks, in memory that a disk can take as it is.

use std::io;

use super::{BlockKind, FORMAT, HEADER_BYTES, Head, LEAD_BYTES, MAGIC, MARKER, MAX_PAYLOAD_BYTES, header_checksum};
use crate::device::{File, SECTOR_BYTES};

/// Bytes for one place in a file. Both that and their place in memory start a sector.
#[derive(Default)]
pub struct Sectors {
    memory: Vec<u8>,
    /// Where the bytes start in `memory`.
    start: usize,
    offset: u64,
}

impl Sectors {
    fn bytes(&self) -> &[u8] {
        &self.memory[self.start..]
    }

    /// There is always room to pad the last sector.
    fn extend(&mut self, bytes: &[u8]) {
        if self.memory.capacity() - self.memory.len() < bytes.len() + SECTOR_BYTES {
            let mut memory: Vec<u8> = Vec::with_capacity(2 * (self.memory.len() + bytes.len() + SECTOR_BYTES));
            memory.resize(memory.as_ptr().addr().wrapping_neg() % SECTOR_BYTES, 0);
            let start = memory.len();
            memory.extend_from_slice(self.bytes());
            (self.memory, self.start) = (memory, start);
        }
        self.memory.extend_from_slice(bytes);
    }

    fn restart(&mut self, offset: u64, bytes: &[u8]) {
        self.memory.truncate(self.start);
        self.offset = offset;
        self.extend(bytes);
    }

    /// Writes the bytes, and zeros to the end of their last sector.
    pub fn write_to(&mut self, file: &dyn File) -> io::Result<()> {
        let len = self.memory.len();
        self.memory.resize(self.start + self.bytes().len().next_multiple_of(SECTOR_BYTES), 0);
        let written = file.write(self.offset, self.bytes());
        self.memory.truncate(len);
        written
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

    pub fn id(&self) -> u64 {
        self.id
    }

    /// Where the next block goes.
    pub fn end(&self) -> u64 {
        self.sectors.offset + self.buffered_bytes() as u64
    }

    pub fn buffered_bytes(&self) -> usize {
        self.sectors.bytes().len()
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

    /// Writes all blocks. The last sector is written again with the next ones. After a failure, nothing has changed here.
    pub fn write_to(&mut self, file: &dyn File) -> io::Result<()> {
        self.sectors.write_to(file)?;
        let Sectors { memory, start, offset } = &mut self.sectors;
        let whole = (memory.len() - *start) / SECTOR_BYTES * SECTOR_BYTES;
        memory.drain(*start..*start + whole);
        *offset += whole as u64;
        Ok(())
    }

    /// Takes the whole sectors, for someone else to write. `spare` is only for its memory.
    pub fn take(&mut self, mut spare: Sectors) -> Sectors {
        let whole = self.buffered_bytes() / SECTOR_BYTES * SECTOR_BYTES;
        spare.restart(self.sectors.offset + whole as u64, &self.sectors.bytes()[whole..]);
        self.sectors.memory.truncate(self.sectors.start + whole);
        std::mem::replace(&mut self.sectors, spare)
    }
}
