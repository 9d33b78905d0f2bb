//! The two subcommands.

use std::path::PathBuf;

use clap::{Arg, ArgMatches, Command};

use super::Transfer;
use crate::failure::Failure;

const IMPORT_USAGE: &str = "almandine import FILE --dir DIR";
const EXPORT_USAGE: &str = "almandine export --dir DIR FILE";

impl Transfer {
    pub fn subcommands() -> [Command; 2] {
        let path = |name: &'static str, value: &'static str| {
            Arg::new(name).value_name(value).value_parser(clap::value_parser!(PathBuf))
        };
        let (file, dir) = (path("file", "FILE"), path("dir", "DIR").long("dir"));
        [
            Command::new("import")
                .about("Makes a data folder of the files of Redis or Valkey")
                .override_usage(IMPORT_USAGE)
                .arg(file.clone().help("An RDB file, an append-only file, or an append-only folder"))
                .arg(dir.clone().help("The data folder. It is created if need be, and must have no data yet")),
            Command::new("export")
                .about("Writes a data folder as an RDB file that Redis 7.0 and Valkey load")
                .override_usage(EXPORT_USAGE)
                .arg(file.help("The file to write, which must not exist"))
                .arg(dir.help("The data folder, which is not changed")),
        ]
    }

    /// `None` if the command line has neither.
    pub fn read(matches: &ArgMatches) -> Option<Result<Self, Failure>> {
        let (name @ ("import" | "export"), own) = matches.subcommand()? else { return None };
        let usage = if name == "import" { IMPORT_USAGE } else { EXPORT_USAGE };
        Some(match ["file", "dir"].map(|path| own.get_one::<PathBuf>(path).cloned()) {
            [Some(file), Some(dir)] if name == "import" => Ok(Self::Import { file, dir }),
            [Some(file), Some(dir)] => Ok(Self::Export { dir, file }),
            _ => Err(Failure::new(format!("`{name}` needs a file and a folder"), usage)),
        })
    }
}
