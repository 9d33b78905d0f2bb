//! Turning commands away while the store is loading, cannot keep writes or is full, while a script has run too long, and from
//! a subscriber that speaks RESP2.

use almandine_core::durable::{Standing, Status};

use super::{Call, Command, CommandError, Flags};
use crate::resp::Version;

/// What a group's commands must get past.
#[derive(Clone, Copy)]
pub struct Restriction {
    standing: Standing,
    is_capped: bool,
    is_busy: bool,
}

impl Restriction {
    /// `None` if every command may run.
    #[inline]
    pub fn of(Call { service, client, store, .. }: &Call<'_>) -> Option<Self> {
        let (standing, is_capped) = (service.durability.standing(), service.store.is_capped());
        let is_busy = service.scripts.running.is_overdue() | store.place.is_shut_out.get();
        let is_restricted = (standing != Standing::Open) | is_capped | is_busy | !client.subscriptions.is_empty();
        is_restricted.then_some(Self { standing, is_capped, is_busy })
    }
}

impl Call<'_> {
    /// Whether a command may run. Keys may be evicted for it, so nothing may be locked.
    #[inline(always)]
    pub(super) fn admit(&mut self, restriction: Option<Restriction>, command: &Command) -> Result<(), CommandError> {
        restriction.map_or(Ok(()), |restriction| self.admit_restricted(restriction, command))
    }

    #[inline(never)]
    fn admit_restricted(&mut self, restriction: Restriction, command: &Command) -> Result<(), CommandError> {
        let flags = command.flags;
        if restriction.is_busy || !self.client.subscriptions.is_empty() {
            self.check_state(restriction.is_busy, command)?;
        }
        if restriction.standing != Standing::Open {
            self.check_standing(restriction.standing, flags)?;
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
        let restriction = Restriction::of(self).filter(|_| self.may_wait());
        self.admit(restriction.map(|restriction| Restriction { is_busy: false, ..restriction }), command)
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

    #[cold]
    pub(crate) fn check_standing(&self, standing: Standing, flags: Flags) -> Result<(), CommandError> {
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
