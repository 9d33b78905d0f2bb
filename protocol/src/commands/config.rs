//! CONFIG: reading and changing the settings.

use std::mem;

use super::introspection::help;
use crate::dispatch::{Call, Command, CommandError, Flags, ON_ALL_NODES, Outcome};
use crate::{ChangeError, glob};

pub const COMMANDS: &[Command] = &[Command::container("config", SUBCOMMANDS).summary("Reads and changes settings.")];

const SUBCOMMANDS: &[Command] = &[
    Command::new("config|get", -3, get)
        .summary("Returns the settings whose names match any of the given globs.")
        .flags(&[Flags::ADMIN, Flags::NOSCRIPT, Flags::LOADING, Flags::STALE]),
    Command::new("config|set", -4, set)
        .summary("Changes all of the given settings, or none of them.")
        .flags(&[Flags::ADMIN, Flags::NOSCRIPT, Flags::LOADING, Flags::STALE])
        .tips(ON_ALL_NODES),
    Command::new("config|rewrite", 2, rewrite)
        .summary("Writes the settings in force to the file that the server was started with.")
        .flags(&[Flags::ADMIN, Flags::NOSCRIPT, Flags::LOADING, Flags::STALE])
        .tips(ON_ALL_NODES),
    Command::new("config|resetstat", 2, resetstat)
        .summary("Has INFO's totals start from 0 again.")
        .flags(&[Flags::ADMIN, Flags::NOSCRIPT, Flags::LOADING, Flags::STALE])
        .tips(ON_ALL_NODES),
    Command::new("config|help", 2, help).summary("Lists these subcommands.").flags(&[Flags::LOADING, Flags::STALE]),
];

/// A setting that is asked for by its name comes back in the client's spelling, under which the client will look.
fn get(call: &mut Call<'_>) -> Outcome {
    let mut unmatched = call.service.host.configuration().entries();
    let mut matched: Vec<(Vec<u8>, String)> = Vec::new();
    for pattern in &call.args[2..] {
        let lower = pattern.to_ascii_lowercase();
        let is_glob = memchr::memchr3(b'*', b'?', b'[', pattern).is_some();
        unmatched.retain_mut(|(name, value)| {
            let name = name.as_bytes();
            let matches = if is_glob { glob::matches(&lower, name) } else { lower == name };
            if matches {
                matched.push((if is_glob { name } else { pattern }.to_vec(), mem::take(value)));
            }
            !matches
        });
    }
    call.reply.map(matched.len());
    for (name, value) in &matched {
        call.reply.bulk(name);
        call.reply.bulk(value.as_bytes());
    }
    Ok(())
}

fn check_protected(call: &Call<'_>, changes: &[(String, String)]) -> Result<(), ChangeError> {
    let is_allowed = call.has(call.limits.protected_configs);
    match changes.iter().find(|(name, _)| !is_allowed && call.service.host.configuration().is_protected(name)) {
        Some((name, _)) => {
            Err(ChangeError::Refused { name: name.clone(), reason: "can't set protected config".into() })
        }
        None => Ok(()),
    }
}

fn set(call: &mut Call<'_>) -> Outcome {
    let (pairs, []) = call.args[2..].as_chunks() else { return Err(CommandError::SYNTAX) };
    // With more pairs than settings, a name among the first is unknown or repeated, so the rest need no copy.
    let most = call.service.host.configuration().entries().len() + 1;
    if let Some([name, _]) = pairs.iter().find(|[_, value]| str::from_utf8(value).is_err()) {
        return Err(CommandError::quoting(
            "ERR CONFIG SET failed (possibly related to argument '",
            name,
            "') - the value is not UTF-8",
        ));
    }
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let changes: Vec<_> = pairs.iter().take(most).map(|[name, value]| (text(name), text(value))).collect();
    let concerns_log = check_protected(call, &changes).and_then(|()| call.service.configure(&changes)).map_err(
        |error| match error {
            ChangeError::Unknown { name } => CommandError::quoting(
                "ERR Unknown option or number of arguments for CONFIG SET - '",
                name.as_bytes(),
                "'",
            ),
            ChangeError::Refused { name, reason } => {
                CommandError::new(format!("ERR CONFIG SET failed (possibly related to argument '{name}') - {reason}"))
            }
        },
    )?;
    if concerns_log && call.may_wait() {
        let (durability, complaint) = (&call.service.durability, "ERR The setting is changed, but not yet in force: ");
        return call.defer_until_done(complaint, |done| durability.when_in_force(done));
    }
    call.reply.ok();
    Ok(())
}

fn rewrite(Call { service, reply, .. }: &mut Call<'_>) -> Outcome {
    let rewritten = service.acl.lines(&service.table).and_then(|users| service.host.configuration().rewrite(&users));
    rewritten.map(|()| reply.ok()).map_err(|why| CommandError::new(format!("ERR {why}")))
}

fn resetstat(call: &mut Call<'_>) -> Outcome {
    call.service.reset_statistics(super::info::losses(call));
    call.service.desks.iter().for_each(|desk| desk.tallies.hasten());
    call.reply.ok();
    Ok(())
}
