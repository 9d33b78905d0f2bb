//! Tests that need other programs: Valkey as the reference, and Redis's clients as users. `scripts/peers` fetches them.

mod access;
mod applications;
mod blocking;
mod clients;
mod cluster;
mod command_table;
mod differential;
mod frames;
#[path = "../server/http.rs"]
mod http;
#[path = "../server/launch.rs"]
mod launch;
mod member_expiry;
mod object_store;
mod operations;
mod persistence;
mod redis_rs;
mod scenes;
mod seed;
mod sentinel;
mod transfer;
