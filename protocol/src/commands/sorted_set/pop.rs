//! Taking the lowest or the highest members, at once or when there are some.

use std::ops::Range;

use super::writer;
use crate::commands::arguments::MultiPop;
use crate::commands::elements::{Listing, TAKE, pop_count};
use crate::dispatch::{Call, Command, CommandError, Events, Flags, KeySpec, Outcome, Timeout, Wait, view_of};
use crate::types::Type;
use crate::types::sorted_set::Direction::{self, Ascending, Descending};
use crate::types::sorted_set::SortedSet;

const SIDES: &[(&str, Direction)] = &[("min", Ascending), ("max", Descending)];

pub const COMMANDS: &[Command] = &[
    writer("zpopmin", -2, |call| pop(call, Ascending))
        .summary("Takes the lowest members off a sorted set.")
        .flags(&[Flags::FAST])
        .keys(&[TAKE]),
    writer("zpopmax", -2, |call| pop(call, Descending))
        .summary("Takes the highest members off a sorted set.")
        .flags(&[Flags::FAST])
        .keys(&[TAKE]),
    waiter("bzpopmin", |call| pop_or_wait(call, Ascending))
        .summary("Takes the lowest member of the first of several sorted sets that has one, or waits for one."),
    waiter("bzpopmax", |call| pop_or_wait(call, Descending))
        .summary("Takes the highest member of the first of several sorted sets that has one, or waits for one."),
    writer("zmpop", -4, |call| pop_many(call, 1))
        .summary("Takes members off one end of the first of several sorted sets that has any.")
        .keys(&[TAKE.counted(1)]),
    writer("bzmpop", -5, |call| pop_many(call, 2))
        .summary("Does what ZMPOP does, or waits until it can.")
        .flags(&[Flags::BLOCKING])
        .keys(&[KeySpec { start: 2, ..TAKE }.counted(1)]),
];

const fn waiter(name: &'static str, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    writer(name, -3, run).flags(&[Flags::FAST, Flags::BLOCKING]).keys(const { &[TAKE.and_all_but_last()] })
}

/// Removes up to `count` members from the key at `position`, and lists them: as an array, or in one begun.
#[inline]
fn take(
    call: &mut Call<'_>,
    position: usize,
    (direction, count): (Direction, usize),
    listing: Listing,
    is_array: bool,
) -> Outcome {
    call.tell(Events::Edits(if direction == Ascending { &["zpopmin"] } else { &["zpopmax"] }));
    call.store.edit::<SortedSet, _>(call.key(position), |set| {
        let ranks = direction.within(0..set.view().len(), 0, count);
        if is_array {
            listing.begin(call.reply, ranks.len());
        }
        set.view().range(ranks.clone(), direction).for_each(|member| listing.write::<SortedSet>(call.reply, member));
        set.remove_range(ranks);
        Ok(())
    })
}

fn pop(call: &mut Call<'_>, direction: Direction) -> Outcome {
    let count = pop_count(call)?;
    let listing = if count.is_some() { Listing::new(call.reply, true) } else { Listing::Flat };
    take(call, 1, (direction, count.unwrap_or(1)), listing, true)
}

/// The position of the first of `keys` that exists.
fn first_present(call: &Call<'_>, keys: Range<usize>) -> Result<Option<usize>, CommandError> {
    for position in keys {
        if view_of::<SortedSet>(call.store.peek(call.key(position))?)?.exists() {
            return Ok(Some(position));
        }
    }
    Ok(None)
}

fn pop_or_wait(call: &mut Call<'_>, direction: Direction) -> Outcome {
    let keys = 1..call.args.len() - 1;
    let timeout = Timeout::seconds(call, keys.end)?;
    let Some(position) = first_present(call, keys.clone())? else {
        return call.wait(Wait::new(Type::SortedSet, keys, timeout));
    };
    call.reply.array(3);
    call.reply.bulk(call.args[position]);
    take(call, position, (direction, 1), Listing::Flat, false)
}

/// The number of keys is at `start`. If there is an argument before it, that is a timeout.
fn pop_many(call: &mut Call<'_>, start: usize) -> Outcome {
    let MultiPop { keys, side, count } = MultiPop::parse(call, start, SIDES)?;
    let timeout = (start > 1).then(|| Timeout::seconds(call, 1)).transpose()?;
    match (first_present(call, keys.clone())?, timeout) {
        (Some(position), _) => {
            call.reply.array(2);
            call.reply.bulk(call.args[position]);
            return take(call, position, (side, count), Listing::Pairs, true);
        }
        (None, Some(timeout)) => return call.wait(Wait::new(Type::SortedSet, keys, timeout)),
        (None, None) => call.reply.null_array(),
    }
    Ok(())
}
