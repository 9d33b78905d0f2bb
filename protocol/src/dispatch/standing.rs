//! Turning commands away while the store is loading, or cannot keep writes.

use almandine_core::durable::{Standing, Status};

use super::{Call, CommandError, Flags};

impl Call<'_> {
    /// Whether a command with these flags may run.
    #[inline(always)]
    pub(super) fn check_standing(&self, standing: Standing, flags: Flags) -> Result<(), CommandError> {
        if standing == Standing::Open { Ok(()) } else { self.check_restricted(standing, flags) }
    }

    #[cold]
    fn check_restricted(&self, standing: Standing, flags: Flags) -> Result<(), CommandError> {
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
