//! The commands, one family a file. Each file has its commands' functions and their table entries.

mod acl;
mod arguments;
mod bitmap;
mod client;
mod cluster;
mod commandlog;
mod config;
mod connection;
mod counter;
mod database;
mod dump;
mod elements;
mod expiry;
mod geo;
mod hash;
mod hyperloglog;
mod info;
mod introspection;
mod key;
mod latency;
mod lcs;
mod list;
mod memory;
mod module;
mod persistence;
mod pubsub;
mod replication;
mod scan;
mod script;
mod server;
mod set;
mod sort;
mod sorted_set;
mod stream;
mod string;
mod transaction;

pub use client::describe_client;
pub use info::{REDIS_VERSION, SERVER_NAME};
pub use scan::Listing;

use crate::dispatch::Family;

pub const FAMILIES: &[Family] = &[
    Family { group: "string", commands: &[string::COMMANDS, counter::COMMANDS, lcs::COMMANDS, string::etag::COMMANDS] },
    Family {
        group: "generic",
        commands: &[key::COMMANDS, expiry::COMMANDS, scan::COMMANDS, sort::COMMANDS, dump::COMMANDS],
    },
    Family { group: "bitmap", commands: bitmap::COMMANDS },
    Family { group: "geo", commands: geo::COMMANDS },
    Family { group: "hash", commands: hash::COMMANDS },
    Family { group: "hyperloglog", commands: hyperloglog::COMMANDS },
    Family { group: "list", commands: list::COMMANDS },
    Family { group: "set", commands: set::COMMANDS },
    Family { group: "sorted-set", commands: sorted_set::COMMANDS },
    Family { group: "stream", commands: stream::COMMANDS },
    Family { group: "transactions", commands: &[transaction::COMMANDS] },
    Family { group: "pubsub", commands: &[pubsub::COMMANDS] },
    Family { group: "scripting", commands: script::COMMANDS },
    Family { group: "connection", commands: &[connection::COMMANDS, client::COMMANDS] },
    Family { group: "cluster", commands: &[cluster::COMMANDS] },
    Family {
        group: "server",
        commands: &[
            database::COMMANDS,
            introspection::COMMANDS,
            config::COMMANDS,
            info::COMMANDS,
            memory::COMMANDS,
            module::COMMANDS,
            persistence::COMMANDS,
            server::COMMANDS,
            acl::COMMANDS,
            commandlog::COMMANDS,
            latency::COMMANDS,
            replication::COMMANDS,
        ],
    },
];
