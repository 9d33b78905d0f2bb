//! The server as its users meet it: a process, flags and sockets. These tests need nothing but Rust.

mod atomicity;
mod bad_input;
mod bitmap;
mod blocking;
mod connection;
mod durability;
mod etag;
mod etag_model;
mod every_command;
mod expiry;
mod geo;
mod hash;
mod hyperloglog;
mod info;
mod introspection;
mod keyspace;
mod large_data;
mod launch;
mod lifecycle;
mod limits;
mod linearizability;
mod listeners;
mod memory;
mod pipelining;
mod reference;
mod scenes;
#[path = "../peers/seed.rs"]
mod seed;
mod set;
mod settings;
mod sorted_set;
mod stream;
mod transactions;
