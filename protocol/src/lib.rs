//! Almandine's wire formats, commands and session actor.

mod configuration;

pub use configuration::{ChangeError, Configuration, Limits};
