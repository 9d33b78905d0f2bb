//! Starts and talks to servers for Almandine's tests and benchmarks, and has a disk and requests for its simulations.
//!
//! Its client shares no code with the server, so a fault in the server's parser cannot hide behind the same fault here.
//! Trouble is a panic that names its cause; the methods whose failure a test may expect return a `Result`.

mod client;
mod cluster;
mod contents;
pub mod disk;
mod payload;
mod peers;
mod process;
pub mod requests;
mod server;
mod tls;
mod value;
mod wait;

pub use client::{Client, encode};
pub use cluster::{Cluster, Router, node_ports};
pub use contents::Contents;
pub use payload::{checksum, payload};
pub use peers::peer;
pub use rustix::process::Signal;
pub use server::{Launch, SECOND_PORT, Server, StartError};
pub use tls::{Authority, Identity};
pub use value::{Value, printable};
pub use wait::{PATIENCE, wait_until};
