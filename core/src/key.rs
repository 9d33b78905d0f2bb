//! Keys and their hashes.

use std::sync::atomic::{AtomicU32, Ordering};

use rapidhash::v3::{RapidSecrets, rapidhash_v3_inline};

use crate::{Database, Error};

/// The longest key or value, in bytes: 512 MB.
pub const MAX_LENGTH: usize = 512 << 20;

/// A key's hash in one store. It is the same in every database, so a change of database never outdates it.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyHash(pub(crate) u64);

#[cfg(loom)]
impl KeyHash {
    /// A hash that puts a key where a model wants it.
    pub fn chosen(bits: u64) -> Self {
        Self(bits)
    }

    /// The hash, for a model that looks for a key with certain bits.
    pub fn bits(self) -> u64 {
        self.0
    }
}

/// A key in one database, hashed for the store that made it. No other store can use it.
#[derive(Debug, Clone, Copy)]
pub struct Key<'a> {
    bytes: &'a [u8],
    hash: KeyHash,
    database: Database,
    /// The `id` of the hasher that made it.
    hasher: u32,
}

impl<'a> Key<'a> {
    /// The key's name.
    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        self.bytes
    }

    /// The hash by which the key is prefetched and locked.
    #[doc(hidden)]
    #[inline]
    pub fn hash(self) -> KeyHash {
        self.hash
    }

    /// The database that the key is in.
    #[inline]
    pub fn database(self) -> Database {
        self.database
    }

    /// The same name in another database. A lock on one covers both.
    #[inline]
    pub fn in_database(self, database: Database) -> Self {
        Self { database, ..self }
    }
}

/// The hash function of one store, seeded at random so that clients cannot aim at a bucket.
#[derive(Clone)]
pub struct Hasher {
    pub seed: u64,
    secrets: RapidSecrets,
    id: u32,
}

impl Hasher {
    pub fn new(given: Option<u64>) -> Result<Self, Error> {
        let seed = if cfg!(loom) { Ok(1) } else { getrandom::u64() };
        #[cfg(feature = "simulation")]
        let seed = crate::simulation::HASH_SEED.get().map_or(seed, Ok);
        let seed = given.map_or(seed, Ok);
        let seed = seed.map_err(|error| Error::CannotOpen(format!("no random seed for the hash: {error}")))?;
        static NEXT_ID: AtomicU32 = AtomicU32::new(0);
        Ok(Self { seed, secrets: RapidSecrets::seed(seed), id: NEXT_ID.fetch_add(1, Ordering::Relaxed) })
    }

    #[inline]
    pub fn hash(&self, bytes: &[u8]) -> KeyHash {
        KeyHash(rapidhash_v3_inline::<true, false, false>(bytes, &self.secrets))
    }

    #[inline]
    pub fn key<'a>(&self, database: Database, bytes: &'a [u8]) -> Key<'a> {
        Key { bytes, hash: self.hash(bytes), database, hasher: self.id }
    }

    /// Stands for a record on disk, of whose key only the hash is known.
    pub fn nameless(&self, hash: KeyHash) -> Key<'static> {
        Key { bytes: &[], hash, database: Database::default(), hasher: self.id }
    }

    /// Another store's hash would put a record into a chain where its name does not lead.
    #[inline]
    pub fn check(&self, key: Key<'_>) -> Result<(), Error> {
        if key.hasher == self.id { Ok(()) } else { Err(Error::ForeignKey) }
    }
}
