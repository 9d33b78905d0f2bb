//! From Redis's files to a folder's first checkpoint.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::Path;

use almandine_core::Store;
use almandine_core::durable::{self, Device, Folder};
use almandine_protocol::transfer::{Import, Imported};

use super::counted;
use super::origin::{Origin, RedisNames, changed_at, unreadable};
use crate::failure::Failure;
use crate::progress::{Display, Progress};

/// Returns the lines to print.
pub fn run(file: &Path, dir: &Path) -> Result<Vec<String>, Failure> {
    let origin = Origin::named(file)?;
    let unusable =
        |error| Failure::new(format!("cannot use {}: {error}", dir.display()), "choose another folder with --dir");
    // One that exists is claimed before the work, and a new one is made after it.
    let claimed = |folder: Folder| claim(&folder).map(|()| folder);
    let existing = dir.exists().then(|| Folder::open(dir).map_err(unusable).and_then(claimed)).transpose()?;
    let (store, imported) = read(&origin, Display::Bar)?;
    let create = || fs::create_dir_all(dir).and_then(|()| Folder::open(dir)).map_err(unusable).and_then(claimed);
    write(&store, &existing.map_or_else(create, Ok)?)?;

    let mut lines = vec![format!("imported {} from {}", summary(&imported), origin.path.display())];
    lines.extend(warnings(&imported).map(|warning| format!("note: {warning}")));
    lines.push(format!("help: `almandine --dir {}` serves them", dir.display()));
    Ok(lines)
}

/// Imports the files of Redis's in `folder`, if `device` has no data. `device` is that folder, or stands in front of it.
pub fn at_first_start(device: &dyn Device, folder: &Path, names: &RedisNames) -> Result<(), Failure> {
    // What is wrong with the folder shows in the recovery.
    let Ok(own_files) = durable::data_files(device) else { return Ok(()) };
    if !own_files.is_empty() {
        let saved_at = own_files.iter().filter_map(|name| changed_at(&folder.join(name))).max();
        let origins =
            [true, false].map(|appendonly| Origin::in_folder(folder, &RedisNames { appendonly, ..names.clone() }));
        if let Some(newer) =
            origins.iter().flatten().flatten().find(|origin| saved_at.is_some() && origin.changed_at() > saved_at)
        {
            let name = newer.path.display();
            tracing::warn!(
                "{name} is newer than Almandine's own files, and is not read. `almandine import` makes a new folder of it"
            );
        }
        return Ok(());
    }
    let Some(origin) = Origin::in_folder(folder, names)? else { return Ok(()) };
    claim(device)?;
    tracing::info!("importing {}, since the folder has no data of Almandine's", origin.path.display());
    if let Ok(Some(log)) = Origin::in_folder(folder, &RedisNames { appendonly: true, ..names.clone() })
        && log.path != origin.path
    {
        tracing::warn!("{} is passed over, since appendonly is off", log.path.display());
    }
    let (store, imported) = read(&origin, Display::Log)?;
    write(&store, device)?;
    tracing::info!("imported {}. Redis's files are left as they are, and are not read again", summary(&imported));
    warnings(&imported).for_each(|warning| tracing::warn!("{warning}"));
    Ok(())
}

fn claim(device: &dyn Device) -> Result<(), Failure> {
    durable::claim_unused(device)
        .map_err(|message| Failure::new(message, "nothing was imported. Choose a folder with no data with --dir"))
}

fn read(origin: &Origin, display: Display) -> Result<(Store, Imported), Failure> {
    let mut import = Import::begin().map_err(|message| Failure::new(message, "nothing was imported"))?;
    let mut progress = Progress::new(display, "importing", origin.bytes());
    for path in &origin.files {
        let is_log = path.extension() == Some(OsStr::new("aof"));
        let damaged = |cause: String| {
            let cure = match is_log {
                true => "If a crash has cut it short, `redis-check-aof --fix` on a copy drops the unfinished write",
                false => "Take the file from a backup, or have the server SAVE it again",
            };
            Failure::new(format!("cannot import {}: {cause}", path.display()), format!("nothing was imported. {cure}"))
        };
        let file = File::open(path).map_err(|error| unreadable(path, &error))?;
        let mut input = BufReader::with_capacity(256 << 10, progress.watch(file));
        // A log of no writes is empty, and a snapshot of no keys is not.
        if input.fill_buf().map_err(|error| unreadable(path, &error))?.is_empty() && !is_log {
            return Err(damaged("at byte 0, it ends too early".into()));
        }
        import.read(&mut input).map_err(|flaw| damaged(flaw.to_string()))?;
    }
    Ok(import.finish())
}

fn write(store: &Store, device: &dyn Device) -> Result<(), Failure> {
    durable::repair(store, store.key_count(), device).map_err(|message| {
        let help = "nothing was imported. The folder must be writable, and have room for the data";
        Failure::new(format!("cannot import into {}: {message}", device.name()), help)
    })
}

fn summary(&Imported { keys, expired_keys, libraries, commands, .. }: &Imported) -> String {
    // A command may have given an expired key a longer life.
    let mut parts = vec![counted(if commands > 0 { keys } else { keys - expired_keys }, "key", "keys")];
    parts.extend((libraries > 0).then(|| counted(libraries, "library of functions", "libraries of functions")));
    parts.extend((commands > 0).then(|| counted(commands, "logged command", "logged commands")));
    parts.join(" and ")
}

fn warnings(imported: &Imported) -> impl Iterator<Item = String> {
    let expired = (imported.expired_keys > 0 && imported.commands == 0).then(|| {
        format!("{} expired since the file was saved", counted(imported.expired_keys, "key has", "keys have"))
    });
    let modules =
        imported.modules.iter().map(|name| format!("what the module of {name} keeps outside keys is left out"));
    expired.into_iter().chain(modules)
}
