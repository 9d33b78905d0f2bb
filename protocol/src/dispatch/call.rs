//! What a command is given.

use std::sync::Arc;

use almandine_core::{Key, Transaction};

use super::{Command, CommandError, Keyspace};
use crate::clients::Client;
use crate::resp::{Reply, parse_integer};
use crate::worker::Workplace;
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
    pub service: &'a Arc<Service>,
    pub limits: &'a Limits,
    /// Argument 1, if the pipeline has hashed it.
    pub(super) first_key: Option<&'a Key<'a>>,
}

/// What a call is for until it is given its command.
static NO_COMMAND: Command = Command::container("", &[]);

impl<'a> Call<'a> {
    #[inline]
    pub fn new(
        transaction: Transaction<'a>,
        place: &'a Workplace,
        limits: &'a Limits,
        client: &'a mut Client,
        reply: &'a mut Reply,
    ) -> Self {
        let (store, service) = (Keyspace { transaction, place }, &place.service);
        Self { command: &NO_COMMAND, args: &[], first_key: None, store, reply, client, service, limits }
    }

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
