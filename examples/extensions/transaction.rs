//! A stored procedure with a transaction: `PAY account payee amount`. The key `payee` holds the name of the account that is paid.

use almandine::extension::{Call, Command, CommandError, Flags, Outcome, Plan, Procedure, Transactional};
use almandine::store::Access;

pub const COMMAND: Command = Command::transaction::<Payment>("pay", 4)
    .summary("Moves an amount from an account to a payee's, and returns what is left.")
    .flags(&[Flags::WRITE, Flags::DENYOOM]);

struct Payment {
    to: Vec<u8>,
}

impl Transactional for Payment {
    fn prepare(plan: &mut Plan<'_, '_>) -> Result<Self, CommandError> {
        let to = plan.command(&[b"GET", plan.args[2]])?;
        let to = to.as_bytes().ok_or_else(|| CommandError::new("ERR there is no such payee"))?.to_vec();
        plan.lock(plan.args[1], Access::Write);
        plan.lock(&to, Access::Write);
        Ok(Self { to })
    }

    fn main(&mut self, call: &mut Call<'_>) -> Outcome {
        let (from, amount) = (call.args[1], call.args[3]);
        if !(1..=call.command(&[b"GET", from])?.as_integer().unwrap_or(0)).contains(&call.integer(3)?) {
            return Err(CommandError::new("ERR the account cannot pay that"));
        }
        // Nothing is rolled back, so what may fail comes first.
        call.command(&[b"INCRBY", &self.to, amount])?;
        let left = call.command(&[b"DECRBY", from, amount])?;
        call.reply.forward(&left);
        Ok(())
    }

    fn finalize(self, procedure: &mut Procedure<'_>) -> Outcome {
        procedure.command(&[b"PUBLISH", b"paid", &self.to]).map(drop)
    }
}
