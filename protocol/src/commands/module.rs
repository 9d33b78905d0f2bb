//! Modules: listing and loading them, and calling their procedures by number.

use super::introspection::help;
use crate::Service;
use crate::acl::Context;
use crate::dispatch::{Call, Command, CommandError, Flags, Outcome};
use crate::extension::start_procedure;
use crate::resp::{Reply, parse_integer};

pub const COMMANDS: &[Command] = &[
    Command::container("module", SUBCOMMANDS).summary("Lists, loads and unloads modules."),
    Command::new("runtxp", -2, runtxp)
        .summary("Runs a module's procedure, by its name or by its number in the order of loading.")
        .flags(&[Flags::NOSCRIPT])
        .in_lane()
        .not_in_valkey(),
];

const SUBCOMMANDS: &[Command] = &[
    Command::new("module|list", 2, list)
        .summary("Describes the modules.")
        .flags(&[Flags::ADMIN, Flags::NOSCRIPT])
        .tips(&["nondeterministic_output_order"]),
    changer("module|load", -3, |call| load(call, &call.args[3..]))
        .summary("Loads a shared library, if enable-module-command allows that."),
    changer("module|loadex", -3, loadex).summary("Does what LOAD does, with the arguments after ARGS."),
    changer("module|unload", 3, unload)
        .summary("Takes a library's commands away, if enable-module-command allows that."),
    Command::new("module|help", 2, help).summary("Lists these subcommands.").flags(&[Flags::LOADING, Flags::STALE]),
];

const fn changer(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    Command::new(name, arity, run).flags(&[Flags::ADMIN, Flags::NOSCRIPT, Flags::NO_ASYNC_LOADING])
}

pub(super) fn describe_modules(service: &Service, reply: &mut Reply) {
    let all = service.table.modules();
    reply.array(all.len());
    for module in all.iter().map(|loaded| &loaded.module) {
        let (path, arguments) = module.origin.clone().unwrap_or_default();
        reply.map(4);
        [b"name", module.name.as_bytes(), b"ver"].into_iter().for_each(|text| reply.bulk(text));
        reply.integer(module.version.into());
        [&b"path"[..], &path, b"args"].into_iter().for_each(|text| reply.bulk(text));
        reply.array(arguments.len());
        arguments.iter().for_each(|argument| reply.bulk(argument));
    }
}

fn list(call: &mut Call<'_>) -> Outcome {
    describe_modules(call.service, call.reply);
    Ok(())
}

fn loadex(call: &mut Call<'_>) -> Outcome {
    match &call.args[3..] {
        [] => load(call, &[]),
        [word, arguments @ ..] if word.eq_ignore_ascii_case(b"args") => load(call, arguments),
        _ => Err(CommandError::Fixed("ERR Error loading the extension. A module takes ARGS, and no CONFIG")),
    }
}

fn load(call: &mut Call<'_>, arguments: &[&[u8]]) -> Outcome {
    call.check_enabled(call.limits.module_command, "MODULE")?;
    let loaded = call.service.host.open_module(call.args[2], arguments).and_then(|module| call.service.load(module));
    loaded.map_err(|why| CommandError::new(format!("ERR Error loading the extension. {why}")))?;
    call.reply.ok();
    Ok(())
}

fn unload(call: &mut Call<'_>) -> Outcome {
    call.check_enabled(call.limits.module_command, "MODULE")?;
    let named = call.service.table.modules().into_iter().find(|loaded| loaded.module.name.as_bytes() == call.args[2]);
    if named.is_some_and(|loaded| loaded.module.origin.is_none()) {
        return Err(CommandError::Fixed("ERR Error unloading module: it is a part of the program"));
    }
    if !call.service.table.unload(call.args[2]) {
        return Err(CommandError::Fixed("ERR Error unloading module: no such module with that name"));
    }
    call.service.forget_names();
    call.reply.ok();
    Ok(())
}

fn runtxp(call: &mut Call<'_>) -> Outcome {
    let (table, name) = (&call.service.table, call.args[1]);
    let is_procedure = |command: &&Command| command.procedure.is_some();
    let numbered = |number: i64| {
        table.modules().into_iter().flat_map(|loaded| loaded.commands).filter(is_procedure).nth(number.try_into().ok()?)
    };
    let command = parse_integer(name).map_or_else(|| table.find(name).filter(is_procedure), numbered);
    let command = command.ok_or_else(|| CommandError::quoting("ERR there is no procedure '", name, "'"))?;
    if !command.accepts(call.args.len() - 1) {
        return Err(CommandError::wrong_arity(command.name));
    }
    call.permit_again(command, &call.args[1..], Context::Extension)?;
    start_procedure(call, command, 1)
}
