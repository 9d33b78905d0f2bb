//! What a command is given.

use std::ops::{Deref, DerefMut};

use almandine_core::{Error, Key, Kind, Record, Transaction};

use super::{Command, CommandError};
use crate::clients::Client;
use crate::resp::{Reply, parse_integer};
use crate::service::Counts;
use crate::{Limits, Service};

/// One run of a command. Its arity has been checked and its keys are locked.
///
/// The parts are fields, so that a record borrowed from `store` can be written to `reply`.
pub struct Call<'a> {
    pub command: &'static Command,
    /// The command's name is argument 0.
    pub args: &'a [&'a [u8]],
    pub store: Keyspace<'a>,
    pub reply: &'a mut Reply,
    pub client: &'a mut Client,
    pub service: &'a Service,
    pub limits: &'a Limits,
    /// Argument 1, if the pipeline has hashed it.
    pub(super) first_key: Option<&'a Key<'a>>,
}

impl<'a> Call<'a> {
    /// The argument at `position`, as a key in the client's database.
    #[inline(always)]
    pub fn key(&self, position: usize) -> Key<'a> {
        match self.first_key {
            Some(key) if position == 1 => key.in_database(self.client.database),
            _ => self.hash_key(position),
        }
    }

    #[inline(never)]
    fn hash_key(&self, position: usize) -> Key<'a> {
        self.store.key(self.client.database, self.args[position])
    }

    /// The argument at `position`, as an integer.
    #[inline]
    pub fn integer(&self, position: usize) -> Result<i64, CommandError> {
        parse_integer(self.args[position]).ok_or(CommandError::NOT_AN_INTEGER)
    }
}

/// The command's transaction, with reads counted as hits and misses.
pub struct Keyspace<'a> {
    pub(super) transaction: Transaction<'a>,
    pub(super) counts: &'a Counts,
}

impl Keyspace<'_> {
    /// The key's record, of any type. It counts as a use of the key, and as a hit or a miss.
    #[inline(always)]
    pub fn read(&self, key: Key<'_>) -> Result<Option<Record<'_>>, Error> {
        self.transaction.read(key).inspect(|record| self.counts.looked_up(record.is_some()))
    }

    /// As `read`, but it leaves the key's idle time alone.
    #[inline]
    pub fn inspect(&self, key: Key<'_>) -> Result<Option<Record<'_>>, Error> {
        self.transaction.peek(key).inspect(|record| self.counts.looked_up(record.is_some()))
    }

    /// As `read`, for a key that must be a string if it exists.
    #[inline(always)]
    pub fn read_string(&self, key: Key<'_>) -> Result<Option<Record<'_>>, CommandError> {
        of_kind(Kind::STRING, self.read(key)?)
    }
}

/// Passes on an absent record, or one of this kind.
#[inline]
pub fn of_kind(kind: Kind, record: Option<Record<'_>>) -> Result<Option<Record<'_>>, CommandError> {
    if record.is_some_and(|record| record.kind() != kind) { Err(CommandError::WRONG_TYPE) } else { Ok(record) }
}

impl<'a> Deref for Keyspace<'a> {
    type Target = Transaction<'a>;

    #[inline]
    fn deref(&self) -> &Transaction<'a> {
        &self.transaction
    }
}

impl DerefMut for Keyspace<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.transaction
    }
}
