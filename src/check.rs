//! `almandine check`: what a data folder holds, and salvaging that.

use std::fs;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use almandine_core::durable::{self, Findings, Folder, Verdict};
use almandine_core::{Options, Store};

use crate::failure::Failure;

/// The exit status for a folder that a server would refuse, and for a repair that has lost keys.
const DAMAGED: u8 = 2;

/// `repair` is where to salvage to.
pub fn run(dir: &Path, repair: Option<&Path>) -> Result<ExitCode, Failure> {
    let failed = |message: String| Failure::new(message, format!("nothing in {} was changed", dir.display()));
    let open =
        |path: &Path| Folder::open(path).map_err(|error| failed(format!("cannot open {}: {error}", path.display())));
    let (folder, mut options) = (open(dir)?, Options::default());
    durable::fit_options(&mut options, &folder);
    let store = Store::open(options).map_err(|error| failed(error.to_string()))?;
    let Findings { files, verdict, keys, notes } =
        durable::check(&folder, &store, &almandine_protocol::collections()).map_err(failed)?;

    let mut lines: Vec<String> = files.iter().map(|(name, condition)| format!("{name} {condition}")).collect();
    lines.extend(notes.iter().map(|note| format!("note: {note}")));
    lines.push(match &verdict {
        Verdict::Empty => "empty: the folder has no data of Almandine's".into(),
        Verdict::Whole => format!("whole: a server would start with all {keys} keys"),
        Verdict::Earlier(reason) => {
            format!("damaged: {reason}. {keys} keys can be recovered, as they were at an earlier time")
        }
        Verdict::Partial(reason) => format!("damaged: {reason}. {keys} keys can be recovered, and others are lost"),
        Verdict::Lost(reason) => format!("damaged: {reason}. Nothing can be recovered"),
    });
    let can_repair = !matches!(verdict, Verdict::Empty | Verdict::Lost(_));
    let is_sound = matches!(verdict, Verdict::Empty | Verdict::Whole);
    if repair.is_none() && can_repair && !is_sound {
        lines.push(format!("help: `almandine check {} --repair NEW_DIR` writes them to a new folder", dir.display()));
    }
    // A reader that has left is no reason to give up a repair.
    let say = |line: &String| _ = writeln!(io::stdout(), "{line}");
    lines.iter().for_each(say);

    let Some(target) = repair else { return Ok(if is_sound { ExitCode::SUCCESS } else { DAMAGED.into() }) };
    if !can_repair {
        return Err(failed("there is nothing to repair from".into()));
    }
    fs::create_dir_all(target).map_err(|error| failed(format!("cannot create {}: {error}", target.display())))?;
    durable::repair(&store, keys, &open(target)?).map_err(failed)?;
    say(&format!("repaired: {} has those keys. Start a server on it with --dir", target.display()));
    Ok(if matches!(verdict, Verdict::Partial(_)) { DAMAGED.into() } else { ExitCode::SUCCESS })
}
