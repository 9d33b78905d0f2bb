//! Holding a request to its client's rights, and recording a refusal.

use almandine_core::Access;

use super::{Call, Command, CommandError, Flags, Outcome};
use crate::Permission;
use crate::acl::{Context, Denial};
use crate::commands::describe_client;
use crate::service::Statistic;

impl Call<'_> {
    #[inline]
    pub(crate) fn permit(&self, command: &Command, args: &[&[u8]], context: Context) -> Outcome {
        if self.client.login.is_guest() && !command.flags.contains(Flags::NO_AUTH) {
            return Err(CommandError::NO_AUTH);
        }
        self.client.login.check(command, args).map_err(|denial| self.deny(denial, command, args, context))
    }

    /// For a request that has been allowed before, whatever has become of its user since.
    #[inline]
    pub(crate) fn permit_again(&mut self, command: &Command, args: &[&[u8]], context: Context) -> Outcome {
        self.client.login.refresh(&self.service.acl);
        if self.client.login.is_restricted() { self.permit(command, args, context) } else { Ok(()) }
    }

    /// For the keys that the running procedure has chosen. One selector must allow it and all of them.
    pub(crate) fn permit_keys(&self, keys: &[(Vec<u8>, Access)]) -> Outcome {
        let allows_first = |count: usize| {
            self.client.login.has_selector(|selector| {
                selector.check(self.command, self.args).is_ok()
                    && keys[..count].iter().all(|(key, access)| selector.allows_key(key, *access == Access::Write))
            })
        };
        if keys.is_empty() || allows_first(keys.len()) {
            return Ok(());
        }
        let refused = Vec::from_iter(1..=keys.len()).partition_point(|&count| allows_first(count));
        Err(self.deny(Denial::Key(0), self.command, &[&keys[refused].0], Context::Extension))
    }

    /// Whether the running request may also read keys that it does not name.
    pub(crate) fn may_read_any_key(&self) -> bool {
        let Self { command, args, client, .. } = self;
        client.login.has_selector(|selector| selector.reads_any_key() && selector.check(command, args).is_ok())
    }

    /// For a command that has an `enable-*-command` setting.
    pub(crate) fn check_enabled(&self, permission: Permission, name: &str) -> Outcome {
        if self.has(permission) {
            return Ok(());
        }
        Err(CommandError::new(format!(
            "ERR {name} command not allowed. If the enable-{}-command option is set to \"local\", you can run it from a local \
             connection, otherwise you need to set this option in the configuration file, and then restart the server.",
            name.to_lowercase()
        )))
    }

    pub(crate) fn has(&self, permission: Permission) -> bool {
        permission == Permission::Yes || (permission == Permission::Local && self.client.handle.endpoints.is_local())
    }

    #[cold]
    fn deny(&self, denial: Denial, command: &Command, args: &[&[u8]], context: Context) -> CommandError {
        let user = self.client.login.name();
        let (reason, statistic, object) = match denial {
            Denial::Command => ("command", Statistic::DeniedCommands, command.name.as_bytes()),
            Denial::Key(at) => ("key", Statistic::DeniedKeys, args[at]),
            Denial::Channel(at) => ("channel", Statistic::DeniedChannels, args[at]),
        };
        self.record_denial(reason, statistic, context, object, user);
        let code = if context == Context::Script { "ERR ACL failure in script:" } else { "NOPERM" };
        match denial {
            _ if context == Context::Transaction && !self.may_wait() => CommandError::new(format!(
                "NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC call. This \
                 command is no longer allowed for the following reason: no permission to {}",
                match denial {
                    Denial::Command => "execute the command or subcommand",
                    Denial::Key(_) => "touch the specified keys",
                    Denial::Channel(_) => "access one of the channels used as arguments",
                }
            )),
            Denial::Command => {
                let rest = format!(" has no permissions to run the '{}' command", command.name);
                CommandError::quoting(&format!("{code} User "), user, &rest)
            }
            _ => CommandError::new(format!("{code} No permissions to access a {reason}")),
        }
    }

    pub(crate) fn record_denial(
        &self,
        reason: &'static str,
        statistic: Statistic,
        context: Context,
        object: &[u8],
        user: &[u8],
    ) {
        self.store.place.counts.add(statistic, 1);
        self.service.acl.denials.add(reason, context, [object, user, describe_client(self).trim_ascii_end()]);
    }
}
