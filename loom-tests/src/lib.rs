//! loom models of the store's concurrent protocols.
//!
//! They run `almandine-core` as it ships. `--cfg loom` only swaps its atomics for loom's and shrinks its constants: a
//! bucket has two entries, and a page three records. loom reports an access to a record's bytes that races with a write
//! or with the freeing of its page. Without that flag this crate is empty.
#![cfg(all(test, loom))]

mod checkpoint;
mod epoch;
mod eviction;
mod fixture;
mod index;
mod interest;
mod latch;
mod log;
mod oplog;
mod roaming;
#[path = "../../examples/loom/tickets.rs"]
mod tickets;
mod tier;
mod transaction;
