//! Almandine's wire formats, commands and session actor.
//!
//! A [`Service`] is one server's shared state. The program around it runs a [`Worker`] on each of its executors and
//! hands it accepted sockets. Nothing here names a runtime.
#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod clients;
mod commands;
mod configuration;
#[cfg(test)]
mod crashes;
mod dispatch;
mod glob;
mod resp;
mod service;
mod session;
mod types;
mod worker;

pub use clients::Endpoints;
pub use configuration::{ChangeError, Configuration, EVICTION_NAMES, Limits};
pub use dispatch::collections;
pub use service::{Host, Service};
pub use worker::Worker;
