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
mod extension;
mod glob;
mod hub;
mod lane;
mod rdb;
mod resp;
mod script;
mod service;
mod session;
mod types;
mod worker;

pub use clients::Endpoints;
pub use configuration::{ChangeError, Configuration, EVICTION_NAMES, Limits, OutputLimit, Permission};
pub use dispatch::{Call, Categories, Command, CommandError, Flags, KeyFlags, KeySpec, Keyspace, Outcome, collections};
pub use extension::{Module, Plan, Procedure, Transactional};
pub use hub::EventClasses;
pub use resp::{Framer, Reply, Value};
pub use service::{Host, Service};
pub use types::custom::ObjectType;
pub use worker::{Transport, Worker};
