//! Commands about the connection itself.

use almandine_core::Database;

use super::client::checked_name;
use super::database::database_argument;
use super::info::{REDIS_VERSION, SERVER_NAME};
use super::module::describe_modules;
use crate::acl::{Context, DEFAULT_USER, Login};
use crate::clients::{ReplyMode, Traits};
use crate::dispatch::{Call, Categories, Command, CommandError, Flags, Outcome};
use crate::resp::{Version, parse_integer};
use crate::service::Statistic;

/// The flags of a command that a client may send in any state.
const ALWAYS_ALLOWED: &[Flags] =
    &[Flags::NOSCRIPT, Flags::LOADING, Flags::STALE, Flags::FAST, Flags::NO_AUTH, Flags::ALLOW_BUSY];

pub const COMMANDS: &[Command] = &[
    Command::new("ping", -1, ping)
        .summary("Answers PONG, or the given text.")
        .flags(&[Flags::FAST])
        .categories(&[Categories::CONNECTION])
        .tips(&["request_policy:all_shards", "response_policy:all_succeeded"]),
    Command::new("echo", 2, echo)
        .summary("Answers with the given text.")
        .flags(&[Flags::LOADING, Flags::STALE, Flags::FAST])
        .categories(&[Categories::CONNECTION]),
    Command::new("select", 2, select)
        .summary("Points this connection at another database.")
        .flags(&[Flags::LOADING, Flags::STALE, Flags::FAST, Flags::ALLOW_BUSY])
        .categories(&[Categories::CONNECTION]),
    Command::new("quit", -1, quit)
        .summary("Ends this connection once its replies are sent.")
        .immediate()
        .flags(ALWAYS_ALLOWED)
        .categories(&[Categories::CONNECTION]),
    Command::new("reset", 1, reset)
        .summary("Puts this connection back to the default user, database 0 and RESP2, with no name, transaction, subscription or tracking, and with replies on.")
        .immediate()
        .flags(ALWAYS_ALLOWED)
        .categories(&[Categories::CONNECTION]),
    Command::new("hello", -1, hello)
        .summary("Chooses the version of RESP, and describes the server.")
        .flags(ALWAYS_ALLOWED)
        .categories(&[Categories::CONNECTION]),
    Command::new("auth", -2, auth)
        .summary("Logs in, as the given user or as `default`.")
        .flags(ALWAYS_ALLOWED)
        .categories(&[Categories::CONNECTION]),
    Command::new("post", -1, refuse_http).flags(ALWAYS_ALLOWED).immediate().unlisted(),
    Command::new("host:", -1, refuse_http).flags(ALWAYS_ALLOWED).immediate().unlisted(),
];

fn ping(call: &mut Call<'_>) -> Outcome {
    match call.args {
        [_] | [_, _] if call.is_in_subscriber_mode() => {
            call.reply.array(2);
            [b"pong", call.args.get(1).copied().unwrap_or_default()].into_iter().for_each(|text| call.reply.bulk(text));
        }
        [_] => call.reply.simple("PONG"),
        [_, text] => call.reply.bulk(text),
        _ => return Err(CommandError::wrong_arity(call.command.name)),
    }
    Ok(())
}

fn echo(call: &mut Call<'_>) -> Outcome {
    call.reply.bulk(call.args[1]);
    Ok(())
}

fn select(call: &mut Call<'_>) -> Outcome {
    call.client.database = database_argument(call, 1)?;
    call.reply.ok();
    Ok(())
}

fn quit(call: &mut Call<'_>) -> Outcome {
    call.client.is_closing = true;
    call.reply.ok();
    Ok(())
}

