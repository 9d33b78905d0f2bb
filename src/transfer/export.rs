//! From a data folder to an RDB file.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use almandine_core::durable::{self, Device, Findings, Folder, Verdict};
use almandine_core::{Options, Store};
use almandine_protocol::transfer::{ExportError, Exported, export};
use rustix::fs::{CWD, RenameFlags, renameat_with};
use rustix::io::Errno;

use super::counted;
use crate::failure::Failure;
use crate::progress::{Display, Progress};

/// Returns the lines to print.
pub fn run(dir: &Path, file: &Path) -> Result<Vec<String>, Failure> {
    let failed = |message: String| Failure::new(message, "nothing was written");
    if fs::symlink_metadata(file).is_ok() {
        return Err(Failure::new(format!("{} exists", file.display()), "nothing was written. Choose another name"));
    }
    let folder = Folder::open(dir).map_err(|error| failed(format!("cannot open {}: {error}", dir.display())))?;
    // By a handle that goes at once, so that no server is kept from starting.
    let is_in_use =
        Folder::open(dir).and_then(|own| own.lock()).is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock);
    let mut options = Options::default();
    durable::fit_options(&mut options, &folder);
    let store = Store::open(options).map_err(|error| failed(error.to_string()))?;
    let Findings { verdict, keys, .. } =
        durable::check(&folder, &store, &almandine_protocol::collections()).map_err(failed)?;
    match verdict {
        Verdict::Whole => {}
        Verdict::Empty => return Err(failed(format!("{} has no data of Almandine's", dir.display()))),
        Verdict::Earlier(reason) | Verdict::Partial(reason) | Verdict::Lost(reason) => {
            let help = format!("nothing was written. `almandine check {}` says what can be recovered", dir.display());
            return Err(Failure::new(format!("cannot read {}: {reason}", dir.display()), help));
        }
    }

    let exported = write(&store, keys, file).map_err(|error| match error {
        ExportError::Store(error) => failed(format!("cannot read {}: {error}", dir.display())),
        ExportError::Output(error) => failed(format!("cannot write {}: {error}", file.display())),
    })?;
    let mut lines = report(exported, file);
    lines.extend(
        is_in_use.then(|| "note: a server is using the folder. What it has not put on disk is not in the file".into()),
    );
    Ok(lines)
}

/// The file gets its name once it is whole and on disk.
fn write(store: &Store, keys: u64, file: &Path) -> Result<Exported, ExportError> {
    let partial = file.with_added_extension(format!("{}.partial", std::process::id()));
    let mut output = OpenOptions::new().write(true).create_new(true).mode(0o640).open(&partial)?;
    let mut progress = Progress::new(Display::Bar, "exporting", keys);
    let mut fill = || {
        let exported = export(store, &mut output, &mut |done| progress.set(done))?;
        output.sync_all()?;
        match renameat_with(CWD, &partial, CWD, file, RenameFlags::NOREPLACE) {
            // Not every file system has the flag.
            Err(Errno::INVAL | Errno::NOSYS) => fs::rename(&partial, file)?,
            renamed => renamed.map_err(io::Error::from)?,
        }
        File::open(file.with_file_name("."))?.sync_all()?;
        Ok(exported)
    };
    fill().inspect_err(|_| _ = fs::remove_file(&partial))
}

fn report(exported: Exported, file: &Path) -> Vec<String> {
    let (keys, libraries) = (counted(exported.keys, "key", "keys"), exported.libraries);
    let functions = counted(libraries, "library of functions", "libraries of functions");
    let written = if libraries > 0 { format!("{keys} and {functions}") } else { keys };
    let losses = [
        (exported.expiring_hashes, "the expiries of fields, which now stay for ever, in", "hash", "hashes"),
        (
            exported.expiring_sorted_sets,
            "the expiries of members, which now stay for ever, in",
            "sorted set",
            "sorted sets",
        ),
        (exported.tagged_keys, "the ETags of", "key", "keys"),
        (
            exported.streams_with_idle_consumers,
            "the times at which consumers were last active, in",
            "stream",
            "streams",
        ),
        (exported.custom_keys, "extensions' types, and so", "whole key", "whole keys"),
    ];
    let losses = losses.into_iter().filter(|&(count, ..)| count > 0);
    let losses =
        losses.map(|(count, what, one, several)| format!("not carried: {what} {}", counted(count, one, several)));
    let dispute = (exported.disputed_streams > 0).then(|| {
        let streams = counted(exported.disputed_streams, "stream has", "streams have");
        format!("note: {streams} a string that Redis 7 loads and Valkey 9.1 does not. For Valkey, use MIGRATE")
    });
    [format!("exported {written} to {}", file.display())].into_iter().chain(losses).chain(dispute).collect()
}
