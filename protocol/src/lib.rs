//! Almandine's wire formats, commands and session actor.
//!
//! A [`Service`] is one server's shared state. The program around it runs a [`Worker`] on each of its executors and
//! hands it accepted sockets. Nothing here names a runtime.
#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod acl;
mod clients;
#[doc(hidden)]
pub mod cluster;
mod commands;
mod configuration;
#[cfg(test)]
mod crashes;
mod dispatch;
mod extension;
#[cfg(fuzzing)]
#[doc(hidden)]
pub use transfer::fuzzing;
mod glob;
mod hub;
mod lane;
mod monitoring;
mod rdb;
#[doc(hidden)]
pub mod replication;
mod resp;
mod script;
mod service;
mod session;
#[doc(hidden)]
pub mod transfer;
mod types;
mod worker;

pub use clients::Endpoints;
pub use configuration::{
    AccessSettings, ChangeError, Configuration, EVICTION_NAMES, Limits, Monitoring, OutputLimit, Permission,
    split_words,
};
pub use dispatch::{Call, Categories, Command, CommandError, Flags, KeyFlags, KeySpec, Keyspace, Outcome, collections};
pub use extension::{Module, Plan, Procedure, Transactional};
pub use hub::EventClasses;
pub use resp::{Framer, Reply, Value};
pub use service::{Host, Service};
#[cfg(any(test, feature = "simulation"))]
#[doc(hidden)]
pub use session::Line;
pub use types::custom::ObjectType;
pub use worker::{Tls, Transport, Worker};
