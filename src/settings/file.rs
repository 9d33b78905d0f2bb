//! The file of settings, in either format.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use super::layers::Given;
use super::{line, redis_conf, toml};
use crate::failure::Failure;

/// Stops a wrong path, to a data file or a device, from filling the memory.
pub(super) const MAX_FILE_BYTES: usize = 1 << 20;

/// What a file says, by the name of the setting.
pub(super) type Entries = BTreeMap<&'static str, Entry>;

#[derive(Clone)]
pub(super) struct Entry {
    pub given: Given,
    /// The file and the line of its last mention.
    pub place: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Format {
    Toml,
    Redis,
}

impl Format {
    /// A file of any name is TOML if its first setting is.
    pub fn of(path: &Path, bytes: &[u8]) -> Self {
        let has_extension = |extension| path.extension().is_some_and(|own| own.eq_ignore_ascii_case(extension));
        let is_toml = line::lines(bytes).find_map(line::content).map_or(!has_extension("conf"), |first| {
            let key = first.iter().take_while(|byte| !byte.is_ascii_whitespace() && **byte != b'=').count();
            first.starts_with(b"[") || first[key..].trim_ascii_start().starts_with(b"=")
        });
        if is_toml || has_extension("toml") { Self::Toml } else { Self::Redis }
    }
}

/// `base` is where a relative path starts.
pub(super) fn read(path: &Path, base: &Path) -> Result<Entries, Failure> {
    let bytes = bytes_of(path).map_err(|error| {
        let help = "check the path: it is the first argument, or is in --config or ALMANDINE_CONFIG";
        Failure::new(format!("cannot read {}: {error}", path.display()), help)
    })?;
    parse(path, &bytes, base)
}

pub(super) fn parse(path: &Path, bytes: &[u8], base: &Path) -> Result<Entries, Failure> {
    check_encoding(path, bytes)?;
    match Format::of(path, bytes) {
        Format::Toml => toml::parse(path, bytes),
        Format::Redis => redis_conf::parse(path, bytes, Some(base)),
    }
}

pub(super) fn bytes_of(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > MAX_FILE_BYTES { Err(io::Error::other("it is larger than 1 MB")) } else { Ok(bytes) }
}

pub(super) fn check_encoding(path: &Path, bytes: &[u8]) -> Result<(), Failure> {
    // Either encoding gives every ASCII character a zero byte, with or without a byte-order mark.
    if bytes.contains(&0) {
        let message = format!("cannot read {}: it holds zero bytes, as UTF-16 and UTF-32 do", path.display());
        return Err(Failure::new(message, "save the file as UTF-8"));
    }
    Ok(())
}

pub(super) fn place(path: &Path, line: usize) -> String {
    format!("{}, line {line}", path.display())
}
