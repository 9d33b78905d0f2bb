//! The server as its users meet it: a process, flags and sockets. These tests need nothing but Rust.

mod atomicity;
mod bad_input;
mod bitmap;
mod connection;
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
mod listeners;
mod pipelining;
mod set;
mod settings;
mod sorted_set;
mod stream;
