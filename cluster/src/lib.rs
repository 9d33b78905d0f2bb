//! What goes on between Almandine servers.
//!
//! `replication`, `council`, `member` and `migration` have the state machines. They are given bytes and the time, and touch no
//! socket. The [`Driver`] connects them to sockets, and the simulator to faults. Nothing here is part of the public interface.
#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod council;
mod driver;
mod member;
mod migration;
mod replication;
#[cfg(test)]
mod simulator;

pub use driver::{BusTls, Driver, Joining, Securing};
