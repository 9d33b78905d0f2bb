//! Reading Redis's files into a new store.
//!
//! Nothing expires until all are read. An append-only file says itself when a key did, and may have a later command that takes a
//! key's expiry away.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::io::BufRead;
use std::rc::Rc;

use almandine_core::durable::Staging;
use almandine_core::{Database, Error, Key, Store, UnixMillis};
use smallvec::SmallVec;

use super::aof;
use super::stage::Stage;
use crate::dispatch::{Command, CommandError, Flags, Keyspace};
use crate::rdb::{FileReader, Flaw, Part, Source, quoted};

/// What has been read.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Imported {
    /// Of RDB files, those included whose time has passed.
    pub keys: u64,
    /// Those of them whose time has passed.
    pub expired_keys: u64,
    /// Libraries of functions in RDB files.
    pub libraries: u64,
    /// Of append-only files.
    pub commands: u64,
    /// The types of the modules whose data outside keys has been left out.
    pub modules: BTreeSet<String>,
}

/// A store that is being filled.
pub struct Import {
    stage: Stage,
    imported: Imported,
    /// Where the keys of an RDB file go, if not into the stage's own store.
    staging: Option<Rc<RefCell<Staging>>>,
    /// The database that the commands after an RDB file begin in.
    next_database: Database,
}

impl Import {
    /// Begins with an empty one.
    pub fn begin() -> Result<Self, String> {
        let stage = Stage::open()?;
        stage.store().begin_following();
        Ok(Self { stage, imported: Imported::default(), staging: None, next_database: Database::default() })
    }

    /// Reads an RDB file into `staging`, and no byte after it. Returns the database that a primary's commands go on in.
    pub(super) fn stage(
        input: &mut dyn BufRead,
        staging: Rc<RefCell<Staging>>,
    ) -> Result<(Database, Imported), String> {
        let mut import = Self { staging: Some(Rc::clone(&staging)), ..Self::begin()? };
        import.read_snapshot(&mut Source::new(input)).map_err(|flaw| flaw.to_string())?;
        staging.borrow_mut().set_annex(import.stage.store().annex());
        Ok((import.next_database, import.imported))
    }

    /// Adds an RDB file, an append-only file, or one that is both in turn. After an error the import is of no use.
    pub fn read(&mut self, input: &mut dyn BufRead) -> Result<(), Flaw> {
        let from = &mut Source::new(input);
        match from.peek()? {
            Some(byte) if FileReader::may_begin_with(byte) => self.read_snapshot(from)?,
            None | Some(b'*' | b'#') => {}
            Some(0x1f | 0x28 | 0xfd | b'B' | b'P') => {
                return Err(
                    from.flaw("it is neither an RDB file nor an append-only file. If it is compressed, unpack it")
                );
            }
            Some(_) => return Err(from.flaw("it is neither an RDB file nor an append-only file")),
        }
        self.read_commands(from)
    }

    /// Lets time pass again.
    pub fn finish(self) -> (Store, Imported) {
        self.stage.store().end_following(false);
        (self.stage.store().clone(), self.imported)
    }

    fn read_snapshot(&mut self, from: &mut Source<'_>) -> Result<(), Flaw> {
        let (mut reader, now, mut libraries) = (FileReader::open(from)?, UnixMillis::now(), Vec::new());
        while let Some((offset, part)) = reader.next(from)? {
            match part {
                // Some releases of Redis have saved these by mistake, and all pass over them.
                Part::Key { value, .. } if value.is_void() => {}
                Part::Key { database, name, value, expiry } => {
                    let write = |store: &mut Keyspace<'_>, key: Key<'_>| -> Result<bool, Error> {
                        Ok(store.peek(key)?.is_none() && value.store(store, key, expiry).map(|()| true)?)
                    };
                    let (key, place) = (self.stage.store().key(database, &name), self.stage.place());
                    let is_new = match &self.staging {
                        Some(staging) => staging.borrow_mut().with_key(database, &name, |transaction, key| {
                            write(&mut Keyspace { transaction, place }, key)
                        }),
                        None => self.stage.with_key(key, |store| write(store, key)),
                    };
                    let flaw = |cause: &str| Flaw::at(offset, format!("the key {} {cause}", quoted(&name)));
                    if !is_new.map_err(|error| flaw(&format!("cannot be stored: {error}")))? {
                        return Err(flaw("comes twice"));
                    }
                    self.imported.keys += 1;
                    self.imported.expired_keys += u64::from(expiry.is_some_and(|expiry| expiry < now));
                }
                Part::Library(source) => libraries.push((offset, source)),
                Part::ModuleData(name) => _ = self.imported.modules.insert(name),
            }
        }
        self.next_database = reader.stream_database;
        // No code runs before the checksum has vouched for it.
        for (offset, source) in libraries {
            let loaded = self.stage.run(&[b"function", b"load", &source]);
            loaded.map_err(|error| {
                Flaw::at(offset, format!("a library of functions does not load: {}", shown(&error)))
            })?;
            self.imported.libraries += 1;
        }
        Ok(())
    }

    fn read_commands(&mut self, from: &mut Source<'_>) -> Result<(), Flaw> {
        self.stage.select(Database::default());
        // Nobody sees the store meanwhile, and an import is all or nothing, so a transaction only has to be whole.
        let mut open_transaction = None;
        while let Some((offset, words)) = aof::next_command(from)? {
            let mut args: SmallVec<[&[u8]; 8]> = words.iter().map(Vec::as_slice).collect();
            if args[0].eq_ignore_ascii_case(b"restore-asking") {
                args[0] = b"restore";
            }
            let flaw = |cause: &str| Flaw::at(offset, format!("the command {} {cause}", quoted(args[0])));
            let failed = |error: CommandError| flaw(&format!("fails: {}", shown(&error)));
            let command = self.stage.resolve(&args).map_err(failed)?;
            match (command.name, open_transaction) {
                ("multi", None) => open_transaction = Some(offset),
                ("exec", Some(_)) => open_transaction = None,
                _ if !may_be_logged(command) => return Err(flaw("has no place here")),
                _ => self.stage.run(&args).map_err(failed)?,
            }
            self.imported.commands += 1;
        }
        open_transaction.map_or(Ok(()), |start| {
            Err(from.flaw(format!("it ends too early, in the transaction that begins at byte {start}")))
        })
    }
}

/// An error may quote the file.
pub(super) fn shown(error: &CommandError) -> String {
    error.to_string().replace(char::is_control, " ").trim_end().into()
}

/// Whether Redis may have written it. Nothing else is run, so a file cannot reach beyond the store.
pub(super) fn may_be_logged(command: &Command) -> bool {
    const OTHERS: [&str; 7] = ["select", "eval", "evalsha", "script|load", "script|flush", "pfcount", "ping"];
    let writes = command.flags.contains(Flags::WRITE) && !command.flags.contains(Flags::BLOCKING);
    (writes && command.name != "migrate") || OTHERS.contains(&command.name)
}
