//! Garnet's commands on the expiries of members. They are those on a hash's fields, under other names.

use super::{getter, writer};
use crate::commands::elements::UPDATE;
use crate::commands::elements::expiry::{expire, persist, report};
use crate::commands::expiry::TimeForm::{Millis, Seconds, UnixMillis, UnixSeconds};
use crate::dispatch::{Call, Command, Flags, Outcome};
use crate::types::sorted_set::SortedSet;

pub const COMMANDS: &[Command] = &[
    changer("zexpire", -6, |call| expire::<SortedSet>(call, Seconds)).summary("Has members expire in so many seconds."),
    changer("zpexpire", -6, |call| expire::<SortedSet>(call, Millis))
        .summary("Has members expire in so many milliseconds."),
    changer("zexpireat", -6, |call| expire::<SortedSet>(call, UnixSeconds))
        .summary("Has members expire at a Unix time in seconds."),
    changer("zpexpireat", -6, |call| expire::<SortedSet>(call, UnixMillis))
        .summary("Has members expire at a Unix time in milliseconds."),
    changer("zpersist", -5, persist::<SortedSet>).summary("Takes the expiries of members away."),
    reporter("zttl", |call| report::<SortedSet>(call, Seconds)).summary("Tells how many seconds members have left."),
    reporter("zpttl", |call| report::<SortedSet>(call, Millis))
        .summary("Tells how many milliseconds members have left."),
    reporter("zexpiretime", |call| report::<SortedSet>(call, UnixSeconds))
        .summary("Tells when members expire, as Unix times in seconds."),
    reporter("zpexpiretime", |call| report::<SortedSet>(call, UnixMillis))
        .summary("Tells when members expire, as Unix times in milliseconds."),
];

const fn changer(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    writer(name, arity, run).flags(&[Flags::FAST]).keys(&[UPDATE]).not_in_valkey()
}

const fn reporter(name: &'static str, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    getter(name, -5, run).not_in_valkey()
}
