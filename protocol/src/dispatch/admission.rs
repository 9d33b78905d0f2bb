//! Turning commands away while the store is loading, cannot keep writes, or is full.

use almandine_core::durable::{Standing, Status};

use super::{Call, Command, CommandError, Flags};
use crate::Service;

/// What a group's commands must get past.
#[derive(Clone, Copy)]
pub struct Restriction {
    standing: Standing,
    is_capped: bool,
}

impl Restriction {
    /// `None` if every command may run.
    #[inline]
    pub fn of(service: &Service) -> Option<Self> {
        let (standing, is_capped) = (service.durability.standing(), service.store.is_capped());
        (standing != Standing::Open || is_capped).then_some(Self { standing, is_capped })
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

    #[cold]
    fn lack_of_room(&self) -> CommandError {
        match self.store.spill_error() {
            Some(error) => CommandError::new(format!(
                "MISCONF The memory is full, and the storage tier takes nothing: {error}. Writes are refused until it does"
            )),
            None => CommandError::Fixed("OOM command not allowed when used memory > 'maxmemory'."),
        }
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
