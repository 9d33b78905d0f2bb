//! Libraries of functions, as the store's annex keeps them.
//!
//! `library:NAME` has a library's source. `function:name`, in lower case, has the library's name and the function's as strings, a
//! byte of flags, and then its description as a string if it has one. So only a call needs an interpreter.

use std::collections::BTreeMap;
use std::sync::Arc;

use almandine_core::coding::{Decoder, Encoder, Malformed};
use almandine_core::{Annex, Transaction};

use super::ScriptFlags;
use super::flags::Shebang;
use crate::dispatch::{CommandError, Outcome};

const LIBRARY: &[u8] = b"library:";
const FUNCTION: &[u8] = b"function:";

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Function {
    pub library: Vec<u8>,
    pub name: Vec<u8>,
    pub flags: ScriptFlags,
    pub description: Option<Vec<u8>>,
}

impl Function {
    fn read(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut from = Decoder(bytes);
        let (library, name) = (from.bytes()?.to_vec(), from.bytes()?.to_vec());
        let flags = ScriptFlags::from_bits_truncate(from.byte()?);
        Ok(Self { library, name, flags, description: from.bytes().ok().map(<[u8]>::to_vec) })
    }

    fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        [&self.library, &self.name].into_iter().for_each(|name| bytes.put_bytes(name));
        bytes.push(self.flags.bits());
        self.description.iter().for_each(|description| bytes.put_bytes(description));
        bytes
    }
}

pub struct Library {
    pub name: Vec<u8>,
    pub source: Arc<[u8]>,
    pub functions: Vec<Function>,
}

pub fn check_name(what: &str, name: &[u8]) -> Outcome {
    match !name.is_empty() && name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_') {
        true => Ok(()),
        false => Err(CommandError::new(format!(
            "ERR {what} names can only contain letters, numbers, or underscores(_) and must be at least one character long"
        ))),
    }
}

/// A library's name and its code.
pub fn split(source: &[u8]) -> Result<(Vec<u8>, &[u8]), CommandError> {
    if !source.starts_with(b"#!") {
        return Err(CommandError::Fixed("ERR Missing library metadata"));
    }
    let Shebang { engine, options, len } =
        Shebang::read(source).ok_or(CommandError::Fixed("ERR Invalid library metadata"))?;
    let mut name = None;
    for option in &options {
        let given = option.split_at_checked(5).filter(|(start, _)| start.eq_ignore_ascii_case(b"name="));
        let (_, given) =
            given.ok_or_else(|| CommandError::quoting("ERR Invalid metadata value given: ", option, ""))?;
        if name.replace(given).is_some() {
            return Err(CommandError::Fixed("ERR Invalid metadata value, name argument was given multiple times"));
        }
    }
    let name = name.ok_or(CommandError::Fixed("ERR Library name was not given"))?;
    check_name("Library", name)?;
    if !engine.eq_ignore_ascii_case(b"lua") {
        return Err(CommandError::quoting("ERR Engine '", &engine, "' not found"));
    }
    Ok((name.to_vec(), &source[len..]))
}

/// The libraries at one moment.
pub struct Libraries(pub Annex);

impl Libraries {
    fn under(&self, prefix: &'static [u8]) -> impl Iterator<Item = (&[u8], &Arc<[u8]>)> {
        self.0.range(prefix.to_vec()..).map_while(move |(name, value)| Some((name.strip_prefix(prefix)?, value)))
    }

    /// Each one's name and source, in order of name.
    pub fn sources(&self) -> impl Iterator<Item = (&[u8], &Arc<[u8]>)> {
        self.under(LIBRARY)
    }

    pub fn source(&self, name: &[u8]) -> Option<&Arc<[u8]>> {
        self.0.get(&[LIBRARY, name].concat())
    }

    pub fn functions(&self) -> impl Iterator<Item = Function> {
        self.under(FUNCTION).filter_map(|(_, bytes)| Function::read(bytes).ok())
    }

    /// In any case.
    pub fn function(&self, name: &[u8]) -> Option<Function> {
        Function::read(self.0.get(&function_key(name))?).ok()
    }
}

fn function_key(name: &[u8]) -> Vec<u8> {
    [FUNCTION, &name.to_ascii_lowercase()].concat()
}

/// A change to the libraries, which happens whole or not at all.
pub struct Revision {
    before: Annex,
    after: Libraries,
}

impl Revision {
    /// With a lock on everything, from here to `apply`.
    pub fn of(annex: Annex) -> Self {
        Self { before: Annex::clone(&annex), after: Libraries(annex) }
    }

    fn entries(&mut self) -> &mut BTreeMap<Vec<u8>, Arc<[u8]>> {
        Arc::make_mut(&mut self.after.0)
    }

    pub fn clear(&mut self) {
        self.entries().retain(|name, _| !name.starts_with(LIBRARY) && !name.starts_with(FUNCTION));
    }

    /// False if there is none of this name.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        let was_there = self.entries().remove(&[LIBRARY, name].concat()).is_some();
        let is_own = |key: &[u8], bytes: &[u8]| key.starts_with(FUNCTION) && Decoder(bytes).bytes() == Ok(name);
        if was_there {
            self.entries().retain(|key, bytes| !is_own(key, bytes));
        }
        was_there
    }

    pub fn add(&mut self, Library { name, source, functions }: Library) -> Outcome {
        for function in functions {
            if self.entries().insert(function_key(&function.name), function.to_bytes().into()).is_some() {
                return Err(CommandError::quoting("ERR Function ", &function.name, " already exists"));
            }
        }
        self.entries().insert([LIBRARY, &name].concat(), source);
        Ok(())
    }

    /// All libraries together may take `most_bytes`, or what they took before.
    pub fn apply(self, store: &mut Transaction<'_>, most_bytes: usize) -> Outcome {
        let Self { before, after: Libraries(after) } = self;
        let bytes = |annex: &Annex| annex.iter().map(|(name, value)| name.len() + value.len() + 64).sum::<usize>();
        if bytes(&after) > most_bytes.max(bytes(&before)) {
            return Err(CommandError::Fixed("OOM the libraries would take more than lua-script-memory-limit"));
        }
        before.keys().filter(|name| !after.contains_key(*name)).try_for_each(|name| store.set_annex(name, b""))?;
        let mut changed =
            after.iter().filter(|(name, value)| before.get(*name).is_none_or(|old| !Arc::ptr_eq(old, value)));
        Ok(changed.try_for_each(|(name, value)| store.set_annex(name, value))?)
    }
}
