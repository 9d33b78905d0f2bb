//! CLIENT: naming this connection, and looking at or closing any.

mod control;
mod filter;
mod tracking;
mod view;

use filter::Filters;
use view::{View, shown};

use super::introspection::help;
use crate::clients::{Handle, ReplyMode, Traits};
use crate::dispatch::{Answer, Call, Categories, Command, CommandError, Flags, ON_ALL_NODES, Outcome};

pub const COMMANDS: &[Command] =
    &[Command::container("client", SUBCOMMANDS).summary("Names, lists and closes connections.")];

const SUBCOMMANDS: &[Command] = &[
    subcommand("client|id", 2, id)
        .summary("Returns this connection's number, which no other will have.")
        .flags(&[Flags::NOSCRIPT, Flags::ALLOW_BUSY]),
    subcommand("client|getname", 2, getname)
        .summary("Returns this connection's name, if it has one.")
        .flags(&[Flags::NOSCRIPT, Flags::ALLOW_BUSY]),
    subcommand("client|setname", 3, setname)
        .summary("Names this connection. The empty name is no name.")
        .flags(&[Flags::NOSCRIPT, Flags::ALLOW_BUSY])
        .tips(ON_ALL_NODES),
    subcommand("client|setinfo", 4, setinfo)
        .summary("Records the LIB-NAME or LIB-VER of the library behind this connection.")
        .flags(&[Flags::NOSCRIPT, Flags::ALLOW_BUSY])
        .tips(ON_ALL_NODES),
    subcommand("client|info", 2, info)
        .summary("Describes this connection in one line.")
        .flags(&[Flags::NOSCRIPT])
        .tips(&["nondeterministic_output"]),
    subcommand("client|list", -2, list)
        .summary("Describes each connection that passes the given filters, one a line.")
        .flags(&[Flags::ADMIN, Flags::NOSCRIPT])
        .tips(&["nondeterministic_output"]),
    subcommand("client|kill", -3, kill)
        .summary("Closes the connection from an address, or all that pass the given filters.")
        .flags(&[Flags::ADMIN, Flags::NOSCRIPT]),
    subcommand("client|unblock", -3, unblock)
        .summary("Ends a connection's blocking command, as by its TIMEOUT or with an ERROR.")
        .flags(&[Flags::ADMIN, Flags::NOSCRIPT]),
    subcommand("client|reply", 3, reply)
        .summary("Turns this connection's replies ON or OFF, or has it SKIP the next.")
        .flags(&[Flags::NOSCRIPT, Flags::NO_MULTI, Flags::ALLOW_BUSY]),
    subcommand("client|tracking", -3, tracking::tracking)
        .summary("Turns ON or OFF the messages that say when keys change which this connection may have cached.")
        .flags(&[Flags::NOSCRIPT]),
    subcommand("client|caching", 3, tracking::caching)
        .summary("Has the next command's keys tracked or not, with OPTIN or OPTOUT.")
        .flags(&[Flags::NOSCRIPT, Flags::ALLOW_BUSY]),
    subcommand("client|getredir", 2, tracking::getredir)
        .summary("Tells which connection gets this one's invalidations.")
        .flags(&[Flags::NOSCRIPT, Flags::ALLOW_BUSY]),
    subcommand("client|trackinginfo", 2, tracking::trackinginfo)
        .summary("Describes this connection's tracking.")
        .flags(&[Flags::NOSCRIPT]),
    subcommand("client|pause", -3, control::pause)
        .summary("Has ALL commands, or those that WRITE, wait for so many milliseconds.")
        .flags(&[Flags::ADMIN, Flags::NOSCRIPT])
        .locks_everything(),
    subcommand("client|unpause", 2, control::unpause).summary("Ends a pause.").flags(&[Flags::ADMIN, Flags::NOSCRIPT]),
    subcommand("client|no-evict", 3, |call| control::switch(call, Traits::NO_EVICT))
        .summary("With ON, this connection is not closed to stay under maxmemory.")
        .flags(&[Flags::ADMIN, Flags::NOSCRIPT, Flags::ALLOW_BUSY]),
    subcommand("client|no-touch", 3, |call| control::switch(call, Traits::NO_TOUCH))
        .summary("With ON, this connection's reads do not count as uses of their keys, but for TOUCH.")
        .flags(&[Flags::NOSCRIPT, Flags::ALLOW_BUSY]),
    subcommand("client|capa", -3, control::capa)
        .summary("Records what this connection's library can do, for CLIENT LIST.")
        .flags(&[Flags::NOSCRIPT, Flags::ALLOW_BUSY]),
    subcommand("client|help", 2, help).summary("Lists these subcommands."),
];

const fn subcommand(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    Command::new(name, arity, run).flags(&[Flags::LOADING, Flags::STALE]).categories(&[Categories::CONNECTION])
}

