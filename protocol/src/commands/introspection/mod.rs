//! COMMAND, and the HELP of every container: the command table, as clients see it.

mod describe;

use crate::dispatch::{Call, Categories, Command, CommandError, Flags, KeyFlags, KeySpec, Listed, Outcome};
use crate::glob;
use crate::resp::Reply;

const IN_ANY_ORDER: &[&str] = &["nondeterministic_output_order"];

pub const COMMANDS: &[Command] = &[entry("command", -1, info)
    .summary("Describes every command: its arity, its flags and the places of its keys.")
    .tips(IN_ANY_ORDER)
    .subcommands(SUBCOMMANDS)];

const SUBCOMMANDS: &[Command] = &[
    entry("command|count", 2, count).summary("Counts the commands, without their subcommands."),
    entry("command|info", -2, info)
        .summary("Gives the arity, flags and key places of the named commands, or of all.")
        .tips(IN_ANY_ORDER),
    entry("command|docs", -2, docs)
        .summary("Gives the summary and group of the named commands, or of all.")
        .tips(IN_ANY_ORDER),
    entry("command|list", -2, list)
        .summary("Names all commands, or those that FILTERBY picks by ACLCAT, PATTERN or MODULE.")
        .tips(IN_ANY_ORDER),
    entry("command|getkeys", -3, getkeys).summary("Picks out the keys of a request, without running it."),
    entry("command|getkeysandflags", -3, getkeysandflags)
        .summary("Picks out the keys of a request, and says what it would do to each."),
    entry("command|help", 2, help).summary("Lists these subcommands."),
];

const fn entry(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    Command::new(name, arity, run).flags(&[Flags::LOADING, Flags::STALE]).categories(&[Categories::CONNECTION])
}

/// The HELP subcommand of any container.
pub(super) fn help(call: &mut Call<'_>) -> Outcome {
    let name = call.command.name.split('|').next().unwrap_or_default();
    let subcommands = call.service.table.find(name.as_bytes()).map_or(&[][..], |container| container.subcommands);
    call.reply.array(1 + 2 * subcommands.len());
    call.reply.simple(&format!("{} has these subcommands:", name.to_uppercase()));
    for subcommand in subcommands {
        call.reply.simple(&subcommand.name[name.len() + "|".len()..].to_uppercase());
        call.reply.simple(&format!("    {}", subcommand.summary));
    }
    Ok(())
}

fn count(call: &mut Call<'_>) -> Outcome {
    call.reply.count(call.service.table.listed().count());
    Ok(())
}

/// What the names after the subcommand stand for, or every command if there are no names.
fn named<'a>(call: &Call<'a>) -> impl Iterator<Item = Option<Listed>> + Clone + use<'a> {
    let (table, names) = (&call.service.table, call.args.get(2..).unwrap_or_default());
    let all = table.listed().take_while(|_| names.is_empty()).map(Some);
    all.chain(names.iter().map(|name| table.find_listed(name)))
}

/// Stops at the output limit, since a request may ask for one long description over and over.
fn write_each<T>(reply: &mut Reply, items: impl Iterator<Item = T>, write: impl Fn(&mut Reply, T)) {
    for item in items {
        if reply.has_overflowed() {
            return;
        }
        write(reply, item);
    }
}

fn info(call: &mut Call<'_>) -> Outcome {
    let commands = named(call);
    call.reply.array(commands.clone().count());
    write_each(call.reply, commands, |reply, listed| match listed {
        Some(listed) => describe::info(reply, listed.command),
        None => reply.null(),
    });
    Ok(())
}

fn docs(call: &mut Call<'_>) -> Outcome {
    let commands = named(call).flatten();
    call.reply.map(commands.clone().count());
    write_each(call.reply, commands, describe::docs);
    Ok(())
}

fn list(call: &mut Call<'_>) -> Outcome {
    let mut commands: Vec<&Command> = call.service.table.all().collect();
    let is = |argument: &[u8], word: &str| argument.eq_ignore_ascii_case(word.as_bytes());
    match call.args[2..] {
        [] => {}
        [by, kind, module] if is(by, "filterby") && is(kind, "module") => {
            commands.retain(|command| command.module.is_some_and(|(name, _)| name.as_bytes() == module));
        }
        [by, kind, category] if is(by, "filterby") && is(kind, "aclcat") => {
            commands.retain(|command| command.all_categories().iter_names().any(|(name, _)| is(category, name)));
        }
        [by, kind, pattern] if is(by, "filterby") && is(kind, "pattern") => {
            let pattern = pattern.to_ascii_lowercase();
            commands.retain(|command| glob::matches(&pattern, command.name.as_bytes()));
        }
        _ => return Err(CommandError::SYNTAX),
    }
    call.reply.bulks(commands.iter().map(|command| command.name));
    Ok(())
}

fn getkeys(call: &mut Call<'_>) -> Outcome {
    let keys = keys_of_request(call)?;
    call.reply.array(keys.len());
    keys.iter().for_each(|(key, _)| call.reply.bulk(key));
    Ok(())
}

fn getkeysandflags(call: &mut Call<'_>) -> Outcome {
    let keys = keys_of_request(call)?;
    call.reply.array(keys.len());
    write_each(call.reply, keys.into_iter(), |reply, (key, flags)| {
        reply.array(2);
        reply.bulk(key);
        describe::key_flags(reply, flags);
    });
    Ok(())
}

/// The keys of the request that follows the subcommand. As in Valkey, a command's finder is asked only where its specs
/// cannot tell.
fn keys_of_request<'a>(call: &Call<'a>) -> Result<Vec<(&'a [u8], KeyFlags)>, CommandError> {
    let request = &call.args[2..];
    let command = call.service.table.find_for(request).ok_or(CommandError::Fixed("ERR Invalid command specified"))?;
    if command.keys.is_empty() {
        return Err(CommandError::Fixed("ERR The command has no key arguments"));
    }
    if !command.accepts(request.len()) {
        return Err(CommandError::Fixed("ERR Invalid number of arguments specified for command"));
    }
    let can_tell = |spec: &KeySpec| {
        !spec.flags.intersects(KeyFlags::VARIABLE_FLAGS | KeyFlags::INCOMPLETE) && spec.positions(request).is_some()
    };
    let mut keys = Vec::new();
    if command.keys.iter().all(can_tell) {
        for spec in command.keys {
            keys.extend(spec.positions(request).into_iter().flatten().map(|at| (request[at], spec.flags)));
        }
    } else if let Some(finder) = command.finder {
        finder(request, &mut |at, flags| keys.push((request[at], flags)));
    }
    if keys.is_empty() && !command.flags.contains(Flags::NO_MANDATORY_KEYS) {
        Err(CommandError::Fixed("ERR Invalid arguments specified for command"))
    } else {
        Ok(keys)
    }
}