/// The library's name and version stay, since the same library is still at the other end.
fn reset(call: &mut Call<'_>) -> Outcome {
    call.client.withdraw(call.service);
    call.client.log_in(Login::fresh(&call.service.acl));
    call.client.traits &= Traits::FOLLOWS_REDIRECTS;
    call.client.candidate = None;
    call.client.database = Database::default();
    call.client.handle.profile().name = Box::default();
    if call.client.reply_mode == ReplyMode::Off {
        call.client.reply_mode = ReplyMode::On;
    }
    call.set_version(Version::default());
    call.reply.simple("RESET");
    Ok(())
}

fn hello(call: &mut Call<'_>) -> Outcome {
    let version = match call.args.get(1).map(|text| parse_integer(text)) {
        None => call.reply.version,
        Some(Some(2)) => Version::Resp2,
        Some(Some(3)) => Version::Resp3,
        Some(Some(_)) => return Err(CommandError::Fixed("NOPROTO unsupported protocol version")),
        Some(None) => return Err(CommandError::Fixed("ERR Protocol version is not an integer or out of range")),
    };
    let (mut user, mut name) = (None, None);
    let mut options = call.args.get(2..).unwrap_or_default();
    loop {
        options = match options {
            [] => break,
            [option, given, password, rest @ ..] if option.eq_ignore_ascii_case(b"auth") => {
                user = Some((*given, *password));
                rest
            }
            [option, given, rest @ ..] if option.eq_ignore_ascii_case(b"setname") => {
                name = Some(checked_name(given)?);
                rest
            }
            [option, ..] => return Err(CommandError::quoting("ERR Syntax error in HELLO option '", option, "'")),
        };
    }
    user.map_or(Ok(()), |(user, password)| log_in(call, user, password))?;
    if call.client.login.is_guest() {
        return Err(CommandError::Fixed(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH <user> \
             <pass> option can be used to authenticate the client and select the RESP protocol version at the same time",
        ));
    }
    if let Some(name) = name {
        call.client.handle.profile().name = name.into();
    }
    call.set_version(version);
    greet(call);
    Ok(())
}

fn greet(Call { reply, client, service, .. }: &mut Call<'_>) {
    reply.map(7);
    for text in ["server", SERVER_NAME, "version", REDIS_VERSION, "proto"] {
        reply.bulk(text.as_bytes());
    }
    reply.integer(reply.version as i64);
    reply.bulk(b"id");
    reply.integer(client.handle.id as i64);
    for text in [
        "mode",
        service.mode(),
        "role",
        if service.posture().primary.is_some() { "replica" } else { "master" },
        "modules",
    ] {
        reply.bulk(text.as_bytes());
    }
    describe_modules(service, reply);
}

fn auth(call: &mut Call<'_>) -> Outcome {
    match call.args {
        [_, _] if call.service.acl.default_user().takes_any_password => Err(CommandError::Fixed(
            "ERR AUTH <password> called without any password configured for the default user. \
             Are you sure your configuration is correct?",
        )),
        [_, password] => log_in(call, DEFAULT_USER, password).map(|()| call.reply.ok()),
        [_, user, password] => log_in(call, user, password).map(|()| call.reply.ok()),
        _ => Err(CommandError::SYNTAX),
    }
}

/// After a failure the client is who it was.
fn log_in(call: &mut Call<'_>, user: &[u8], password: &[u8]) -> Outcome {
    let Some(login) = Login::by_password(&call.service.acl, user, password) else {
        let context = if call.may_wait() { Context::Client } else { Context::Transaction };
        call.record_denial("auth", Statistic::DeniedLogins, context, b"AUTH", user);
        return Err(CommandError::Fixed("WRONGPASS invalid username-password pair or user is disabled."));
    };
    call.client.log_in(login);
    Ok(())
}

/// A web page can have a browser send an HTTP request here, whose body would then run as inline commands.
fn refuse_http(call: &mut Call<'_>) -> Outcome {
    let handle = &call.client.handle;
    tracing::warn!(
        id = handle.id,
        peer = handle.endpoints.peer,
        "closing a client that speaks HTTP: a web page may be trying to send commands to this server"
    );
    call.client.is_closing = true;
    Ok(())
}
