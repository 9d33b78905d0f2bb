//! Finding the members within a circle, a box or a polygon.

mod query;

use query::{Destination, Details, Grammar, Query};

use super::{geo, reader, write_distance, write_point};
use crate::commands::elements::READ;
use crate::dispatch::{Call, Command, Events, Flags, KeyFlags, KeySpec, Outcome};
use crate::resp::Reply;
use crate::types::geo::Point;
use crate::types::sorted_set::{Direction, SortedSet};
use crate::types::{Draft, View};

const REPLACED: KeyFlags = KeyFlags::OW.union(KeyFlags::UPDATE);

pub const COMMANDS: &[Command] = &[
    reader("geosearch", -7, |call| search(call, Grammar::Search))
        .summary("Returns the members within a circle, a box or a polygon.")
        .costly(),
    storer("geosearchstore", -8, |call| search(call, Grammar::SearchAndStore))
        .summary("Gives a key the members that GEOSEARCH finds.")
        .keys(&[KeySpec::at(1, &[REPLACED]), KeySpec::at(2, &[READ.flags])]),
    storer("georadius", -6, |call| search(call, Grammar::AroundPoint))
        .tells(Events::Sets(&["georadiusstore"]))
        .summary("Returns or stores the members within a distance of a place.")
        .keys(&keys_with_options_from(6))
        .keys_found_by(keys_of_radius),
    reader("georadius_ro", -6, |call| search(call, Grammar::AroundPoint))
        .summary("Returns the members within a distance of a place.")
        .costly(),
    storer("georadiusbymember", -5, |call| search(call, Grammar::AroundMember))
        .tells(Events::Sets(&["georadiusstore"]))
        .summary("Returns or stores the members within a distance of one of them.")
        .keys(&keys_with_options_from(5))
        .keys_found_by(keys_of_radius),
    reader("georadiusbymember_ro", -5, |call| search(call, Grammar::AroundMember))
        .summary("Returns the members within a distance of one of them.")
        .costly(),
];

const fn storer(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    geo(name, arity, run).flags(&[Flags::WRITE, Flags::DENYOOM]).costly()
}

const fn keys_with_options_from(start: usize) -> [KeySpec; 3] {
    const MAY_BE_REPLACED: &[KeyFlags] = &[REPLACED, KeyFlags::VARIABLE_FLAGS];
    [READ, KeySpec::after("STORE", start, MAY_BE_REPLACED), KeySpec::after("STOREDIST", start, MAY_BE_REPLACED)]
}

/// The last destination counts. From argument 5 on, only a destination can be named like an option.
fn keys_of_radius(args: &[&[u8]], found: &mut dyn FnMut(usize, KeyFlags)) {
    found(1, READ.flags);
    let (mut destination, mut position) = (None, 5);
    while position + 1 < args.len() {
        if [&b"store"[..], b"storedist"].iter().any(|word| args[position].eq_ignore_ascii_case(word)) {
            position += 1;
            destination = Some(position);
        }
        position += 1;
    }
    destination.into_iter().for_each(|position| found(position, REPLACED));
}

struct Found<'a> {
    name: &'a [u8],
    score: f64,
    meters: f64,
    /// How many were found before it. It breaks ties.
    turn: usize,
}

fn find<'a>(set: View<'a, SortedSet>, query: &Query) -> Vec<Found<'a>> {
    let Some(shape) = &query.shape else { return Vec::new() };
    let candidates =
        shape.score_ranges().flat_map(|scores| set.range(set.ranks_of_scores(scores), Direction::Ascending));
    let inside =
        candidates.filter_map(|(name, score)| Some((name, score, shape.distance_if_inside(Point::of_score(score))?)));
    let mut found: Vec<Found<'_>> = (inside.take(if query.takes_any { query.most } else { usize::MAX }).enumerate())
        .map(|(turn, (name, score, meters))| Found { name, score, meters, turn })
        .collect();

    if let Some(direction) = query.order {
        let sign = if direction == Direction::Ascending { 1.0 } else { -1.0 };
        let order =
            |a: &Found<'_>, b: &Found<'_>| (sign * a.meters).total_cmp(&(sign * b.meters)).then(a.turn.cmp(&b.turn));
        if query.most < found.len() {
            found.select_nth_unstable_by(query.most, order);
            found.truncate(query.most);
        }
        found.sort_unstable_by(order);
    }
    found
}

fn search(call: &mut Call<'_>, grammar: Grammar) -> Outcome {
    let set = call.store.view::<SortedSet>(call.key(if grammar == Grammar::SearchAndStore { 2 } else { 1 }))?;
    let query = Query::parse(call, grammar, set)?;
    let found = find(set, &query);
    let Some(Destination { position, keeps_distances }) = query.destination else {
        call.reply.array(found.len());
        found.iter().for_each(|found| write_found(call.reply, found, &query));
        return Ok(());
    };
    let score = |found: &Found<'_>| if keeps_distances { found.meters / query.unit_meters } else { found.score };
    let result: Draft<'_, SortedSet> = found.iter().map(|found| (found.name, score(found))).collect();
    call.reply.count(result.view().len());
    Ok(call.store.replace(call.key(position), result)?)
}

fn write_found(reply: &mut Reply, found: &Found<'_>, query: &Query) {
    if !query.details.is_empty() {
        reply.array(1 + query.details.iter().count());
    }
    reply.bulk(found.name);
    if query.details.contains(Details::DISTANCE) {
        write_distance(reply, found.meters / query.unit_meters);
    }
    if query.details.contains(Details::HASH) {
        reply.integer(found.score as i64);
    }
    if query.details.contains(Details::PLACE) {
        write_point(reply, Point::of_score(found.score));
    }
}