fn id(call: &mut Call<'_>) -> Outcome {
    call.reply.integer(call.client.handle.id as i64);
    Ok(())
}

fn getname(call: &mut Call<'_>) -> Outcome {
    match &*call.client.handle.profile().name {
        [] => call.reply.null(),
        name => call.reply.bulk(name),
    }
    Ok(())
}

/// Whether the text can stand in CLIENT LIST without ending its field or its line.
fn is_one_word(text: &[u8]) -> bool {
    shown(text).iter().all(u8::is_ascii_graphic)
}

/// Passes on a text that is fit to be a client's name.
pub(super) fn checked_name(name: &[u8]) -> Result<&[u8], CommandError> {
    const UNFIT: CommandError =
        CommandError::Fixed("ERR Client names cannot contain spaces, newlines or special characters.");
    if is_one_word(name) { Ok(name) } else { Err(UNFIT) }
}

fn setname(call: &mut Call<'_>) -> Outcome {
    call.client.handle.profile().name = checked_name(call.args[2])?.into();
    call.reply.ok();
    Ok(())
}

fn setinfo(call: &mut Call<'_>) -> Outcome {
    let (attribute, value) = (call.args[2], call.args[3]);
    let mut profile = call.client.handle.profile();
    let field = if attribute.eq_ignore_ascii_case(b"lib-name") {
        &mut profile.library_name
    } else if attribute.eq_ignore_ascii_case(b"lib-ver") {
        &mut profile.library_version
    } else {
        return Err(CommandError::quoting("ERR Unrecognized option '", attribute, "'"));
    };
    if !is_one_word(value) {
        return Err(CommandError::quoting(
            "ERR ",
            attribute,
            " cannot contain spaces, newlines or special characters.",
        ));
    }
    *field = value.into();
    call.reply.ok();
    Ok(())
}

/// The caller's own line.
pub fn describe_client(call: &Call<'_>) -> Vec<u8> {
    let mut line = Vec::new();
    View::new(&call.client.handle, call).describe(&mut line);
    line
}

fn info(call: &mut Call<'_>) -> Outcome {
    call.reply.verbatim(&describe_client(call));
    Ok(())
}

fn list(call: &mut Call<'_>) -> Outcome {
    let filters = Filters::default().and_parse(&call.args[2..], &call.service.acl)?;
    let mut lines = Vec::new();
    for handle in call.service.clients.all() {
        let view = View::new(&handle, call);
        if filters.pass(&view) {
            view.describe(&mut lines);
        }
    }
    call.reply.verbatim(&lines);
    Ok(())
}

fn kill(call: &mut Call<'_>) -> Outcome {
    if let [_, _, address] = call.args {
        if close_all(call, &Filters::of_address(address)) == 0 {
            return Err(CommandError::Fixed("ERR No such client"));
        }
        call.reply.ok();
    } else {
        let closed = close_all(call, &Filters::sparing_the_caller().and_parse(&call.args[2..], &call.service.acl)?);
        call.reply.count(closed);
    }
    Ok(())
}

/// Returns how many it has closed.
fn close_all(call: &mut Call<'_>, filters: &Filters<'_>) -> usize {
    let mut chosen = call.service.clients.all();
    chosen.retain(|handle| filters.pass(&View::new(handle, call)));
    chosen.iter().filter(|handle| close(call, handle)).count()
}

/// The caller still gets its reply. False if the client has gone already.
fn close(call: &mut Call<'_>, handle: &Handle) -> bool {
    let is_caller = handle.id == call.client.handle.id;
    call.client.is_closing |= is_caller;
    is_caller || call.service.clients.kill(handle)
}

fn unblock(call: &mut Call<'_>) -> Outcome {
    let answer = match call.args[3..] {
        [reason] if reason.eq_ignore_ascii_case(b"error") => Answer::Interrupted,
        [reason] if !reason.eq_ignore_ascii_case(b"timeout") => {
            return Err(CommandError::Fixed("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR"));
        }
        _ => Answer::TimedOut,
    };
    let handle = call.service.clients.get(call.integer(2)? as u64);
    call.reply.integer(handle.is_some_and(|handle| handle.unblock(&call.service.store, answer)).into());
    Ok(())
}

fn reply(call: &mut Call<'_>) -> Outcome {
    let is = |word: &str| call.args[2].eq_ignore_ascii_case(word.as_bytes());
    call.client.reply_mode = match call.client.reply_mode {
        _ if is("on") => ReplyMode::On,
        _ if is("off") => ReplyMode::Off,
        ReplyMode::Off if is("skip") => ReplyMode::Off,
        _ if is("skip") => ReplyMode::SkipNext,
        _ => return Err(CommandError::SYNTAX),
    };
    // The dispatcher drops this unless replies are now on.
    call.reply.ok();
    Ok(())
}
