//! Scripts and functions. `lua` is the language, and knows nothing of the store; `run` ties one run of it to a transaction.
//!
//! Each [lane](crate::lane) has an interpreter of its own, which compiles what it is asked for from the sources that all share.

mod cache;
mod flags;
mod interpreter;
pub mod library;
mod lua;
mod reach;
mod run;
mod running;

pub use cache::{Cache, Script, Sha};
pub use flags::ScriptFlags;
pub use interpreter::Interpreter;
pub use run::{Invocation, run};
pub use running::Running;

/// What all workers share.
#[derive(Default)]
pub struct Scripts {
    pub cache: Cache,
    pub running: Running,
}
