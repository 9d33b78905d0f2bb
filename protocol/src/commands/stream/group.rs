//! XGROUP: making and removing groups and consumers.

use super::id::{parse_bound, parse_id};
use super::{is_option, no_group, stream};
use crate::commands::introspection::help;
use crate::dispatch::{Call, Command, CommandError, Events, Flags, KeyFlags, KeySpec, Outcome};
use crate::types::Draft;
use crate::types::stream::{GroupDraft, Log, Stream};

const INSERT: &[KeySpec] = &[KeySpec::at(2, &[KeyFlags::RW, KeyFlags::INSERT])];
const DELETE: &[KeySpec] = &[KeySpec::at(2, &[KeyFlags::RW, KeyFlags::DELETE])];

pub const COMMANDS: &[Command] = &[Command::container("xgroup", XGROUP).summary("Manages a stream's consumer groups.")];

const XGROUP: &[Command] = &[
    stream("xgroup|create", -5, create)
        .tells(Events::Edits(&["xgroup-create"]))
        .summary("Gives a stream a group that reads on from an ID.")
        .flags(&[Flags::WRITE, Flags::DENYOOM])
        .keys(INSERT),
    stream("xgroup|createconsumer", 5, create_consumer)
        .tells(Events::Edits(&["xgroup-createconsumer"]))
        .summary("Adds a consumer to a group.")
        .flags(&[Flags::WRITE, Flags::DENYOOM])
        .keys(INSERT),
    stream("xgroup|delconsumer", 5, remove_consumer)
        .tells(Events::Edits(&["xgroup-delconsumer"]))
        .summary("Removes a consumer from a group, and forgets its pending entries.")
        .costly()
        .flags(&[Flags::WRITE])
        .keys(DELETE),
    stream("xgroup|destroy", 4, destroy)
        .tells(Events::Edits(&["xgroup-destroy"]))
        .summary("Removes a group, with its consumers.")
        .costly()
        .flags(&[Flags::WRITE])
        .keys(DELETE),
    stream("xgroup|setid", -5, set_id)
        .tells(Events::Edits(&["xgroup-setid"]))
        .summary("Sets the ID that a group reads on from.")
        .flags(&[Flags::WRITE])
        .keys(&[KeySpec::at(2, &[KeyFlags::RW, KeyFlags::UPDATE])]),
    stream("xgroup|help", 2, help).summary("Lists these subcommands.").flags(&[Flags::LOADING, Flags::STALE]),
];

#[derive(Default)]
struct Options {
    makes_stream: bool,
    entries_read: Option<i64>,
}

impl Options {
    fn parse(call: &Call<'_>, may_make_stream: bool) -> Result<Self, CommandError> {
        let (mut options, mut position) = (Self::default(), 5);
        while position < call.args.len() {
            if may_make_stream && is_option(call.args, position, "mkstream", 0) {
                (options.makes_stream, position) = (true, position + 1);
            } else if is_option(call.args, position, "entriesread", 1) {
                options.entries_read = match call.integer(position + 1)? {
                    -1 => None,
                    read @ 0.. => Some(read),
                    _ => return Err(CommandError::Fixed("ERR value for ENTRIESREAD must be positive or -1")),
                };
                position += 2;
            } else {
                return Err(call.misused());
            }
        }
        Ok(options)
    }
}

fn require(stream: &Draft<'_, Stream>) -> Outcome {
    stream.view().exists().then_some(()).ok_or(CommandError::Fixed(
        "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use the MKSTREAM \
         option to create an empty stream automatically.",
    ))
}

/// Changes the group that the request names.
fn edit_group<R>(call: &mut Call<'_>, edit: impl FnOnce(&mut GroupDraft<'_>, Log<'_>) -> R) -> Result<R, CommandError> {
    call.store.edit::<Stream, _>(call.key(2), |stream| {
        require(stream)?;
        stream.edit_group(call.args[3], edit).ok_or_else(|| no_group(call.args))
    })
}

fn create(call: &mut Call<'_>) -> Outcome {
    let options = Options::parse(call, true)?;
    let excess = (call.args.len() > 8).then(|| call.misused());
    call.store.edit::<Stream, _>(call.key(2), |stream| {
        if !options.makes_stream {
            require(stream)?;
        }
        excess.map_or(Ok(()), Err)?;
        let last_id = if call.args[4] == b"$" { stream.view().log().history.last_id } else { parse_id(call.args[4])? };
        if !stream.create_group(call.args[3], last_id, options.entries_read) {
            return Err(CommandError::Fixed("BUSYGROUP Consumer Group name already exists"));
        }
        call.reply.ok();
        Ok(())
    })
}

fn set_id(call: &mut Call<'_>) -> Outcome {
    let (Options { entries_read, .. }, text) = (Options::parse(call, false)?, call.args[4]);
    call.note_as_written(2)?;
    let excess = (call.args.len() > 7).then(|| call.misused());
    edit_group(call, |group, log| -> Outcome {
        excess.map_or(Ok(()), Err)?;
        let last_id = if text == b"$" { log.history.last_id } else { parse_bound(text, 0)? };
        group.set_progress(last_id, entries_read);
        Ok(())
    })??;
    call.reply.ok();
    Ok(())
}

fn destroy(call: &mut Call<'_>) -> Outcome {
    let key = call.key(2);
    let was_there = call.store.edit::<Stream, _>(key, |stream| {
        require(stream)?;
        Ok(stream.destroy_group(call.args[3]))
    })?;
    if was_there {
        // The group's blocked consumers get their error.
        call.store.wake_waiters(key)?;
    }
    call.reply.integer(was_there.into());
    Ok(())
}

fn create_consumer(call: &mut Call<'_>) -> Outcome {
    let (name, now) = (call.args[4], call.store.now().0);
    let is_new = edit_group(call, |group, _| group.create_consumer(name, now))?;
    call.reply.integer(is_new.into());
    Ok(())
}

fn remove_consumer(call: &mut Call<'_>) -> Outcome {
    let name = call.args[4];
    let (was_there, pending) =
        edit_group(call, |group, _| (group.consumers().contains_key(name), group.remove_consumer(name)))?;
    if !was_there {
        call.tell(Events::Edits(&[]));
    }
    call.reply.count(pending);
    Ok(())
}
