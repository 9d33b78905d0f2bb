//! What a simulation needs to take the same path on every run. It holds for the calling thread alone.

use std::cell::Cell;

pub use crate::driver::Driver;
use crate::log::Address;
use crate::{Error, Options, Store, UnixMillis};

thread_local! {
    /// Stands in for the system's clock.
    pub static TIME: Cell<Option<UnixMillis>> = const { Cell::new(None) };
    /// Stands in for the random seed of a new store's hashes.
    pub static HASH_SEED: Cell<Option<u64>> = const { Cell::new(None) };
}

/// Opens a store with no threads. Its upkeep is the caller's.
pub fn open(options: Options) -> Result<(Store, Driver), Error> {
    Store::open_undriven(options, Address(0))
}
