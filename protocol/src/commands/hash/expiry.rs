//! The commands on the expiries of fields.

use super::{getter, setter, writer};
use crate::commands::elements::expiry::{Counted, counted, expire, expire_at, options, persist, report};
use crate::commands::elements::{INSERT, READ_AND_UPDATE, UPDATE, value_or_null};
use crate::commands::expiry::TimeForm::{Millis, Seconds, UnixMillis, UnixSeconds};
use crate::commands::string::options::{Condition, Grammar, Lifetime, Options};
use crate::dispatch::{Call, Command, Events, Outcome};
use crate::types::hash::Hash;

pub const COMMANDS: &[Command] = &[
    changer("hexpire", -6, |call| expire::<Hash>(call, Seconds)).summary("Has fields expire in so many seconds."),
    changer("hpexpire", -6, |call| expire::<Hash>(call, Millis)).summary("Has fields expire in so many milliseconds."),
    changer("hexpireat", -6, |call| expire::<Hash>(call, UnixSeconds))
        .summary("Has fields expire at a Unix time in seconds."),
    changer("hpexpireat", -6, |call| expire::<Hash>(call, UnixMillis))
        .summary("Has fields expire at a Unix time in milliseconds."),
    changer("hpersist", -5, persist::<Hash>).summary("Takes the expiries of fields away."),
    getter("httl", -5, |call| report::<Hash>(call, Seconds)).summary("Tells how many seconds fields have left."),
    getter("hpttl", -5, |call| report::<Hash>(call, Millis)).summary("Tells how many milliseconds fields have left."),
    getter("hexpiretime", -5, |call| report::<Hash>(call, UnixSeconds))
        .summary("Tells when fields expire, as Unix times in seconds."),
    getter("hpexpiretime", -5, |call| report::<Hash>(call, UnixMillis))
        .summary("Tells when fields expire, as Unix times in milliseconds."),
    setter("hsetex", -6, hsetex).summary("Gives fields their values and a common expiry, all or none.").keys(&[INSERT]),
    writer("hgetex", -5, hgetex)
        .summary("Returns the values of fields, and changes their expiries if asked to.")
        .keys(&[READ_AND_UPDATE]),
];

const fn changer(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    writer(name, arity, run).keys(&[UPDATE])
}

fn hsetex(call: &mut Call<'_>) -> Outcome {
    let places = options::<Hash>(call, 2)?;
    let Options { condition, field_condition, lifetime, .. } =
        Options::parse_within(call, places.clone(), Grammar::Hsetex)?;
    let (pairs, _) = counted::<Hash>(call, places.end, 2)?.as_chunks();
    let (key, now) = (call.key(1), call.store.horizon());
    call.tell(Events::Edits(match lifetime {
        Ok(Lifetime::Until(time)) if time <= now => &["hset", "hexpire", "hexpired"],
        Ok(Lifetime::Until(_)) => &["hset", "hexpire"],
        _ => &["hset"],
    }));
    let is_written = call.store.edit::<Hash, _>(key, |hash| {
        if condition.is_some_and(|condition| hash.view().exists() != (condition == Condition::Present)) {
            return Ok(false);
        }
        let lifetime = lifetime?;
        if let Some(condition) = field_condition
            && pairs.iter().any(|[name, _]| hash.view().contains(name) != (condition == Condition::Present))
        {
            return Ok(false);
        }
        for [name, value] in pairs {
            match lifetime {
                Lifetime::Endless => hash.set(name, value),
                Lifetime::Kept => hash.set_keeping_deadline(name, value),
                Lifetime::Until(time) if time <= now => hash.remove(name),
                Lifetime::Until(time) => {
                    hash.set_keeping_deadline(name, value);
                    expire_at(hash, name, time, now)
                }
            };
        }
        Ok(true)
    })?;
    call.reply.integer(is_written.into());
    Ok(())
}

fn hgetex(call: &mut Call<'_>) -> Outcome {
    let places = options::<Hash>(call, 2)?;
    let Options { lifetime, .. } = Options::parse_within(call, places.clone(), Grammar::Hgetex)?;
    let (key, names, now) = (call.key(1), counted::<Hash>(call, places.end, 1)?, call.store.horizon());
    call.tell(match lifetime {
        Ok(Lifetime::Until(time)) => Hash::EVENTS[usize::from(time <= now)],
        _ => Events::Edits(&["hpersist"]),
    });
    call.reply.array(names.len());
    call.store.edit::<Hash, _>(key, |hash| {
        let lifetime = lifetime?;
        for name in names {
            let value = hash.view().get(name);
            value_or_null::<Hash>(call.reply, value);
            match lifetime {
                Lifetime::Endless => hash.clear_deadline(name),
                Lifetime::Until(time) if value.is_some() => expire_at(hash, name, time, now),
                Lifetime::Until(_) | Lifetime::Kept => false,
            };
        }
        Ok(())
    })
}
