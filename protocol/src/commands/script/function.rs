//! Functions: Lua libraries that are kept with the data.

use std::collections::BTreeMap;

use super::{ON_ANY_SHARD, has_flush_mode, helper, key_count, kill, reader, runner, scripting};
use crate::dispatch::{Call, Command, CommandError, Flags, Outcome, Reach};
use crate::resp::Reply;
use crate::script::library::{self, Function, Libraries, Library, Revision};
use crate::script::{self, Interpreter, Invocation};
use crate::{glob, rdb};

pub const COMMANDS: &[Command] = &[
    runner("fcall", fcall).summary("Runs a function as one step."),
    reader("fcall_ro", fcall).summary("Does what FCALL does, for a function that has the flag no-writes."),
    Command::container("function", SUBCOMMANDS).summary("Manages the libraries of functions."),
];

const SUBCOMMANDS: &[Command] = &[
    writer("function|load", -3, load)
        .summary("Adds a library, or with REPLACE puts it in the place of its namesake.")
        .flags(&[Flags::DENYOOM])
        .in_lane(),
    writer("function|restore", -3, restore).summary("Adds the libraries of a dump.").flags(&[Flags::DENYOOM]).in_lane(),
    writer("function|delete", 3, delete).summary("Removes a library.").locks_everything(),
    writer("function|flush", -2, flush).summary("Removes all libraries.").locks_everything(),
    scripting("function|list", -2, list)
        .summary("Describes the libraries and their functions.")
        .tips(&["nondeterministic_output_order"]),
    scripting("function|dump", 2, dump).summary("Returns all libraries as one string, for FUNCTION RESTORE."),
    scripting("function|stats", 2, stats)
        .summary("Describes the function that has run longest, and counts the libraries.")
        .flags(&[Flags::ALLOW_BUSY])
        .tips(&["nondeterministic_output", "request_policy:all_shards", "response_policy:special"]),
    scripting("function|kill", 2, |call| kill(call, true))
        .summary("Ends the function that has run longest, unless it has written.")
        .flags(&[Flags::ALLOW_BUSY])
        .tips(ON_ANY_SHARD),
    helper("function|help"),
];

const fn writer(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    scripting(name, arity, run)
        .flags(&[Flags::WRITE])
        .tips(&["request_policy:all_shards", "response_policy:all_succeeded"])
}

fn fcall(call: &mut Call<'_>) -> Outcome {
    Interpreter::with(call, |call, interpreter| {
        let (flags, code) = interpreter.function(call, call.args[1])?;
        let keys =
            key_count(call, call.integer(2).map_err(|_| CommandError::Fixed("ERR Bad number of keys provided"))?)?;
        // The library may be newer than what is on disk.
        call.store.need(call.service.durability.needed());
        script::run(call, interpreter, Invocation { code, is_function: true, flags: Some(flags), roams: true, keys })
    })
}

/// What becomes of the libraries that are there already.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Policy {
    Append,
    Replace,
    Flush,
}

fn add(call: &mut Call<'_>, libraries: Vec<Library>, policy: Policy, taken: [&str; 2]) -> Outcome {
    call.lock(&[], Reach::Everything)?;
    let mut revision = Revision::of(call.service.store.annex());
    if policy == Policy::Flush {
        revision.clear();
    }
    for library in libraries {
        if revision.remove(&library.name) && policy != Policy::Replace {
            return Err(CommandError::quoting(taken[0], &library.name, taken[1]));
        }
        revision.add(library)?;
    }
    revision.apply(&mut call.store, call.limits.script_bytes)
}

fn load(call: &mut Call<'_>) -> Outcome {
    const TAKEN: [&str; 2] = ["ERR Library '", "' already exists"];
    let (source, options) = call.args[2..].split_last().expect("the arity has it");
    if let Some(option) = options.iter().find(|option| !option.eq_ignore_ascii_case(b"replace")) {
        return Err(CommandError::quoting("ERR Unknown option given: ", option, ""));
    }
    let (name, _) = library::split(source)?;
    if options.is_empty() && Libraries(call.service.store.annex()).source(&name).is_some() {
        return Err(CommandError::quoting(TAKEN[0], &name, TAKEN[1]));
    }
    let library = Interpreter::with(call, |call, interpreter| interpreter.load(call, (*source).into()))?;
    add(call, vec![library], if options.is_empty() { Policy::Append } else { Policy::Replace }, TAKEN)?;
    call.reply.bulk(&name);
    Ok(())
}

