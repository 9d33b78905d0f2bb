//! Moving a whole data set in from Redis's files or from a running Redis, and out to a file.

mod aof;
mod export;
#[cfg(any(fuzzing, test))]
pub mod fuzzing;
mod import;
mod intake;
mod manifest;
mod relay;
mod stage;

pub use export::{ExportError, Exported, convert, export};
pub use import::{Import, Imported};
pub use intake::Intake;
pub use manifest::read_manifest;
pub use relay::{Relay, Relayed};

pub use crate::rdb::Flaw;
