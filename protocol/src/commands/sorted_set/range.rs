//! Ranges of a sorted set, by rank, by score or by name.

use std::ops::{Bound, Range};

use super::{getter, reader, writer};
use crate::commands::arguments::ranks;
use crate::commands::elements::{DELETE, DESTINATION, Listing, SOURCE, store};
use crate::dispatch::{Call, Command, CommandError, Flags, Outcome, Target};
use crate::resp::{parse_integer, parse_lenient_double};
use crate::types::View;
use crate::types::sorted_set::Direction::{self, Ascending, Descending};
use crate::types::sorted_set::{Cut, SortedSet};

pub const COMMANDS: &[Command] = &[
    reader("zrange", -4, |call| list(call, None))
        .aims_at::<SortedSet>(Target::Indexed)
        .summary("Returns the members in a range of ranks, scores or names."),
    reader("zrevrange", -4, |call| list(call, Some((By::Rank, Descending))))
        .summary("Returns the members in a range of ranks, counted from the highest."),
    reader("zrangebyscore", -4, |call| list(call, Some((By::Score, Ascending))))
        .summary("Returns the members in a range of scores."),
    reader("zrevrangebyscore", -4, |call| list(call, Some((By::Score, Descending))))
        .summary("Returns the members in a range of scores, from the highest."),
    reader("zrangebylex", -4, |call| list(call, Some((By::Name, Ascending))))
        .summary("Returns the members in a range of names, where all scores are equal."),
    reader("zrevrangebylex", -4, |call| list(call, Some((By::Name, Descending))))
        .summary("Returns the members in a range of names from the last, where all scores are equal."),
    writer("zrangestore", -5, zrangestore)
        .summary("Stores what ZRANGE would return.")
        .flags(&[Flags::DENYOOM])
        .keys(&[DESTINATION, SOURCE])
        .costly(),
    getter("zcount", 4, |call| count(call, By::Score)).summary("Counts the members in a range of scores."),
    getter("zlexcount", 4, |call| count(call, By::Name))
        .summary("Counts the members in a range of names, where all scores are equal."),
    remover("zremrangebyrank", |call| remove(call, By::Rank)).summary("Removes the members in a range of ranks."),
    remover("zremrangebyscore", |call| remove(call, By::Score)).summary("Removes the members in a range of scores."),
    remover("zremrangebylex", |call| remove(call, By::Name))
        .summary("Removes the members in a range of names, where all scores are equal."),
];

const fn remover(name: &'static str, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    writer(name, 4, run).keys(&[DELETE]).costly()
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum By {
    Rank,
    Score,
    Name,
}

enum Interval<'a> {
    /// Counted in this direction.
    Ranks(i64, i64, Direction),
    Scores(Bound<f64>, Bound<f64>),
    Names(Cut<'a>, Cut<'a>),
}

impl<'a> Interval<'a> {
    /// The two ends come in the order of `direction`.
    fn parse(by: By, first: &'a [u8], last: &'a [u8], direction: Direction) -> Result<Self, CommandError> {
        let (min, max) = if direction == Ascending { (first, last) } else { (last, first) };
        match by {
            By::Rank => (parse_integer(first).zip(parse_integer(last)))
                .map(|(first, last)| Self::Ranks(first, last, direction))
                .ok_or(CommandError::NOT_AN_INTEGER),
            By::Score => Ok(Self::Scores(parse_bound(min)?, parse_bound(max)?)),
            By::Name => Ok(Self::Names(parse_cut(min, true)?, parse_cut(max, false)?)),
        }
    }

    /// The ranks of its members, counted from the lowest.
    fn locate(&self, set: View<'_, SortedSet>) -> Range<usize> {
        match *self {
            Self::Ranks(first, last, direction) => {
                let counted = ranks(first, last, set.len());
                direction.within(0..set.len(), counted.start, counted.len())
            }
            Self::Scores(min, max) => set.ranks_of_scores((min, max)),
            Self::Names(from, to) => set.ranks_of_names(from, to),
        }
    }
}

fn parse_bound(text: &[u8]) -> Result<Bound<f64>, CommandError> {
    let bound = match text {
        [b'(', number @ ..] => parse_lenient_double(number).map(Bound::Excluded),
        number => parse_lenient_double(number).map(Bound::Included),
    };
    bound.ok_or(CommandError::Fixed("ERR min or max is not a float"))
}

