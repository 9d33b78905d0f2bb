//! The keys of some slots, as entries for another store: first those of a snapshot, and then whichever have changed since.
//!
//! Each entry states all of one key, or its absence. So it does not matter what the other store has made of the key meanwhile.

use std::collections::HashSet;
use std::mem;

use super::{Slots, slot_of};
use crate::coding::{Decoder, Malformed};
use crate::oplog::{Body, Op, Run, begin_entry, read_entry};
use crate::{Access, Batch, Busy, Database, Error, Session};

/// About what a name among the changes takes besides its bytes.
const NAME_BYTES: usize = 48;

/// Gathers entries into blocks.
pub struct Freight {
    slots: Slots,
    block: Vec<u8>,
    /// The operations of the last collection so far, if it is wanted.
    open: Vec<u8>,
    /// How many keys the snapshot has had.
    pub keys: u64,
}

fn concerns(slots: &Slots, op: &Op<'_>) -> bool {
    op.subject.database == Database::default() && slots.has(slot_of(op.subject.key))
}

impl Freight {
    /// An empty one.
    pub fn new(slots: Slots) -> Self {
        Self { slots, block: Vec::new(), open: Vec::new(), keys: 0 }
    }

    /// Ends the last entry.
    #[inline]
    pub fn close(&mut self) {
        if !self.open.is_empty() {
            begin_entry(self.open.len(), false, &mut self.block);
            self.block.append(&mut self.open);
        }
    }

    /// Takes what concerns the slots from the next operations of a snapshot.
    pub fn add_snapshot(&mut self, ops: &[u8]) -> Result<(), Malformed> {
        let mut rest = Decoder(ops);
        while let start @ [_, ..] = rest.0 {
            let (is_wanted, is_whole, is_new) = match Op::read_plain(&mut rest) {
                Some((key, _)) => (self.slots.has(slot_of(key)), true, true),
                None => match Op::read(&mut rest)? {
                    op @ Op { body: Body::Put(_), .. } => (concerns(&self.slots, &op), true, true),
                    op @ Op { body: Body::Edit { is_new, .. }, .. } => (concerns(&self.slots, &op), false, is_new),
                    _ => continue,
                },
            };
            if is_new {
                self.close();
            }
            let op = &start[..start.len() - rest.0.len()];
            self.keys += u64::from(is_wanted && is_new);
            if is_wanted && is_whole {
                begin_entry(op.len(), false, &mut self.block);
                self.block.extend_from_slice(op);
            } else if is_wanted {
                self.open.extend_from_slice(op);
            }
        }
        Ok(())
    }

    /// Adds the last few of `names` as they are now, and takes them off the list.
    pub fn add_current(
        &mut self,
        session: &mut Session,
        names: &mut Vec<Box<[u8]>>,
    ) -> Result<Result<(), Error>, Busy> {
        const GROUP_BYTES: usize = 1 << 20;
        let (mut batch, rest) = (session.batch()?, names.len().saturating_sub(Batch::PREFETCH_KEYS));
        batch.prefetch(names[rest..].iter().map(|name| batch.key(Database::default(), name).hash()));
        let full = self.block.len() + GROUP_BYTES;
        while names.len() > rest && self.block.len() < full {
            let key = batch.key(Database::default(), &names[names.len() - 1]);
            if let Err(error) = batch.lock(key.hash(), Access::Read)?.describe(key, &mut self.open) {
                return Ok(Err(error));
            }
            self.close();
            names.pop();
        }
        Ok(Ok(()))
    }

    /// The whole entries so far, if they are at least so many bytes.
    pub fn take_block(&mut self, least_bytes: usize) -> Option<Vec<u8>> {
        (self.block.len() >= least_bytes.max(1)).then(|| mem::take(&mut self.block))
    }
}

/// The keys of some slots that the stream has named.
pub struct Changes {
    slots: Slots,
    names: HashSet<Box<[u8]>>,
    bytes: usize,
}

impl Changes {
    /// None so far.
    pub fn new(slots: Slots) -> Self {
        Self { slots, names: HashSet::new(), bytes: 0 }
    }

    /// False if a whole database has changed.
    pub fn note(&mut self, Run { parts: [first, second], .. }: &Run) -> Result<bool, Malformed> {
        let joined = (!second.is_empty()).then(|| [&first[..], second].concat());
        let mut entries = Decoder(joined.as_deref().unwrap_or(first));
        while !entries.is_empty() {
            let mut ops = Decoder(read_entry(&mut entries).ok_or(Malformed)?.0);
            while !ops.is_empty() {
                let op = Op::read(&mut ops)?;
                match op.body {
                    Body::Clear | Body::ClearAll | Body::Swap(_) => return Ok(false),
                    Body::Annex(_) | Body::Message(_) => {}
                    _ if concerns(&self.slots, &op) && self.names.insert(op.subject.key.into()) => {
                        self.bytes += op.subject.key.len() + NAME_BYTES
                    }
                    _ => {}
                }
            }
        }
        Ok(true)
    }

    /// About what the names take.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// How many keys they are.
    pub fn count(&self) -> usize {
        self.names.len()
    }

    /// Begins afresh.
    pub fn take(&mut self) -> Vec<Box<[u8]>> {
        self.bytes = 0;
        mem::take(&mut self.names).into_iter().collect()
    }
}
