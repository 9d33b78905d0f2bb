//! Commands that a script or an extension runs, as a part of its own transaction.

use std::mem;

use almandine_core::{Access, KeyHash};
use smallvec::SmallVec;

use super::{Call, Command, CommandError, Flags, Keyspace, Locking, Patience, Reach, report, resolve};
use crate::acl::Context;
use crate::resp::{Reply, Value, Version};

/// Such a command, with what it needs locked.
pub struct Nested<'r> {
    pub command: &'static Command,
    pub args: &'r [&'r [u8]],
    pub keys: SmallVec<[(KeyHash, Access); 4]>,
    pub reach: Reach,
    origin: Context,
}

impl Call<'_> {
    /// Runs any command that a script could, on keys that this one has locked, and returns its reply. An error reply is the `Err`.
    pub fn command(&mut self, args: &[&[u8]]) -> Result<Value, CommandError> {
        let nested = self.nested_by_name(args)?;
        self.extend_patiently(&nested.keys, nested.reach);
        self.run_for_value(&nested)
    }

    pub(crate) fn nested_by_name<'r>(&mut self, args: &'r [&'r [u8]]) -> Result<Nested<'r>, CommandError> {
        let name = args.first().ok_or(CommandError::Fixed("ERR a command needs a name"))?;
        self.nested(resolve(self.service.table.find(name), args)?, args, Context::Extension)
    }

    #[inline]
    pub(crate) fn nested<'r>(
        &mut self,
        command: &'static Command,
        args: &'r [&'r [u8]],
        origin: Context,
    ) -> Result<Nested<'r>, CommandError> {
        if command.flags.intersects(Flags::NOSCRIPT | Flags::NO_MULTI)
            || command.is_immediate
            || command.locking == Locking::Own
        {
            return Err(CommandError::Fixed("ERR This Valkey command is not allowed from script"));
        }
        self.permit_again(command, args, origin).map_err(|error| self.reject(Some(command), error))?;
        let mut keys = SmallVec::new();
        command.find_keys(args, |at, flags| {
            keys.push((self.store.key(self.client.database, args[at]).hash(), flags.access()))
        });
        Ok(Nested {
            command,
            args,
            keys,
            origin,
            reach: if command.needs_everything(args) { Reach::Everything } else { Reach::Keys },
        })
    }

    /// Its keys must be locked. It cannot wait, and a read from disk has the thread wait.
    #[inline]
    pub(crate) fn run_nested(&mut self, nested: &Nested<'_>, reply: &mut Reply) {
        let Self { store: Keyspace { transaction, place }, client, limits, aside, is_attended, is_watched, .. } = self;
        let (patience, last_command) = (mem::replace(&mut client.patience, Patience::None), client.last_command);
        let was_urgent = transaction.set_urgent(true);
        transaction.lend(|transaction| {
            let mut call = Call::new(transaction, place, limits, client, reply).in_lane(*aside);
            (call.command, call.args, call.is_attended) =
                (nested.command, nested.args, call.is_attended | *is_attended);
            (call.origin, call.is_watched) = (nested.origin, *is_watched);
            match if nested.keys.len() > 1 { call.refuse_damaged() } else { Ok(()) } {
                Ok(()) => call.run_once(),
                Err(error) => report(call.reply, place, &error),
            }
        });
        transaction.set_urgent(was_urgent);
        (client.patience, client.last_command) = (patience, last_command);
    }

    pub(crate) fn run_for_value(&mut self, nested: &Nested<'_>) -> Result<Value, CommandError> {
        let (mut reply, mut bytes) = (Reply::default(), Vec::new());
        reply.follow(self.reply);
        reply.version = Version::Resp3;
        self.run_nested(nested, &mut reply);
        reply.move_to(&mut bytes);
        match Value::read(&mut &bytes[..]) {
            Some(Value::Error(message)) => Err(CommandError::new(message)),
            value => value.ok_or(CommandError::Fixed("ERR the reply is larger than client-output-buffer-limit")),
        }
    }
}
