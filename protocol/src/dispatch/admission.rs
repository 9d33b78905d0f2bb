//! Turning commands away while the store is loading, cannot keep writes or is full, while a script has run too long, and from
//! a subscriber that speaks RESP2 or a client without the right. Keeping writes from a replica. Holding them up during
//! CLIENT PAUSE and FAILOVER.

use almandine_core::durable::{Standing, Status};

use super::{Call, Command, CommandError, Flags};
use crate::acl::Context;
use crate::clients::Traits;
use crate::resp::Version;

pub const STALE: CommandError =
    CommandError::Fixed("MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.");

/// What a group's commands must get past.
#[derive(Clone, Copy)]
pub struct Restriction {
    standing: Standing,
    is_capped: bool,
    is_busy: bool,
    is_paused: bool,
    is_replicated: bool,
    /// In a cluster, with whether the node's lease has run out.
    routing: Option<bool>,
    /// Whether that is all.
    only_routes: bool,
}

impl Restriction {
    /// `None` if every command may run.
    #[inline]
    pub fn of(Call { service, client, store, .. }: &Call<'_>) -> Option<Self> {
        // Before the pause: a failover holds writes up before it has the store follow.
        let is_replicated = service.store.is_following() | service.stance.is_special();
        let (standing, is_capped) = (service.durability.standing(), service.store.is_capped());
        let is_busy = service.scripts.running.is_overdue() | store.place.is_shut_out.get();
        let (is_paused, is_limited) =
            (service.pause.may_be_on(), !client.subscriptions.is_empty() | client.login.is_restricted());
        let is_restricted = (standing != Standing::Open) | is_capped | is_busy | is_paused | is_limited | is_replicated;
        let membership = service.membership.get().filter(|_| standing != Standing::Loading);
        let routing = membership.map(|membership| membership.has_lapsed(store.now()));
        ((is_restricted | routing.is_some()) && !client.traits.contains(Traits::REPEATS)).then_some(Self {
            routing,
            only_routes: !is_restricted,
            standing,
            is_capped,
            is_busy,
            is_paused,
            is_replicated,
        })
    }
}

