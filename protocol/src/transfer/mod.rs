//! Moving a whole data set in from Redis's files, and out to one. It works on a store that no server has.

mod aof;
mod export;
#[cfg(any(fuzzing, test))]
pub mod fuzzing;
mod import;
mod manifest;
mod stage;

pub use export::{ExportError, Exported, export};
pub use import::{Import, Imported};
pub use manifest::read_manifest;

pub use crate::rdb::Flaw;
