//! The commands, one family a file. Each file has its commands' functions and their table entries.

mod client;
mod config;
mod connection;
mod counter;
mod database;
mod expiry;
mod info;
mod introspection;
mod key;
mod lcs;
mod scan;
mod server;
mod string;

use crate::dispatch::Family;

pub const FAMILIES: &[Family] = &[
    Family { group: "string", commands: string::COMMANDS },
    Family { group: "string", commands: counter::COMMANDS },
    Family { group: "string", commands: lcs::COMMANDS },
    Family { group: "generic", commands: key::COMMANDS },
    Family { group: "generic", commands: expiry::COMMANDS },
    Family { group: "generic", commands: scan::COMMANDS },
    Family { group: "server", commands: database::COMMANDS },
    Family { group: "connection", commands: connection::COMMANDS },
    Family { group: "connection", commands: client::COMMANDS },
    Family { group: "server", commands: introspection::COMMANDS },
    Family { group: "server", commands: config::COMMANDS },
    Family { group: "server", commands: info::COMMANDS },
    Family { group: "server", commands: server::COMMANDS },
];
