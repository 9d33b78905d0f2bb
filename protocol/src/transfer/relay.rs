//! Running the commands that a Redis or Valkey primary sends to its replicas.

use std::sync::Arc;

use almandine_core::{Busy, Database, MAX_LENGTH};

use super::import::{may_be_logged, shown};
use super::stage::Stage;
use crate::Service;
use crate::rdb::quoted;
use crate::resp::{Parsed, Parser, Partial};

/// What has become of the first command of some input.
pub enum Relayed {
    /// It has run, and had so many bytes.
    Ran(usize),
    /// It asks how far the replica has come, and had so many bytes.
    Asks(usize),
    /// It is not all there.
    Incomplete,
    /// It cannot run just now.
    Busy,
    /// The storage tier makes no room for it.
    Full,
}

/// Stands for the primary, as a client of the replica.
pub struct Relay {
    stage: Stage,
    parser: Parser<()>,
    partial: Partial,
}

impl Relay {
    /// The first command is for `database`.
    pub fn new(service: Arc<Service>, database: Database) -> Self {
        let mut stage = Stage::on(service);
        stage.select(database);
        Self { stage, parser: Parser::new(), partial: Partial::default() }
    }

    /// Whether commands have been queued that have yet to take effect.
    pub fn is_in_transaction(&mut self) -> bool {
        self.stage.client().multi.is_open()
    }

    /// Drops those, and a command that was cut short, since they are going to come again.
    pub fn rewind(&mut self) {
        self.partial = Partial::default();
        self.stage.client().multi.close();
    }

    /// After an error the data is no longer the primary's.
    pub fn run(&mut self, input: &[u8]) -> Result<Relayed, String> {
        if input.is_empty() || !self.partial.is_worth_parsing(input, MAX_LENGTH) {
            return Ok(Relayed::Incomplete);
        }
        self.partial = Partial::default();
        let mut args = Vec::new();
        let len = match self.parser.parse(input, MAX_LENGTH, &mut args, |_| ()) {
            Parsed::Request { len, .. } => len,
            Parsed::Blank { len } => return Ok(Relayed::Ran(len)),
            Parsed::Incomplete(partial) => {
                self.partial = partial;
                return Ok(Relayed::Incomplete);
            }
            Parsed::Quoted { .. } | Parsed::Invalid(_) => {
                return Err("the stream has something that is no command".into());
            }
        };
        if args[0].eq_ignore_ascii_case(b"restore-asking") {
            args[0] = b"restore";
        }
        let failed = |cause: &str| format!("the command {} {cause}", quoted(args[0]));
        // The error for an unknown command would quote the data.
        let command = self.stage.resolve(&args).map_err(|_| failed("is not known here in that form"))?;
        if command.name == "replconf" {
            return Ok(Relayed::Asks(len));
        }
        if !may_be_logged(command) && !["multi", "exec", "publish", "spublish"].contains(&command.name) {
            return Err(failed("has no place here"));
        }
        match self.stage.find_room() {
            Ok(true) => {}
            Ok(false) => return Ok(Relayed::Full),
            Err(Busy) => return Ok(Relayed::Busy),
        }
        match self.stage.try_to_run(&args) {
            Err(Busy) => Ok(Relayed::Busy),
            Ok(outcome) => {
                outcome.map(|()| Relayed::Ran(len)).map_err(|error| failed(&format!("fails: {}", shown(&error))))
            }
        }
    }
}
