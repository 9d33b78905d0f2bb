//! Setting, reading and removing the expiries of a hash's fields and of a sorted set's members.

use std::ops::Range;

use almandine_core::UnixMillis;

use crate::commands::expiry::{Conditions, TimeForm};
use crate::dispatch::{Call, CommandError, Events, Outcome};
use crate::types::hash::Hash;
use crate::types::sorted_set::SortedSet;
use crate::types::{Draft, Expiring};

/// The replies for one element.
const ABSENT: i64 = -2;
const NO_EXPIRY: i64 = -1;
const REFUSED: i64 = 0;
const DONE: i64 = 1;
const REMOVED: i64 = 2;

/// A type whose commands end in a keyword, a number, and so many elements.
pub trait Counted: Expiring {
    const KEYWORD: &[u8];
    const MISCOUNT: CommandError;
    /// For elements that get an expiry, and for those whose time has come.
    const EVENTS: [Events; 2];
}

impl Counted for Hash {
    const KEYWORD: &[u8] = b"fields";
    const EVENTS: [Events; 2] = [Events::Edits(&["hexpire"]), Events::Edits(&["hexpired"])];
    const MISCOUNT: CommandError =
        CommandError::Fixed("ERR numfields should be greater than 0 and match the provided number of fields");
}

impl Counted for SortedSet {
    const KEYWORD: &[u8] = b"members";
    const EVENTS: [Events; 2] = [Events::Edits(&["zexpire"]), Events::Edits(&["zexpired"])];
    const MISCOUNT: CommandError =
        CommandError::Fixed("ERR nummembers should be greater than 0 and match the provided number of members");
}

/// The places of the options, which run from `start` to the keyword.
pub fn options<T: Counted>(call: &Call<'_>, start: usize) -> Result<Range<usize>, CommandError> {
    let keyword = (start..call.args.len() - 1).find(|&at| call.args[at].eq_ignore_ascii_case(T::KEYWORD));
    Ok(start..keyword.ok_or(T::MISCOUNT)?)
}

/// The arguments after the keyword at `position` and its number. Each element has `width` of them.
pub fn counted<'a, T: Counted>(call: &Call<'a>, position: usize, width: i64) -> Result<&'a [&'a [u8]], CommandError> {
    if !call.args[position].eq_ignore_ascii_case(T::KEYWORD) {
        return Err(CommandError::SYNTAX);
    }
    let (count, rest) = (call.integer(position + 1)?, &call.args[position + 2..]);
    if count > 0 && count.checked_mul(width) == Some(rest.len() as i64) { Ok(rest) } else { Err(T::MISCOUNT) }
}

/// Gives an element that is there its expiry, or removes it if that time has come. Says whether it is still there.
pub fn expire_at<T: Expiring>(draft: &mut Draft<'_, T>, name: &[u8], time: UnixMillis, now: UnixMillis) -> bool {
    if time > now {
        draft.set_deadline(name, time.0);
    } else {
        draft.remove(name);
    }
    time > now
}

/// Replies with what `change` says of each element that is there.
fn change_each<T: Counted>(
    call: &mut Call<'_>,
    names: &[&[u8]],
    change: impl Fn(&mut Draft<'_, T>, &[u8]) -> i64,
) -> Outcome {
    let key = call.key(1);
    call.reply.array(names.len());
    call.store.edit::<T, _>(key, |draft| {
        for name in names {
            call.reply.integer(if draft.view().contains(name) { change(draft, name) } else { ABSENT });
        }
        Ok(())
    })
}

pub fn expire<T: Counted>(call: &mut Call<'_>, form: TimeForm) -> Outcome {
    let options = options::<T>(call, 3)?;
    let conditions = Conditions::parse(&call.args[options.clone()])?;
    let names = counted::<T>(call, options.end, 1)?;
    let (time, now) = (form.parse(call, 2, 0)?, call.store.horizon());
    call.tell(T::EVENTS[usize::from(time <= now)]);
    change_each::<T>(call, names, |draft, name| {
        if !conditions.allow(draft.view().deadline(name).map(UnixMillis), time) {
            return REFUSED;
        }
        if expire_at(draft, name, time, now) { DONE } else { REMOVED }
    })
}

pub fn persist<T: Counted>(call: &mut Call<'_>) -> Outcome {
    let names = counted::<T>(call, 2, 1)?;
    change_each::<T>(call, names, |draft, name| if draft.clear_deadline(name) { DONE } else { NO_EXPIRY })
}

pub fn report<T: Counted>(call: &mut Call<'_>, form: TimeForm) -> Outcome {
    let names =
        counted::<T>(call, 2, 1).map_err(|error| if error == T::MISCOUNT { CommandError::SYNTAX } else { error })?;
    let (view, now) = (call.store.view::<T>(call.key(1))?, call.store.now());
    call.reply.array(names.len());
    for name in names {
        call.reply.integer(match view.deadline(name) {
            Some(time) => form.express(UnixMillis(time), now),
            None if view.contains(name) => NO_EXPIRY,
            None => ABSENT,
        });
    }
    Ok(())
}
