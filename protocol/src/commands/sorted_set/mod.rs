//! Sorted sets: the commands that name members.

mod algebra;
mod expiry;
mod pop;
mod range;

use smallvec::SmallVec;

use super::counter::NOT_A_FLOAT;
use super::elements::{self, BY_CHANCE, DELETE, LOOK, READ, READ_AND_UPDATE, UPDATE, random, scan, value_or_null};
use crate::dispatch::{Call, Categories, Command, CommandError, Events, Flags, Outcome, Target};
use crate::resp::parse_double;
use crate::types::sorted_set::{Added, Direction, Rule, SortedSet};

pub const COMMANDS: &[&[Command]] = &[MEMBERS, algebra::COMMANDS, expiry::COMMANDS, pop::COMMANDS, range::COMMANDS];

const MEMBERS: &[Command] = &[
    writer("zadd", -4, |call| add(call, Rule::default()))
        .aims_at::<SortedSet>(Target::Scored)
        .summary("Adds members to a sorted set, or changes their scores.")
        .flags(&[Flags::DENYOOM, Flags::FAST])
        .keys(&[UPDATE]),
    writer("zincrby", 4, |call| add(call, Rule { increments: true, ..Rule::default() }))
        .aims_at::<SortedSet>(Target::Scored)
        .summary("Adds an amount to a member's score.")
        .flags(&[Flags::DENYOOM, Flags::FAST])
        .keys(&[READ_AND_UPDATE]),
    writer("zrem", -3, elements::remove::<SortedSet>)
        .aims_at::<SortedSet>(Target::Ranked)
        .summary("Removes members from a sorted set.")
        .flags(&[Flags::FAST])
        .keys(&[DELETE]),
    getter("zcard", 2, elements::length::<SortedSet>).summary("Counts the members of a sorted set.").keys(&[LOOK]),
    getter("zscore", 3, elements::get::<SortedSet>)
        .aims_at::<SortedSet>(Target::Found)
        .summary("Returns a member's score."),
    getter("zmscore", -3, elements::get_many::<SortedSet>)
        .aims_at::<SortedSet>(Target::Found)
        .summary("Returns the scores of several members."),
    getter("zrank", -3, |call| rank(call, Direction::Ascending))
        .aims_at::<SortedSet>(Target::Ranked)
        .summary("Tells how many members come before one."),
    getter("zrevrank", -3, |call| rank(call, Direction::Descending))
        .aims_at::<SortedSet>(Target::Ranked)
        .summary("Tells how many members come after one."),
    reader("zrandmember", -2, random::pick::<SortedSet>)
        .summary("Returns members of a sorted set, by chance.")
        .tips(BY_CHANCE)
        .costly(),
    reader("zscan", -3, scan::scan::<SortedSet>)
        .summary("Returns some members of a sorted set, and a cursor from which to go on.")
        .tips(BY_CHANCE)
        .costly(),
];

const fn writer(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    Command::new(name, arity, run).categories(&[Categories::SORTEDSET]).flags(&[Flags::WRITE])
}

const fn reader(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    Command::new(name, arity, run).categories(&[Categories::SORTEDSET]).flags(&[Flags::READONLY]).keys(&[READ])
}

const fn getter(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    reader(name, arity, run).flags(&[Flags::FAST])
}

/// What follows ZADD's key.
struct Addition<'a> {
    rule: Rule,
    /// CH: changed members count too.
    counts_changes: bool,
    /// Scores and names. There is at least one pair.
    pairs: &'a [[&'a [u8]; 2]],
}

impl<'a> Addition<'a> {
    #[inline]
    fn parse(mut arguments: &'a [&'a [u8]], mut rule: Rule) -> Result<Self, CommandError> {
        let mut counts_changes = false;
        while let [word @ [b'A'..=b'z', ..], rest @ ..] = arguments {
            let is = |name: &str| word.eq_ignore_ascii_case(name.as_bytes());
            *match () {
                () if is("nx") => &mut rule.only_new,
                () if is("xx") => &mut rule.only_existing,
                () if is("gt") => &mut rule.only_greater,
                () if is("lt") => &mut rule.only_less,
                () if is("incr") => &mut rule.increments,
                () if is("ch") => &mut counts_changes,
                () => break,
            } = true;
            arguments = rest;
        }
        let (pairs @ [_, ..], []) = arguments.as_chunks() else { return Err(CommandError::SYNTAX) };
        let complaint = if rule.only_new && rule.only_existing {
            "ERR XX and NX options at the same time are not compatible"
        } else if u8::from(rule.only_new) + u8::from(rule.only_greater) + u8::from(rule.only_less) > 1 {
            "ERR GT, LT, and/or NX options at the same time are not compatible"
        } else if rule.increments && pairs.len() > 1 {
            "ERR INCR option supports a single increment-element pair"
        } else {
            return Ok(Self { rule, counts_changes, pairs });
        };
        Err(CommandError::Fixed(complaint))
    }
}

#[inline]
fn add(call: &mut Call<'_>, rule: Rule) -> Outcome {
    let Addition { rule, counts_changes, pairs } = Addition::parse(&call.args[2..], rule)?;
    if rule.increments {
        call.tell(Events::Edits(&["zincr"]));
    }
    let mut scores = SmallVec::<[f64; 16]>::new();
    for [score, _] in pairs {
        scores.push(parse_double(score).ok_or(NOT_A_FLOAT)?);
    }
    call.store.edit::<SortedSet, _>(call.key(1), |set| {
        let (mut count, mut last_score) = (0, None);
        for ([_, name], &score) in pairs.iter().zip(&scores) {
            let (counts, score) = match set.add(name, score, rule) {
                Added::New(score) => (true, score),
                Added::Changed(score) => (counts_changes, score),
                Added::Unchanged(score) => (false, score),
                Added::Refused => continue,
                Added::NotANumber => return Err(CommandError::Fixed("ERR resulting score is not a number (NaN)")),
            };
            (count, last_score) = (count + usize::from(counts), Some(score));
        }
        if rule.increments {
            value_or_null::<SortedSet>(call.reply, last_score)
        } else {
            call.reply.count(count)
        }
        Ok(())
    })
}

fn rank(call: &mut Call<'_>, direction: Direction) -> Outcome {
    let with_score = match call.args.len() {
        3 => false,
        4 => call.choice(3, &[("withscore", true)])?,
        _ => return Err(CommandError::wrong_arity(call.command.name)),
    };
    let set = call.store.view::<SortedSet>(call.key(1))?;
    let in_direction = |rank: usize| if direction == Direction::Ascending { rank } else { set.len() - 1 - rank };
    match (set.rank(call.args[2]), with_score) {
        (None, false) => call.reply.null(),
        (None, true) => call.reply.null_array(),
        (Some((rank, _)), false) => call.reply.count(in_direction(rank)),
        (Some((rank, score)), true) => {
            call.reply.array(2);
            call.reply.count(in_direction(rank));
            call.reply.double(score);
        }
    }
    Ok(())
}
