//! Almandine's store: a hash index over a log of records, shared by every thread of a process.
//!
//! It knows no Redis command and no wire format. A thread or task opens a [`Session`] and reads, upserts, modifies,
//! deletes and scans through it. The futures run under any executor.
//!
//! ```
//! use almandine_core::{Options, Store};
//!
//! # futures::executor::block_on(async {
//! let store = Store::open(Options::default())?;
//! let mut session = store.session();
//!
//! session.upsert(b"greeting", b"hello", None).await?;
//! session.modify(b"greeting", |entry| entry.append(b", world")).await?;
//! let greeting = session.read(b"greeting", |record| record.bytes().to_vec()).await?;
//! assert_eq!(greeting.as_deref(), Some(&b"hello, world"[..]));
//! # Ok::<(), almandine_core::Error>(())
//! # }).unwrap();
//! ```
//!
//! The items that these pages hide are not part of the interface. They serve Almandine's own crates, and change with
//! them.
#![cfg_attr(not(loom), warn(missing_docs))]

mod batch;
mod cap;
mod checkpoint;
#[doc(hidden)]
pub mod coding;
mod counters;
mod database;
mod device;
mod driver;
#[doc(hidden)]
pub mod durable;
mod epoch;
mod error;
mod expiry;
mod index;
mod interest;
mod key;
mod log;
mod memory;
mod observer;
mod oplog;
mod options;
mod parking;
mod prefetch;
mod record;
mod restraints;
#[doc(hidden)]
pub mod runtime;
mod session;
#[cfg(feature = "simulation")]
#[doc(hidden)]
pub mod simulation;
#[doc(hidden)]
pub mod slots;
mod store;
mod sync;
#[doc(hidden)]
pub mod tier;
mod time;
mod transaction;

pub use batch::Batch;
pub use cap::{Cap, Eviction, Order, Usage};
pub use counters::{KeyCounts, Statistics};
pub use database::Database;
pub use error::{Busy, Error};
pub use index::{Access, Cursor};
pub use interest::{Errand, Waiter, Wanted, Watches};
pub use key::{Key, KeyHash, MAX_LENGTH};
#[doc(hidden)]
pub use memory::{prefetch, prefetch_all, resident_bytes, trim_heap};
pub use observer::{Bookmark, Change, Note, Observer};
pub use options::Options;
pub use record::{Kind, Object, OwnedValue, Record};
pub use session::Session;
pub use store::Store;
pub use time::UnixMillis;
pub use transaction::{Annex, Entry, Listed, Transaction};

/// The parts that the loom models drive one by one.
#[cfg(loom)]
#[doc(hidden)]
pub mod model {
    pub use crate::checkpoint::{Sink, Walk};
    pub use crate::driver::Driver;
    pub use crate::epoch::{Epochs, Phase, Protected, Regime, Version};
    pub use crate::index::{Index, Latch};
    pub use crate::log::{Address, Log, PackedAddress};
    pub use crate::oplog::{Body, Op, Oplog, Ring, read_entry};

    pub use crate::tier::{Spiller, Tier};

    /// Turns the store's tier on.
    pub fn begin_spilling(store: &crate::Store, tier: std::sync::Arc<Tier>) {
        store.shared().tier.get_or_init(|| tier);
        store.shared().begin_spilling();
    }

    /// Gives the store a log in memory, and adds `more` to its regime.
    pub fn begin_log(store: &crate::Store, more: Regime) -> &Oplog {
        let oplog = store.shared().oplog.get_or_init(|| Oplog::new().unwrap());
        store.shared().epochs().change_regime(|regime| regime.with(Regime::LOGS, true).with(more, true));
        oplog
    }
}
