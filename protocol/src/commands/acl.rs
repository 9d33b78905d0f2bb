//! ACL: making, showing and removing users.

use almandine_core::UnixMillis;

use super::introspection::help;
use crate::acl::{Context, DEFAULT_USER, Denial, Entry, Selector, category_named, category_names, is_fit_name};
use crate::dispatch::{Call, Categories, Command, CommandError, Flags, ON_ALL_NODES, Outcome};
use crate::resp::Reply;

pub const COMMANDS: &[Command] =
    &[Command::container("acl", SUBCOMMANDS).summary("Manages the users and their rights.")];

const SUBCOMMANDS: &[Command] = &[
    admin("acl|setuser", -3, setuser).summary("Applies rules to a user, who may be new.").tips(ON_ALL_NODES),
    admin("acl|getuser", 3, getuser).summary("Describes a user."),
    admin("acl|deluser", -3, deluser).summary("Removes users, and closes their connections.").tips(ON_ALL_NODES),
    admin("acl|list", 2, list).summary("Gives each user's line, as the ACL file has it."),
    admin("acl|users", 2, users).summary("Names the users."),
    admin("acl|dryrun", -4, dryrun).summary("Tells whether a user may run a request, without running it."),
    admin("acl|log", -2, log).summary("Returns the latest refusals, or with RESET forgets them."),
    admin("acl|load", 2, load).summary("Replaces all users by those of the ACL file, unless that has a mistake."),
    admin("acl|save", 2, save).summary("Writes all users to the ACL file.").tips(ON_ALL_NODES),
    open("acl|whoami", 2, whoami).summary("Names this connection's user."),
    open("acl|cat", -2, cat).summary("Names the categories, or the commands of one."),
    open("acl|genpass", -2, genpass).summary("Makes a random password of so many bits, or of 256."),
    Command::new("acl|help", 2, help).summary("Lists these subcommands.").flags(&[Flags::LOADING, Flags::STALE]),
];

const fn open(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    Command::new(name, arity, run).flags(&[Flags::NOSCRIPT, Flags::LOADING, Flags::STALE])
}

const fn admin(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    open(name, arity, run).flags(&[Flags::ADMIN])
}

/// Has every client look at its user again, so that one which must go does so though it is idle.
fn announce_change(call: &mut Call<'_>) {
    call.client.login.refresh(&call.service.acl);
    call.client.is_closing |= call.client.login.is_void();
    call.service.clients.wake_all();
}

fn setuser(call: &mut Call<'_>) -> Outcome {
    if !is_fit_name(call.args[2]) {
        return Err(CommandError::Fixed("ERR Usernames can't contain spaces or null characters"));
    }
    call.service.acl.set_user(call.args[2], &call.args[3..], &call.service.table)?;
    announce_change(call);
    call.reply.ok();
    Ok(())
}

fn getuser(call: &mut Call<'_>) -> Outcome {
    let Call { service, reply, args, .. } = call;
    let Some(user) = service.acl.user(args[2]) else {
        reply.null();
        return Ok(());
    };
    let describe = |reply: &mut Reply, selector: &Selector| {
        let (commands, keys, channels) = (selector.command_rules(), selector.key_rules(), selector.channel_rules());
        let texts: [&[u8]; 8] =
            [b"commands", &commands, b"keys", &keys, b"channels", &channels, b"databases", b"alldbs"];
        texts.into_iter().for_each(|text| reply.bulk(text));
    };
    reply.map(7);
    reply.bulk(b"flags");
    reply.set(1 + usize::from(user.takes_any_password));
    reply.bulk(if user.is_on { b"on" } else { b"off" });
    if user.takes_any_password {
        reply.bulk(b"nopass");
    }
    reply.bulk(b"passwords");
    reply.bulks(user.passwords.iter());
    describe(reply, &user.selectors[0]);
    reply.bulk(b"selectors");
    reply.array(user.selectors.len() - 1);
    for selector in &user.selectors[1..] {
        reply.map(4);
        describe(reply, selector);
    }
    Ok(())
}

fn deluser(call: &mut Call<'_>) -> Outcome {
    if call.args[2..].contains(&DEFAULT_USER) {
        return Err(CommandError::Fixed("ERR The 'default' user cannot be removed"));
    }
    call.reply.count(call.service.acl.remove(&call.args[2..]));
    announce_change(call);
    Ok(())
}

fn list(call: &mut Call<'_>) -> Outcome {
    call.reply.bulks(call.service.acl.users().iter().map(|user| user.line()));
    Ok(())
}

fn users(call: &mut Call<'_>) -> Outcome {
    call.reply.bulks(call.service.acl.users().iter().map(|user| &user.name));
    Ok(())
}

