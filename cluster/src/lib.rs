//! What goes on between Almandine servers.
//!
//! `replication` has the state machines. They are given bytes and the time, and touch no socket. The [`Driver`] connects them to
//! sockets, and the simulator to faults. Nothing here is part of the public interface.
#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod driver;
mod replication;
#[cfg(test)]
mod simulator;

pub use driver::{Driver, Securing};
