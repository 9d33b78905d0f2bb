//! Following a Redis or Valkey server: an RDB file, and then its commands.
//!
//! They are run like a client's, so this store has a history of its own, and its replicas get that. How far the primary has been
//! followed is known only to the link.

use std::mem;
use std::sync::Arc;

use almandine_core::Busy;
use almandine_core::durable::Staging;
use almandine_protocol::transfer::{Intake, Relay, Relayed};
use bytes::{Buf, BytesMut};

use super::Stage;
use super::link::{Break, Link, Phase};

/// So many commands are run between two looks at the clock and the connection.
const COMMANDS: usize = 4096;

/// A place in a Redis server's stream.
pub struct Foreign {
    pub id: String,
    /// The end of the last command that has taken effect.
    pub offset: u64,
    /// The bytes of a transaction that is still open.
    queued_bytes: u64,
    relay: Relay,
}

impl Foreign {
    pub fn rewind(&mut self) {
        self.queued_bytes = 0;
        self.relay.rewind();
    }
}

pub struct Download {
    id: String,
    offset: u64,
    /// `None` until the line before the file has come.
    framing: Option<Framing>,
    intake: Option<Intake>,
    /// Once the file has ended: the database that the commands go on in.
    database: Option<almandine_core::Database>,
}

/// How the file's end is marked, besides by the file itself.
enum Framing {
    Mark(Vec<u8>),
    /// So many bytes are left.
    Length(u64),
}

impl Link {
    /// An answer to PSYNC that is not Almandine's.
    pub(super) fn hear_redis(&mut self, line: &str) -> Result<(), Break> {
        match (&line.split(' ').collect::<Vec<_>>()[..], &mut self.foreign) {
            (["+FULLRESYNC", id, offset], _) if let Ok(offset @ ..0x4000_0000_0000_0000) = offset.parse::<u64>() => {
                self.phase = Phase::Downloading(Download {
                    id: (*id).into(),
                    offset,
                    framing: None,
                    intake: None,
                    database: None,
                });
                self.report(|upstream| (upstream.stage, upstream.loaded_bytes) = (Stage::Loading, 0));
            }
            (["+CONTINUE", id @ ..], Some(foreign)) => {
                id.first().inspect(|id| foreign.id = (**id).into());
                self.go_up();
            }
            _ => return Err(format!("the primary has answered {line}").into()),
        }
        Ok(())
    }

    pub(super) fn download(&mut self) -> Result<Result<bool, Busy>, Break> {
        let line = if matches!(self.phase, Phase::Downloading(Download { framing: None, .. })) {
            self.take_line()?
        } else {
            None
        };
        let Phase::Downloading(download) = &mut self.phase else { unreachable!("the caller has seen the phase") };
        if let Some(line) = line {
            let mark = line.strip_prefix("$EOF:").map(|mark| Framing::Mark(mark.into()));
            let framing = mark.or_else(|| line.strip_prefix('$')?.parse().ok().map(Framing::Length));
            download.framing = Some(framing.ok_or_else(|| format!("the primary has sent {line} in place of a file"))?);
        }
        let Some(framing) = &mut download.framing else { return Ok(Ok(false)) };
        let intake = match &mut download.intake {
            Some(intake) => intake,
            none => match Staging::begin(&self.node.durability, 0) {
                Ok(staging) => none.insert(Intake::new(staging)),
                Err(Busy) => return Ok(Err(Busy)),
            },
        };
        let Some(database) = download.database else {
            match intake.find_room() {
                Ok(room) => room.map_err(|error| format!("its file cannot be loaded: {error}"))?,
                Err(Busy) => return Ok(Err(Busy)),
            }
            if self.input.is_empty() {
                return Ok(Ok(false));
            }
            let bytes = self.input.split().freeze();
            let len = bytes.len();
            if let Some(ending) = intake.read(bytes) {
                // The same file would come again.
                let (database, rest) =
                    ending.map_err(|why| Break::Fatal(format!("its file cannot be loaded: {why}")))?;
                (download.database, self.input) = (Some(database), BytesMut::from(&rest[..]));
            }
            if let Framing::Length(left) = framing {
                *left =
                    left.checked_sub((len - self.input.len()) as u64).ok_or("its file is longer than it has said")?;
            }
            return Ok(Ok(true));
        };
        match framing {
            Framing::Mark(mark) if self.input.len() < mark.len() => return Ok(Ok(false)),
            Framing::Mark(mark) if self.input.starts_with(mark) => self.input.advance(mark.len()),
            Framing::Length(0) => {}
            _ => return Err("its file does not end where it should".into()),
        }
        let (id, offset, staging) =
            (mem::take(&mut download.id), download.offset, download.intake.take().map(Intake::finish));
        self.foreign =
            Some(Foreign { id, offset, queued_bytes: 0, relay: Relay::new(Arc::clone(&self.service), database) });
        self.adopt(staging, None);
        Ok(Ok(true))
    }

    pub(super) fn relay(&mut self) -> Result<Result<bool, Busy>, Break> {
        let foreign = self.foreign.as_mut().expect("it has been followed so far");
        let mut progress = Ok(true);
        for _ in 0..COMMANDS {
            let start = foreign.offset + foreign.queued_bytes;
            let len = match foreign
                .relay
                .run(&self.input)
                .map_err(|why| Break::Fatal(format!("at offset {start}, {why}")))?
            {
                Relayed::Ran(len) => len,
                Relayed::Asks(len) => {
                    self.confirmed = None;
                    len
                }
                Relayed::Full => return Err("the memory here is full, and the storage tier makes no room".into()),
                stop => {
                    progress = if matches!(stop, Relayed::Busy) { Err(Busy) } else { Ok(false) };
                    break;
                }
            };
            self.input.advance(len);
            foreign.queued_bytes += len as u64;
            if !foreign.relay.is_in_transaction() {
                foreign.offset += mem::take(&mut foreign.queued_bytes);
            }
        }
        let offset = foreign.offset;
        self.report(|upstream| upstream.foreign_offset = Some(offset));
        Ok(progress)
    }
}