fn whoami(call: &mut Call<'_>) -> Outcome {
    call.reply.bulk(call.client.login.name());
    Ok(())
}

fn dryrun(call: &mut Call<'_>) -> Outcome {
    let (name, request) = (call.args[2], &call.args[3..]);
    let user = call.service.acl.user(name).ok_or_else(|| CommandError::quoting("ERR User '", name, "' not found"))?;
    let command = call.service.table.find_for(request);
    let command = command.ok_or_else(|| CommandError::quoting("ERR Command '", request[0], "' not found"))?;
    if !command.accepts(request.len()) {
        return Err(CommandError::wrong_arity(command.name));
    }
    let (verb, object, kind) = match user.check(command, request) {
        Ok(()) => {
            call.reply.ok();
            return Ok(());
        }
        Err(Denial::Command) => ("run", command.name.as_bytes(), "command"),
        Err(Denial::Key(at)) => ("access", request[at], "key"),
        Err(Denial::Channel(at)) => ("access", request[at], "channel"),
    };
    let middle = format!(" has no permissions to {verb} the '");
    call.reply.bulk(&[b"User ", name, middle.as_bytes(), object, b"' ", kind.as_bytes()].concat());
    Ok(())
}

fn log(call: &mut Call<'_>) -> Outcome {
    let count = match call.optional_operand()? {
        Some(word) if word.eq_ignore_ascii_case(b"reset") => {
            call.service.acl.denials.clear();
            call.reply.ok();
            return Ok(());
        }
        Some(_) => call.integer(2)?.max(0) as usize,
        None => 10,
    };
    let (entries, now, reply) = (call.service.acl.denials.latest(count), UnixMillis::now(), &mut *call.reply);
    reply.array(entries.len());
    for Entry { id, count, reason, context, object, user, client, created, updated } in entries {
        let context = match context {
            Context::Client => "toplevel",
            Context::Transaction => "multi",
            Context::Script => "lua",
            Context::Extension => "module",
        };
        reply.map(10);
        reply.bulk(b"count");
        reply.integer(count as i64);
        let texts: [&[u8]; 9] = [
            b"reason",
            reason.as_bytes(),
            b"context",
            context.as_bytes(),
            b"object",
            &object,
            b"username",
            &user,
            b"age-seconds",
        ];
        texts.into_iter().for_each(|text| reply.bulk(text));
        reply.double((now.0 - updated.0).max(0) as f64 / 1000.0);
        reply.bulk(b"client-info");
        reply.bulk(&client);
        for (name, number) in
            [("entry-id", id as i64), ("timestamp-created", created.0), ("timestamp-last-updated", updated.0)]
        {
            reply.bulk(name.as_bytes());
            reply.integer(number);
        }
    }
    Ok(())
}

fn need_file(call: &Call<'_>) -> Outcome {
    const NO_FILE: CommandError = CommandError::Fixed(
        "ERR This instance is not configured to use an ACL file. Set aclfile, or keep the users with CONFIG REWRITE",
    );
    if call.service.acl.has_file() { Ok(()) } else { Err(NO_FILE) }
}

fn load(call: &mut Call<'_>) -> Outcome {
    need_file(call)?;
    call.service.load_users().map_err(|why| CommandError::new(format!("ERR {why}. No user is changed")))?;
    announce_change(call);
    call.reply.ok();
    Ok(())
}

fn save(call: &mut Call<'_>) -> Outcome {
    need_file(call)?;
    call.service.acl.save().map_err(|why| CommandError::new(format!("ERR {why}")))?;
    call.reply.ok();
    Ok(())
}

fn cat(call: &mut Call<'_>) -> Outcome {
    let names: Vec<String> = match call.optional_operand()? {
        None => category_names(Categories::all()).collect(),
        Some(name) => {
            let category =
                category_named(name).ok_or_else(|| CommandError::quoting("ERR Unknown category '", name, "'"))?;
            let members = call.service.table.all().filter(|command| command.all_categories().contains(category));
            members.map(|command| command.name.into()).collect()
        }
    };
    call.reply.bulks(names.iter());
    Ok(())
}

fn genpass(call: &mut Call<'_>) -> Outcome {
    let bits @ 1..=4096 = call.optional_operand()?.map_or(Ok(256), |_| call.integer(2))? else {
        return Err(CommandError::Fixed(
            "ERR ACL GENPASS argument must be the number of bits for the output password, a positive number up to 4096",
        ));
    };
    let mut digits = vec![0; (bits as usize).div_ceil(4)];
    getrandom::fill(&mut digits).map_err(|error| CommandError::new(format!("ERR no random bytes: {error}")))?;
    digits.iter_mut().for_each(|digit| *digit = b"0123456789abcdef"[usize::from(*digit & 15)]);
    call.reply.bulk(&digits);
    Ok(())
}
