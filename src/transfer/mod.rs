//! `almandine import` and `almandine export`, and the import at a first start in a folder of Redis's.
//!
//! An import reads everything into a store of its own, and only then writes that as the folder's first checkpoint, which gets its
//! name once it is whole. So neither an error nor a crash leaves a part of the data behind.

mod export;
mod flags;
mod import;
mod origin;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

pub use import::at_first_start;
pub use origin::RedisNames;

use crate::failure::Failure;

/// What the command line asks for.
#[derive(Debug)]
pub enum Transfer {
    Import { file: PathBuf, dir: PathBuf },
    Export { dir: PathBuf, file: PathBuf },
}

impl Transfer {
    pub fn run(self) -> Result<ExitCode, Failure> {
        let lines = match self {
            Self::Import { file, dir } => import::run(&file, &dir)?,
            Self::Export { dir, file } => export::run(&dir, &file)?,
        };
        // The work is done, whether or not anyone reads of it.
        lines.iter().for_each(|line| _ = writeln!(io::stdout(), "{line}"));
        Ok(ExitCode::SUCCESS)
    }
}

/// Such as "1 key" or "2 keys".
fn counted(count: u64, one: &str, several: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { several })
}
