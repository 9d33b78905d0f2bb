//! Extensions: commands, types and procedures from outside this crate. They are entries like those of the built-in commands, behind
//! a guard against their faults.

mod object;
mod procedure;

use std::panic::{self, AssertUnwindSafe};

pub use procedure::{Plan, Procedure, Steps, Transactional, run_procedure, start_procedure};

use crate::dispatch::{Call, Command, CommandError, Outcome};
use crate::resp::{Mark, Reply};

/// Commands and procedures that are loaded together, under one name.
#[derive(Debug, Clone)]
pub struct Module {
    pub(crate) name: &'static str,
    pub(crate) version: u32,
    pub(crate) commands: Vec<Command>,
    /// The library's path and its arguments, if it has come from one.
    pub(crate) origin: Option<(Vec<u8>, Vec<Vec<u8>>)>,
}

impl Module {
    /// A module with no command yet. MODULE LIST shows its name and its version.
    pub fn new(name: &'static str, version: u32) -> Self {
        Self { name, version, commands: Vec::new(), origin: None }
    }

    /// Adds a command or a procedure.
    ///
    /// If it panics, or ends with no reply, its client gets an error and its keys are unlocked. What it has written stays.
    #[must_use]
    pub fn with(mut self, command: Command) -> Self {
        let module = Some((self.name, command.run));
        self.commands.push(Command { run: run_guarded, module, is_in_valkey: false, ..command });
        self
    }

    #[doc(hidden)]
    pub fn from_library(self, path: &[u8], arguments: &[&[u8]]) -> Self {
        Self { origin: Some((path.into(), arguments.iter().map(|argument| argument.to_vec()).collect())), ..self }
    }
}

fn run_guarded(call: &mut Call<'_>) -> Outcome {
    let (command, mark, patience) = (call.command, call.reply.mark(), call.client.patience);
    let (_, run) = command.module.expect("only a module's commands are guarded");
    if command.procedure.is_some() {
        return run(call);
    }
    let outcome = panic::catch_unwind(AssertUnwindSafe(|| run(call)));
    call.client.patience = patience;
    judge(command, outcome, call.reply, mark)
}

/// What comes of an extension's run, which began at `mark`. After an error nothing is left of its reply.
fn judge(command: &Command, outcome: std::thread::Result<Outcome>, reply: &mut Reply, mark: Mark) -> Outcome {
    let name = command.name;
    let outcome = match outcome {
        Ok(Ok(())) if reply.has_overflowed() || reply.has_one_since(mark) => return Ok(()),
        Ok(Ok(())) => {
            Err(CommandError::new(format!("ERR the extension's command '{name}' has not given one whole reply")))
        }
        Ok(Err(error)) => Err(error),
        Err(_) => {
            tracing::error!("the extension's command {name} has panicked");
            Err(CommandError::new(format!("ERR the extension's command '{name}' has panicked")))
        }
    };
    reply.rewind(mark);
    outcome
}
