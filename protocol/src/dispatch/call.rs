//! What a command is given.

use almandine_core::Key;

use super::{Command, CommandError, Keyspace};
use crate::clients::Client;
use crate::resp::{Reply, parse_integer};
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