fn parse_cut(text: &[u8], is_min: bool) -> Result<Cut<'_>, CommandError> {
    match (text, is_min) {
        (b"-", _) => Ok(Cut::Start),
        (b"+", _) => Ok(Cut::End),
        ([b'[', name @ ..], true) | ([b'(', name @ ..], false) => Ok(Cut::Before(name)),
        ([b'[' | b'(', name @ ..], _) => Ok(Cut::After(name)),
        _ => Err(CommandError::Fixed("ERR min or max not valid string range item")),
    }
}

/// What follows the key of ZRANGE and its kin.
struct Query<'a> {
    interval: Interval<'a>,
    direction: Direction,
    offset: usize,
    limit: usize,
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// The range starts at argument `start`. `fixed` is what the command's name has settled.
    fn parse(
        call: &Call<'a>,
        start: usize,
        fixed: Option<(By, Direction)>,
        may_show_scores: bool,
    ) -> Result<Self, CommandError> {
        const NO_LIMIT: i64 = -1;
        let (mut by, mut direction) = fixed.unzip();
        let (mut offset, mut limit, mut with_scores) = (0, NO_LIMIT, false);
        let mut position = start + 2;
        while let Some(word) = call.args.get(position) {
            let is = |name: &str| word.eq_ignore_ascii_case(name.as_bytes());
            match () {
                () if may_show_scores && is("withscores") => with_scores = true,
                () if position + 2 < call.args.len() && is("limit") => {
                    (offset, limit) = (call.integer(position + 1)?, call.integer(position + 2)?);
                    position += 2;
                }
                () if direction.is_none() && is("rev") => direction = Some(Descending),
                () if by.is_none() && is("byscore") => by = Some(By::Score),
                () if by.is_none() && is("bylex") => by = Some(By::Name),
                () => return Err(CommandError::SYNTAX),
            }
            position += 1;
        }
        let (by, direction) = (by.unwrap_or(By::Rank), direction.unwrap_or(Ascending));
        match by {
            By::Rank if limit != NO_LIMIT => {
                return Err(CommandError::Fixed(
                    "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
                ));
            }
            By::Rank => offset = 0,
            By::Name if with_scores => {
                return Err(CommandError::Fixed(
                    "ERR syntax error, WITHSCORES not supported in combination with BYLEX",
                ));
            }
            By::Name | By::Score => {}
        }
        let interval = Interval::parse(by, call.args[start], call.args[start + 1], direction)?;
        // A negative offset passes over everything, and a negative limit takes everything.
        let [offset, limit] = [offset, limit].map(|number| usize::try_from(number).unwrap_or(usize::MAX));
        Ok(Self { interval, direction, offset, limit, with_scores })
    }

    fn locate(&self, set: View<'_, SortedSet>) -> Range<usize> {
        self.direction.within(self.interval.locate(set), self.offset, self.limit)
    }
}

fn list(call: &mut Call<'_>, fixed: Option<(By, Direction)>) -> Outcome {
    let query = Query::parse(call, 2, fixed, true)?;
    let set = call.store.view::<SortedSet>(call.key(1))?;
    let (ranks, listing) = (query.locate(set), Listing::new(call.reply, query.with_scores));
    listing.begin(call.reply, ranks.len());
    set.range(ranks, query.direction).for_each(|member| listing.write::<SortedSet>(call.reply, member));
    Ok(())
}

fn zrangestore(call: &mut Call<'_>) -> Outcome {
    let query = Query::parse(call, 3, None, false)?;
    let set = call.store.view::<SortedSet>(call.key(2))?;
    store::<SortedSet>(call, set.range(query.locate(set), Ascending).collect())
}

fn count(call: &mut Call<'_>, by: By) -> Outcome {
    let interval = Interval::parse(by, call.args[2], call.args[3], Ascending)?;
    call.reply.count(interval.locate(call.store.view(call.key(1))?).len());
    Ok(())
}

fn remove(call: &mut Call<'_>, by: By) -> Outcome {
    let interval = Interval::parse(by, call.args[2], call.args[3], Ascending)?;
    call.store.edit::<SortedSet, _>(call.key(1), |set| {
        let ranks = interval.locate(set.view());
        call.reply.count(ranks.len());
        set.remove_range(ranks);
        Ok(())
    })
}
