//! A module, which bundles one extension of each kind.

#[path = "object_type.rs"]
mod object_type;
#[path = "procedure.rs"]
mod procedure;
#[path = "string_command.rs"]
mod string_command;
#[path = "transaction.rs"]
mod transaction;

use almandine::extension::Module;

pub fn shop() -> Module {
    Module::new("shop", 1)
        .with(string_command::COMMAND)
        .with(object_type::ADD)
        .with(object_type::COUNT)
        .with(procedure::COMMAND)
        .with(transaction::COMMAND)
}
