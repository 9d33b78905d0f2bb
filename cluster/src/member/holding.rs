//! What a shard's primary notes in the store's annex. That is logged, saved and replicated with the keys, so it is true of them
//! wherever they are, and however far a restart has set them back.

use almandine_core::Store;
use almandine_core::slots::Slots;
use serde::{Deserialize, Serialize};

use crate::council::{Id, ranges};

const NAME: &[u8] = b"cluster";

/// It is stored as JSON, which every later release must read.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holding {
    pub shard: Id,
    pub term: u64,
    /// The slots that the shard has owned, and those that a job has been sending it. No key outside them is ever removed unasked.
    #[serde(with = "ranges")]
    pub owned: Slots,
    #[serde(with = "ranges")]
    pub sent: Slots,
}

impl Holding {
    pub fn read(store: &Store) -> Option<Self> {
        serde_json::from_slice(store.annex().get(NAME)?).ok()
    }

    /// With a lock on everything.
    pub fn write(&self, everything: &mut almandine_core::Transaction<'_>) -> Result<(), almandine_core::Error> {
        everything.set_annex(NAME, &serde_json::to_vec(self).expect("it has no map"))
    }
}
