//! Tests that need other programs: Valkey as the reference, and Redis's clients as users. `scripts/peers` fetches them.

mod applications;
mod blocking;
mod clients;
mod command_table;
mod differential;
mod frames;
#[path = "../server/launch.rs"]
mod launch;
mod member_expiry;
mod object_store;
mod persistence;
mod redis_rs;
mod scenes;
mod seed;