impl Call<'_> {
    /// As `admit`, for the request that the client has just made.
    #[inline(always)]
    pub(super) fn admit_request(
        &mut self,
        restriction: Option<Restriction>,
        command: &Command,
    ) -> Result<(), CommandError> {
        restriction.map_or(Ok(()), |restriction| self.admit_restricted_request(restriction, command))
    }

    #[inline(never)]
    fn admit_restricted_request(&mut self, restriction: Restriction, command: &Command) -> Result<(), CommandError> {
        (self.permit_request(command))
            .and_then(|()| restriction.routing.map_or(Ok(()), |has_lapsed| self.route_request(command, has_lapsed)))
            .and_then(|()| if restriction.only_routes { Ok(()) } else { self.admit_restricted(restriction, command) })
            .map_err(|error| self.reject(Some(command), error))
    }

    #[inline]
    pub(super) fn permit_request(&self, command: &Command) -> Result<(), CommandError> {
        let context = if self.client.multi.is_open() { Context::Transaction } else { Context::Client };
        if self.client.login.is_restricted() { self.permit(command, self.args, context) } else { Ok(()) }
    }

    /// Counts a request that is turned away before it runs. A client that has yet to log in learns nothing else of it.
    #[cold]
    pub(super) fn reject(&self, command: Option<&Command>, error: CommandError) -> CommandError {
        if let Some(command) = command.filter(|_| error != CommandError::Busy) {
            let subcommand = self.args.get(1).and_then(|name| command.subcommand(name));
            self.store.place.tallies.of(subcommand.unwrap_or(command)).count_rejected();
        }
        let is_open_to_all = command.is_some_and(|command| command.flags.contains(Flags::NO_AUTH));
        if self.client.login.is_guest() && !is_open_to_all { CommandError::NO_AUTH } else { error }
    }

    /// Whether a command may run. Keys may be evicted for it, so nothing may be locked.
    #[inline(always)]
    pub(super) fn admit(&mut self, restriction: Option<Restriction>, command: &Command) -> Result<(), CommandError> {
        restriction.map_or(Ok(()), |restriction| self.admit_restricted(restriction, command))
    }

    #[inline]
    fn admit_restricted(&mut self, restriction: Restriction, command: &Command) -> Result<(), CommandError> {
        let flags = command.flags;
        if restriction.is_busy || !self.client.subscriptions.is_empty() {
            self.check_state(restriction.is_busy, command)?;
        }
        if restriction.standing != Standing::Open {
            self.check_standing(restriction.standing, flags)?;
        }
        if restriction.is_paused && self.service.pause.holds_up(command) {
            self.client.is_paused = self.aside.is_none_or(|aside| !aside.has_stopped());
            return Err(CommandError::Busy);
        }
        if restriction.is_replicated {
            self.check_role(flags)?;
        }
        let is_full = restriction.is_capped
            && match flags.contains(Flags::DENYOOM) {
                true => !self.store.find_room()?,
                // Any change to a key from the disk keeps it in memory.
                false => flags.contains(Flags::WRITE) && self.store.is_stuck() && !command.only_removes(),
            };
        if is_full { Err(self.lack_of_room()) } else { Ok(()) }
    }

    /// As `admit`, for one step of a procedure.
    pub(crate) fn admit_step(&mut self, command: &Command) -> Result<(), CommandError> {
        // EXEC has admitted the procedure, and knows nothing of its steps.
        if !self.may_wait() {
            let is_own_write = command.flags.contains(Flags::WRITE) && !self.client.traits.contains(Traits::REPEATS);
            return if is_own_write && !self.store.has_written() { self.check_role_for_writes() } else { Ok(()) };
        }
        let restriction = Restriction::of(self);
        let admitted =
            self.admit(restriction.map(|restriction| Restriction { is_busy: false, ..restriction }), command);
        // Its lane sits out a pause, and not its session.
        self.client.is_paused = false;
        admitted
    }

    #[cold]
    fn check_state(&self, is_busy: bool, command: &Command) -> Result<(), CommandError> {
        let suits_subscribers =
            command.name.ends_with("subscribe") || ["ping", "quit", "reset"].contains(&command.name);
        if self.is_in_subscriber_mode() && !suits_subscribers {
            return Err(CommandError::new(format!(
                "ERR Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context",
                command.name
            )));
        }
        let is_allowed = command.flags.contains(Flags::ALLOW_BUSY)
            && (command.keys.is_empty() || !self.store.place.is_shut_out.get());
        if is_busy && !is_allowed { Err(self.service.scripts.running.busy_error()) } else { Ok(()) }
    }

    pub(crate) fn is_in_subscriber_mode(&self) -> bool {
        !self.client.subscriptions.is_empty() && self.reply.version == Version::Resp2
    }

    #[cold]
    pub(crate) fn lack_of_room(&self) -> CommandError {
        match self.store.spill_error() {
            Some(error) => CommandError::new(format!(
                "MISCONF The memory is full, and the storage tier takes nothing: {error}. Writes are refused until it does"
            )),
            None => CommandError::Fixed("OOM command not allowed when used memory > 'maxmemory'."),
        }
    }

    #[inline]
    fn check_role(&self, flags: Flags) -> Result<(), CommandError> {
        let traits = self.client.traits;
        let is_sent_on =
            flags.contains(Flags::WRITE) || (flags.contains(Flags::READONLY) && !traits.contains(Traits::READS_HERE));
        if traits.contains(Traits::FOLLOWS_REDIRECTS)
            && !self.service.is_clustered()
            && is_sent_on
            && let Some(primary) = self.service.posture().primary
        {
            return Err(CommandError::new(format!("REDIRECT {primary}")));
        }
        if flags.contains(Flags::WRITE) {
            self.check_role_for_writes()?;
        }
        if self.limits.is_stale && !flags.contains(Flags::STALE) { Err(STALE) } else { Ok(()) }
    }

    fn check_role_for_writes(&self) -> Result<(), CommandError> {
        match () {
            () if self.service.store.is_following() => {
                Err(CommandError::Fixed("READONLY You can't write against a read only replica."))
            }
            () if self.limits.lacks_replicas => {
                Err(CommandError::Fixed("NOREPLICAS Not enough good replicas to write."))
            }
            () => Ok(()),
        }
    }

    /// For a write that no entry of the table has announced: the first of a script, or of a request that has waited.
    #[inline]
    pub(crate) fn check_writable(&self) -> Result<(), CommandError> {
        let standing = self.service.durability.standing();
        if self.client.traits.contains(Traits::REPEATS) {
            return Ok(());
        }
        if standing != Standing::Open {
            self.check_standing(standing, Flags::WRITE)?;
        }
        self.check_role_for_writes()
    }

    #[cold]
    fn check_standing(&self, standing: Standing, flags: Flags) -> Result<(), CommandError> {
        match standing {
            Standing::Loading if !flags.contains(Flags::LOADING) => {
                Err(CommandError::Fixed("LOADING Almandine is loading the dataset in memory"))
            }
            Standing::ReadOnly if flags.contains(Flags::WRITE) => match self.service.durability.status() {
                Status { log_error: Some(error), .. } => Err(CommandError::new(format!(
                    "MISCONF Errors writing to the AOF file: {error}. Writes are refused until it can be written"
                ))),
                Status { save_error: Some(error), .. } => Err(CommandError::new(format!(
                    "MISCONF The last checkpoint has failed: {error}. Writes are refused until one succeeds \
                     (see stop-writes-on-bgsave-error)"
                ))),
                _ => Ok(()),
            },
            _ => Ok(()),
        }
    }
}