fn restore(call: &mut Call<'_>) -> Outcome {
    const POLICIES: &[(&str, Policy)] =
        &[("append", Policy::Append), ("replace", Policy::Replace), ("flush", Policy::Flush)];
    let policy = match call.args.len() {
        3 => Policy::Append,
        4 => call.choice(3, POLICIES).map_err(|_| {
            CommandError::Fixed("ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.")
        })?,
        _ => return Err(call.misused()),
    };
    let (mut body, _) =
        rdb::unseal(call.args[2]).ok_or(CommandError::Fixed("ERR DUMP payload version or checksum are wrong"))?;
    let room = call.limits.script_bytes;
    let (mut from, mut libraries) = (rdb::Source::new(&mut body).limited(room, room), Vec::new());
    while let Ok(code) = from.byte() {
        if code != rdb::LIBRARY {
            return Err(CommandError::Fixed("ERR given type is not a function"));
        }
        let source = from.string().map_err(|_| CommandError::Fixed("ERR Failed loading library payload"))?;
        libraries.push(Interpreter::with(call, |call, interpreter| interpreter.load(call, source.into()))?);
    }
    add(call, libraries, policy, ["ERR Library ", " already exists"]).map(|()| call.reply.ok())
}

fn delete(call: &mut Call<'_>) -> Outcome {
    let mut revision = Revision::of(call.service.store.annex());
    if !revision.remove(call.args[2]) {
        return Err(CommandError::Fixed("ERR Library not found"));
    }
    revision.apply(&mut call.store, 0).map(|()| call.reply.ok())
}

fn flush(call: &mut Call<'_>) -> Outcome {
    if call.args.len() > 3 {
        return Err(call.misused());
    }
    if !has_flush_mode(call) {
        return Err(CommandError::Fixed("ERR FUNCTION FLUSH only supports SYNC|ASYNC option"));
    }
    let mut revision = Revision::of(call.service.store.annex());
    revision.clear();
    revision.apply(&mut call.store, 0).map(|()| call.reply.ok())
}

/// The reply waits for the log to have them.
fn libraries(call: &Call<'_>) -> Libraries {
    let libraries = Libraries(call.service.store.annex());
    call.store.need(call.service.durability.needed());
    libraries
}

fn list(call: &mut Call<'_>) -> Outcome {
    let (mut with_code, mut pattern, mut rest) = (false, None, call.args[2..].iter());
    while let Some(option) = rest.next() {
        if !with_code && option.eq_ignore_ascii_case(b"withcode") {
            with_code = true;
        } else if pattern.is_none() && option.eq_ignore_ascii_case(b"libraryname") {
            pattern = Some(
                rest.next().ok_or(CommandError::Fixed("ERR library name argument was not given"))?.to_ascii_lowercase(),
            );
        } else {
            return Err(CommandError::quoting("ERR Unknown argument ", option, ""));
        }
    }
    let (all, mut functions) = (libraries(call), BTreeMap::<_, Vec<_>>::new());
    all.functions().for_each(|function| functions.entry(function.library.clone()).or_default().push(function));
    let is_wanted =
        |name: &[u8]| pattern.as_ref().is_none_or(|pattern| glob::matches(pattern, &name.to_ascii_lowercase()));
    let chosen: Vec<_> = all.sources().filter(|(name, _)| is_wanted(name)).collect();
    call.reply.array(chosen.len());
    for (name, source) in chosen {
        call.reply.map(3 + usize::from(with_code));
        [b"library_name", name, b"engine", b"LUA", b"functions"].into_iter().for_each(|text| call.reply.bulk(text));
        let own = functions.remove(name).unwrap_or_default();
        call.reply.array(own.len());
        own.iter().for_each(|function| describe(call.reply, function));
        if with_code {
            call.reply.bulk(b"library_code");
            call.reply.bulk(source);
        }
    }
    Ok(())
}

fn describe(reply: &mut Reply, Function { name, flags, description, .. }: &Function) {
    reply.map(3);
    [&b"name"[..], name, b"description"].into_iter().for_each(|text| reply.bulk(text));
    match description {
        Some(description) => reply.bulk(description),
        None => reply.null(),
    }
    reply.bulk(b"flags");
    reply.set(flags.names().count());
    flags.names().for_each(|name| reply.simple(&name));
}

fn dump(call: &mut Call<'_>) -> Outcome {
    let payload = rdb::dump_libraries(libraries(call).sources().map(|(_, source)| &source[..]));
    call.reply.bulk(&payload);
    Ok(())
}

fn stats(call: &mut Call<'_>) -> Outcome {
    let (all, running, reply) =
        (Libraries(call.service.store.annex()), &call.service.scripts.running, &mut *call.reply);
    reply.map(2);
    reply.bulk(b"running_script");
    match running.oldest().as_deref().map(|run| (&run.request, run.began)) {
        Some((Some(request), began)) => {
            reply.map(3);
            [&b"name"[..], &request[1], b"command"].into_iter().for_each(|text| reply.bulk(text));
            reply.array(request.len());
            request.iter().for_each(|word| reply.bulk(word));
            reply.bulk(b"duration_ms");
            reply.integer(began.elapsed().as_millis() as i64);
        }
        Some(_) if running.is_overdue() => return Err(running.busy_error()),
        _ => reply.null(),
    }
    reply.bulk(b"engines");
    reply.map(1);
    reply.bulk(b"LUA");
    reply.map(2);
    for (name, count) in [("libraries_count", all.sources().count()), ("functions_count", all.functions().count())] {
        reply.bulk(name.as_bytes());
        reply.count(count);
    }
    Ok(())
}
