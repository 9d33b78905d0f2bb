//! The server's settings: where they come from, what they may be, and how CONFIG SET changes them.
//!
//! `table` defines each setting once. Every source (the defaults, the file, the environment, the flags, CONFIG SET)
//! hands over text, and the setting's one `Syntax` reads it, so a value means the same wherever it is written.
//! `foreign` has the rest of Redis's settings, each accepted or refused.

mod bind;
mod environment;
mod error;
mod file;
mod flags;
mod foreign;
#[cfg(any(fuzzing, test))]
pub mod fuzzing;
mod layers;
mod line;
mod listing;
mod live;
mod operation;
mod output_limits;
mod peer;
mod redis_conf;
mod rewrite;
mod syntax;
mod table;
mod toml;

pub use bind::BindAddress;
pub use layers::Task;
pub use live::LiveSettings;
pub use operation::{ClientCertificates, LogFormat, Supervision, closing};
pub use table::{IoDriver, LogLevel, Settings};
