//! Unions, intersections and differences of sorted sets, and of sets among them.

use super::{reader, writer};
use crate::commands::elements::{DESTINATION, Listing, READ, SOURCE, parse_limit, store};
use crate::dispatch::{Call, Command, CommandError, Flags, Keyspace, Outcome, view_of};
use crate::resp::parse_double;
use crate::types::sorted_set::SortedSet;
use crate::types::sorted_set::algebra::{Aggregate, Scored, Source, Weighted, difference, intersection, union};

pub const COMMANDS: &[Command] = &[
    lister("zunion", |call| list(call, Operation::Union))
        .summary("Returns the members that any of several sorted sets has, with their scores combined."),
    lister("zinter", |call| list(call, Operation::Intersection))
        .summary("Returns the members that all of several sorted sets have, with their scores combined."),
    lister("zdiff", |call| list(call, Operation::Difference))
        .summary("Returns the members of a sorted set that none of some others has."),
    lister("zintercard", zintercard).summary("Counts the members that all of several sorted sets have."),
    storer("zunionstore", |call| keep(call, Operation::Union)).summary("Stores what ZUNION would return."),
    storer("zinterstore", |call| keep(call, Operation::Intersection)).summary("Stores what ZINTER would return."),
    storer("zdiffstore", |call| keep(call, Operation::Difference)).summary("Stores what ZDIFF would return."),
];

const fn lister(name: &'static str, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    reader(name, -3, run).keys(const { &[READ.counted(1)] }).costly()
}

const fn storer(name: &'static str, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    writer(name, -4, run).flags(&[Flags::DENYOOM]).keys(const { &[DESTINATION, SOURCE.counted(1)] }).costly()
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Union,
    Intersection,
    Difference,
}

/// What becomes of the result.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    List,
    Store,
    Count,
}

struct Request<'a> {
    operands: Vec<Weighted<'a>>,
    aggregate: Aggregate,
    with_scores: bool,
    limit: usize,
}

impl<'a> Request<'a> {
    /// The operands borrow `store` alone, so that a reply can be written meanwhile.
    fn parse(
        call: &Call<'_>,
        store: &'a Keyspace<'_>,
        operation: Operation,
        purpose: Purpose,
    ) -> Result<Self, CommandError> {
        const AGGREGATES: &[(&str, Aggregate)] =
            &[("sum", Aggregate::Sum), ("min", Aggregate::Min), ("max", Aggregate::Max)];
        let start = if purpose == Purpose::Store { 3 } else { 2 };
        let Ok(count @ 1..) = usize::try_from(call.integer(start - 1)?) else {
            let name = call.command.name;
            return Err(CommandError::new(format!("ERR at least 1 input key is needed for '{name}' command")));
        };
        if count > call.args.len() - start {
            return Err(CommandError::SYNTAX);
        }
        let mut request =
            Self { operands: Vec::new(), aggregate: Aggregate::Sum, with_scores: false, limit: usize::MAX };
        for position in start..start + count {
            let record = store.read(call.key(position))?;
            let source = view_of(record).map(Source::Sorted).or_else(|_| view_of(record).map(Source::Set))?;
            request.operands.push(source.into());
        }
        let combines_scores = operation != Operation::Difference && purpose != Purpose::Count;
        let mut position = start + count;
        while let [word, rest @ ..] = &call.args[position..] {
            let is = |name: &str| word.eq_ignore_ascii_case(name.as_bytes());
            position += 1 + if combines_scores && rest.len() >= count && is("weights") {
                for (operand, weight) in request.operands.iter_mut().zip(rest) {
                    operand.weight =
                        parse_double(weight).ok_or(CommandError::Fixed("ERR weight value is not a float"))?;
                }
                count
            } else if combines_scores && is("aggregate") {
                request.aggregate = call.choice(position + 1, AGGREGATES)?;
                1
            } else if purpose == Purpose::Count && is("limit") {
                request.limit = parse_limit(rest.first().ok_or(CommandError::SYNTAX)?)?;
                1
            } else if purpose == Purpose::List && is("withscores") {
                request.with_scores = true;
                0
            } else {
                return Err(CommandError::SYNTAX);
            };
        }
        Ok(request)
    }

    /// The result, in order.
    fn run(self, operation: Operation) -> Vec<Scored<'a>> {
        let mut members = match operation {
            Operation::Union => union(self.operands, self.aggregate),
            Operation::Intersection => intersection(self.operands, self.aggregate).collect(),
            Operation::Difference => difference(self.operands),
        };
        members.sort_unstable_by(|(a, a_score), (b, b_score)| {
            a_score.partial_cmp(b_score).expect("no score is NaN").then_with(|| a.as_ref().cmp(b.as_ref()))
        });
        members
    }
}

fn list(call: &mut Call<'_>, operation: Operation) -> Outcome {
    let request = Request::parse(call, &call.store, operation, Purpose::List)?;
    let (listing, members) = (Listing::new(call.reply, request.with_scores), request.run(operation));
    listing.begin(call.reply, members.len());
    members.iter().for_each(|(member, score)| listing.write::<SortedSet>(call.reply, (member.as_ref(), *score)));
    Ok(())
}

fn keep(call: &mut Call<'_>, operation: Operation) -> Outcome {
    let members = Request::parse(call, &call.store, operation, Purpose::Store)?.run(operation);
    store::<SortedSet>(call, members.into_iter().collect())
}

fn zintercard(call: &mut Call<'_>) -> Outcome {
    let request = Request::parse(call, &call.store, Operation::Intersection, Purpose::Count)?;
    call.reply.count(intersection(request.operands, request.aggregate).take(request.limit).count());
    Ok(())
}
