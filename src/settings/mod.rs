//! The server's settings: where they come from, what they may be, and how CONFIG SET changes them.
//!
//! `table` defines each setting once. Every source (the defaults, the file, the environment, the flags, CONFIG SET)
//! hands over text, and the setting's one `Syntax` reads it, so a value means the same wherever it is written.

mod bind;
mod environment;
mod error;
mod file;
mod flags;
mod layers;
mod live;
mod output_limits;
mod syntax;
mod table;

pub use layers::Task;
pub use live::LiveSettings;
pub use table::{IoDriver, LogLevel, Settings};
