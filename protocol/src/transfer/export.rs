//! Writing a store as an RDB file of Redis 7.0.

use std::cell::OnceCell;
use std::io::{self, Write};

use almandine_core::durable::Unpacker;
use almandine_core::{Access, Cursor, Database, Error, Record, Store};
use bytes::Bytes;
use futures::executor::block_on;

use crate::rdb::{FileWriter, Stored};
use crate::script::library::Libraries;

/// What has been written, and what the format has had no place for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Exported {
    /// In the file.
    pub keys: u64,
    /// Of functions.
    pub libraries: u64,
    /// Those whose fields have lost their expiries.
    pub expiring_hashes: u64,
    /// Those whose members have.
    pub expiring_sorted_sets: u64,
    /// Those that have lost their ETags.
    pub tagged_keys: u64,
    /// Those with a consumer that counts as last active when it was last seen, and was not.
    pub streams_with_idle_consumers: u64,
    /// Those with a string of a length that Redis 7 and Valkey 9.1 write differently. The file has Redis's way.
    pub disputed_streams: u64,
    /// Keys of extensions' types, which are left out.
    pub custom_keys: u64,
}

/// Why an export has failed.
#[derive(Debug)]
pub enum ExportError {
    /// A key cannot be read.
    Store(Error),
    /// The file cannot be written.
    Output(io::Error),
}

impl From<Error> for ExportError {
    fn from(error: Error) -> Self {
        Self::Store(error)
    }
}

impl From<io::Error> for ExportError {
    fn from(error: io::Error) -> Self {
        Self::Output(error)
    }
}

/// Writes all of a store that nobody else uses, and empties it on the way. So keys that are on disk never gather in memory.
/// `progress` is told how many keys are done.
pub fn export(store: &Store, to: &mut dyn Write, progress: &mut dyn FnMut(u64)) -> Result<Exported, ExportError> {
    const KEYS_AT_A_TIME: usize = 1024;
    let (mut file, mut session, mut exported) = (FileWriter::new(to)?, store.session(), Exported::default());
    for (_, source) in Libraries(store.annex()).sources() {
        file.library(source)?;
        exported.libraries += 1;
    }
    for database in Database::all() {
        let counts = block_on(session.retry(|batch| Ok(batch.lock_nothing().count(database))));
        if counts.keys == 0 {
            continue;
        }
        file.database(database, counts.keys, counts.expiring)?;
        let mut cursor = Some(Cursor::START);
        while let Some(start) = cursor {
            let mut names = Vec::new();
            let next = block_on(session.retry(|batch| {
                batch.lock_nothing().list(database, start, KEYS_AT_A_TIME, |listed| names.push(listed.name.to_vec()))
            }))?;
            for name in &names {
                let key = store.key(database, name);
                block_on(session.transact(&[(key, Access::Write)], |locked| {
                    let written = locked.peek(key)?.map_or(Ok(()), |record| exported.add(&mut file, record));
                    locked.delete(key).map(|_| written)
                }))??;
            }
            progress(exported.keys + exported.custom_keys);
            cursor = Some(next).filter(|&next| next != Cursor::START);
        }
    }
    file.finish()?;
    Ok(exported)
}

/// Writes a snapshot, whose operations come in `chunks`, as an RDB file.
pub fn convert(
    chunks: &mut dyn Iterator<Item = Result<Bytes, String>>,
    to: &mut dyn Write,
) -> Result<Exported, String> {
    fn text(error: impl ToString) -> String {
        error.to_string()
    }
    let (mut file, mut exported) = (FileWriter::new(to).map_err(text)?, Exported::default());
    let (mut unpacker, mut selected, failure) =
        (Unpacker::new(crate::collections()).map_err(text)?, None, OnceCell::new());
    let mut add = |database: Database, record: Record<'_>| {
        let selection =
            if selected.replace(database) == Some(database) { Ok(()) } else { file.database(database, 0, 0) };
        let _ = selection.and_then(|()| exported.add(&mut file, record)).map_err(|error| failure.set(text(error)));
    };
    for ops in chunks.take_while(|_| failure.get().is_none()) {
        unpacker.add(&ops?, &mut add).map_err(text)?;
    }
    let annex = unpacker.finish(&mut add).map_err(text)?;
    failure.into_inner().map_or(Ok(()), Err)?;
    Libraries(annex).sources().try_for_each(|(_, source)| file.library(source)).map_err(text)?;
    file.finish().map(|()| exported).map_err(text)
}

impl Exported {
    fn add(&mut self, file: &mut FileWriter<&mut dyn Write>, record: Record<'_>) -> io::Result<()> {
        let Some(value) = Stored::of(record) else {
            self.custom_keys += 1;
            return Ok(());
        };
        self.keys += 1;
        match value {
            Stored::String(_) => self.tagged_keys += u64::from(record.etag() != 0),
            Stored::Hash(_) => self.expiring_hashes += u64::from(value.has_expiring_elements()),
            Stored::SortedSet(_) => self.expiring_sorted_sets += u64::from(value.has_expiring_elements()),
            Stored::Stream(stream) => {
                self.disputed_streams += u64::from(value.is_disputed());
                let mut consumers = stream.groups().values().flat_map(|group| group.consumers().values());
                self.streams_with_idle_consumers += u64::from(consumers.any(|it| it.active_at != Some(it.seen_at)));
            }
            Stored::List(_) | Stored::Set(_) => {}
        }
        file.key(record.key(), value, record.expiry())
    }
}
