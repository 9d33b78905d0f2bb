//! Writing a checkpoint's file: the walk fills large buffers, one thread has the disk take them, and another
//! has it keep them.

use std::ops::ControlFlow;
use std::sync::mpsc;
use std::{io, mem, thread};

use super::format::{BlockKind, Head, Sectors, Writer};
use crate::checkpoint::{Sink, Walk};
use crate::device::File;
use crate::oplog::begin_entry;

/// Damage costs a salvage about this much.
const BLOCK_BYTES: usize = 256 << 10;

/// One write to the disk. The operation log's may have to wait for it. With one more block, it fits two huge pages.
const WRITE_BYTES: usize = 3 << 20;

/// Under a cap it fits one, since several are on their way at a time.
const CAPPED_WRITE_BYTES: usize = 1 << 20;

/// Gives full sectors to the disk, and returns others to fill.
type Exchange<'a> = &'a mut dyn FnMut(Sectors) -> io::Result<Sectors>;

struct Output<'a> {
    writer: Writer,
    payload: Vec<u8>,
    spare: Sectors,
    write_bytes: usize,
    exchange: Exchange<'a>,
    outcome: io::Result<()>,
}

impl Output<'_> {
    fn push(&mut self, kind: BlockKind) {
        if self.outcome.is_ok() {
            self.writer.push(kind, 0, &self.payload);
        }
        self.payload.clear();
        if self.writer.buffered_bytes() >= self.write_bytes {
            let full = self.writer.take(mem::take(&mut self.spare));
            self.outcome = (self.exchange)(full).map(|spare| self.spare = spare);
        }
    }
}

impl Sink for Output<'_> {
    fn write(&mut self, parts: &[&[u8]]) {
        let len = parts.iter().map(|part| part.len()).sum();
        if len == 0 {
            return;
        }
        begin_entry(len, false, &mut self.payload);
        if len <= 2 * BLOCK_BYTES {
            parts.iter().for_each(|part| self.payload.extend_from_slice(part));
            if self.payload.len() >= BLOCK_BYTES {
                self.push(BlockKind::Entries);
            }
            return;
        }
        self.push(BlockKind::Entries);
        for piece in parts.iter().flat_map(|part| part.chunks(BLOCK_BYTES)) {
            self.payload.extend_from_slice(piece);
            self.push(BlockKind::More);
        }
    }
}

/// Writes all of `walk` and syncs it. `between` is called after each step, and may give the checkpoint up. Returns the
/// file's length.
pub fn write(
    file: &dyn File,
    head: &Head,
    walk: Walk,
    has_threads: bool,
    between: &mut dyn FnMut() -> ControlFlow<()>,
) -> io::Result<u64> {
    let mut writer = match has_threads {
        true => fill_beside_writing(file, head, walk, between)?,
        false => fill(head, walk, &mut |mut full| full.write_to(file, 0).map(|()| full), between)?,
    };
    writer.write_to(file, 0)?;
    file.truncate(writer.end())?;
    file.sync()?;
    Ok(writer.end())
}

fn fill(
    head: &Head,
    mut walk: Walk,
    exchange: Exchange<'_>,
    between: &mut dyn FnMut() -> ControlFlow<()>,
) -> io::Result<Writer> {
    let (payload, spare) = Default::default();
    let write_bytes = if walk.store().is_capped() { CAPPED_WRITE_BYTES } else { WRITE_BYTES };
    let mut output = Output { writer: Writer::new(head), payload, spare, write_bytes, exchange, outcome: Ok(()) };
    for block in mem::take(&mut walk.catalogue).blocks() {
        output.payload.extend(block);
        output.push(BlockKind::Extents);
    }
    if let Some(place) = &walk.place {
        output.payload.extend(place.encode());
        output.push(BlockKind::Place);
    }
    while output.outcome.is_ok() && walk.step(&mut output) {
        if between().is_break() {
            return Err(io::ErrorKind::Interrupted.into());
        }
    }
    output.push(BlockKind::Entries);
    output.push(BlockKind::End);
    output.outcome.map(|()| output.writer)
}

fn fill_beside_writing(
    file: &dyn File,
    head: &Head,
    walk: Walk,
    between: &mut dyn FnMut() -> ControlFlow<()>,
) -> io::Result<Writer> {
    thread::scope(|scope| {
        let ((to_disk, full), (to_walk, emptied)) = (mpsc::sync_channel::<Sectors>(1), mpsc::channel());
        let (to_sync, written) = mpsc::sync_channel::<()>(1);
        // So the disk empties its cache while the walk goes on, and leaves little for the last sync, or for the log's.
        let syncs = thread::Builder::new()
            .name("store-sync".into())
            .spawn_scoped(scope, move || written.into_iter().try_for_each(|()| file.sync()))?;
        let writes = thread::Builder::new().name("store-output".into()).spawn_scoped(scope, move || {
            for mut sectors in full {
                sectors.write_to(file, 0)?;
                let _ = to_walk.send(sectors);
                if to_sync.try_send(()) == Err(mpsc::TrySendError::Disconnected(())) {
                    break;
                }
            }
            Ok(())
        })?;
        let mut exchange = move |sectors| match to_disk.send(sectors) {
            Ok(()) => Ok(emptied.try_recv().unwrap_or_default()),
            Err(_) => Err(io::Error::other("the thread that writes has ended")),
        };
        let filled = fill(head, walk, &mut exchange, between);
        drop(exchange);
        let [wrote, synced] =
            [writes, syncs].map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        wrote.and(synced).and(filled)
    })
}
