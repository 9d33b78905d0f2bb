//! What a command is given.

use std::sync::Arc;

use almandine_core::{Key, Transaction};

use super::routing::Transit;
use super::{Command, CommandError, Events, Keyspace};
use crate::acl::Context;
use crate::clients::Client;
use crate::lane::Aside;
use crate::resp::{Reply, Version, parse_integer};
use crate::worker::Workplace;
use crate::{Limits, Service};

/// One run of a command. Its arity has been checked and its keys are locked.
///
/// It writes one reply, or returns an error. The parts are fields, so that a record borrowed from `store` can be written to `reply`.
pub struct Call<'a> {
    pub(crate) command: &'static Command,
    /// The command's name is argument 0.
    pub args: &'a [&'a [u8]],
    /// The keys.
    pub store: Keyspace<'a>,
    /// Takes the command's one reply.
    pub reply: &'a mut Reply,
    pub(crate) client: &'a mut Client,
    pub(crate) service: &'a Arc<Service>,
    pub(crate) limits: &'a Limits,
    /// Argument 1, if the pipeline has hashed it.
    pub(super) first_key: Option<&'a Key<'a>>,
    pub(crate) aside: Option<&'a Aside<'a>>,
    /// Whether anyone may have to hear of what commands do.
    pub(crate) is_attended: bool,
    pub(crate) events: Option<Events>,
    /// Whether each command is to be timed, and shown to the monitors.
    pub(super) is_watched: bool,
    pub(super) origin: Context,
    pub(super) transit: Option<Box<Transit>>,
}

/// What a call is for until it is given its command.
static NO_COMMAND: Command = Command::container("", &[]);

impl<'a> Call<'a> {
    #[inline]
    pub(crate) fn new(
        transaction: Transaction<'a>,
        place: &'a Workplace,
        limits: &'a Limits,
        client: &'a mut Client,
        reply: &'a mut Reply,
    ) -> Self {
        let (store, service) = (Keyspace { transaction, place }, &place.service);
        let (aside, is_attended, events) = (None, service.hub.is_attentive(), None);
        Self {
            command: &NO_COMMAND,
            args: &[],
            first_key: None,
            aside,
            is_attended,
            events,
            is_watched: service.recorder.looks_at_all(0),
            origin: Context::Client,
            transit: None,
            store,
            reply,
            client,
            service,
            limits,
        }
    }

    /// Says about how many bytes the requests have that are going to run.
    #[inline]
    pub(crate) fn for_bytes(mut self, request_bytes: usize) -> Self {
        self.is_watched = self.service.recorder.looks_at_all(request_bytes);
        self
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

    /// What the command's entry was given by [`Command::context`], if that is of this type.
    pub fn context<T: 'static>(&self) -> Option<&'static T> {
        self.command.context?.downcast_ref()
    }

    /// Puts the messages that wait in the client's inbox before the reply, unless that is a part of a longer one.
    pub(crate) fn collect_mail(&mut self) {
        if self.may_wait() && self.client.reply_mode == crate::clients::ReplyMode::On {
            self.reply.append(&mut self.client.handle.inbox().messages);
        }
    }

    /// After a reply: puts what the command has sent to its own client before the next one.
    pub(crate) fn collect_own_mail(&mut self) {
        if self.client.tracker.is_some() || !self.client.subscriptions.is_empty() {
            self.collect_mail();
        }
    }

    pub(crate) fn set_version(&mut self, version: Version) {
        self.client.handle.inbox().messages.version = version;
        self.collect_mail();
        self.reply.version = version;
    }

    /// The argument at `position`, as an integer.
    #[inline]
    pub fn integer(&self, position: usize) -> Result<i64, CommandError> {
        parse_integer(self.args[position]).ok_or(CommandError::NOT_AN_INTEGER)
    }
}
