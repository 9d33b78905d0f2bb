//! CONFIG REWRITE: making the file say what is in force.
//!
//! Only the settings that the file has otherwise are touched. The new text is read again before it replaces the old, so a file
//! that would start a different server is never written.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::Path;

use super::file::{self, Format};
use super::layers::Given;
use super::table::{Definition, Settings};
use super::{redis_conf, toml};

/// `base` is where the server was started.
pub(super) fn rewrite(path: &Path, base: &Path, settings: &Settings) -> Result<(), String> {
    // A link stays a link.
    let target = path.canonicalize().unwrap_or_else(|_| path.into());
    let old = match fs::metadata(&target) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        Ok(metadata) if !metadata.is_file() => Err(io::Error::other("it is not a regular file")),
        _ => file::bytes_of(&target),
    };
    let old = old.map_err(|error| error.to_string())?;
    let changed = differing(path, &old, base, settings)?;
    if changed.is_empty() {
        return Ok(());
    }
    let new = match Format::of(path, &old) {
        Format::Toml => toml::edit(&old, &changed, settings)?,
        Format::Redis => redis_conf::edit(&old, &changed, settings),
    };
    if new.len() > file::MAX_FILE_BYTES {
        return Err("the file would be larger than the 1 MB that a start reads. Keep the users in an aclfile".into());
    }
    if let Some(definition) = differing(path, &new, base, settings)?.first() {
        let name = definition.name;
        return Err(format!("the file cannot be made to give {name} its value; see whether an included file sets it"));
    }
    replace(&target, &new).map_err(|error| error.to_string())
}

/// The settings to which this file, by itself, would give another value.
fn differing(path: &Path, bytes: &[u8], base: &Path, settings: &Settings) -> Result<Vec<&'static Definition>, String> {
    let entries = file::parse(path, bytes, base).map_err(|failure| failure.message)?;
    let sorted = |definition: &Definition, settings: &Settings| {
        let mut lines = definition.lines(settings);
        if definition.name == "user" {
            lines.sort();
        }
        lines
    };
    let mut own = Settings::blank();
    let differs = |definition: &&Definition| {
        let default = Given::Text(definition.default.into());
        let mut given = entries.get(definition.name).map_or(default, |entry| entry.given.clone());
        if definition.name == "dir" {
            given = Given::Text(base.join(given.text()).to_string_lossy().into());
        }
        given.read_into(&mut own, definition, String::new).is_err()
            || sorted(definition, &own) != sorted(definition, settings)
    };
    Ok(Definition::all().filter(differs).collect())
}

/// After a crash the file is the old one or the new one. One that did not exist is for its owner alone.
fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let folder = path.parent().ok_or(ErrorKind::InvalidInput)?;
    let mut new = tempfile::Builder::new().prefix(".almandine-").tempfile_in(folder)?;
    if let Ok(old) = fs::metadata(path) {
        // Only root can give a file away. The group must stay, or the permissions would be another group's.
        fchown(new.as_file(), Some(old.uid()), Some(old.gid()))
            .or_else(|_| fchown(new.as_file(), None, Some(old.gid())))?;
        new.as_file().set_permissions(old.permissions())?;
    }
    new.write_all(bytes)?;
    new.as_file().sync_all()?;
    new.persist(path)?;
    File::open(folder)?.sync_all()
}
