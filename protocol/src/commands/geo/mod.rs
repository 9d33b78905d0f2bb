//! Sorted sets as maps, whose scores stand for places.

mod search;

use smallvec::SmallVec;

use super::counter::NOT_A_FLOAT;
use super::elements::{READ, UPDATE};
use crate::dispatch::{Call, Categories, Command, CommandError, Events, Flags, Outcome};
use crate::resp::{Reply, parse_double};
use crate::types::geo::Point;
use crate::types::sorted_set::{Added, Rule, SortedSet};

pub const COMMANDS: &[&[Command]] = &[PLACES, search::COMMANDS];

const PLACES: &[Command] = &[
    geo("geoadd", -5, geoadd)
        .tells(Events::Edits(&["zadd"]))
        .summary("Adds members to a sorted set at places on the Earth, or moves them.")
        .flags(&[Flags::WRITE, Flags::DENYOOM])
        .keys(&[UPDATE]),
    reader("geodist", -4, geodist).summary("Measures the distance between two members."),
    reader("geohash", -2, |call| each_place(call, |reply, point| reply.bulk(&point.geohash()), Reply::null))
        .summary("Returns the places of members as standard geohashes."),
    reader("geopos", -2, |call| each_place(call, write_point, Reply::null_array))
        .summary("Returns the longitudes and latitudes of members."),
];

const fn geo(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    Command::new(name, arity, run).categories(&[Categories::GEO])
}

const fn reader(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    geo(name, arity, run).flags(&[Flags::READONLY]).keys(&[READ])
}

/// The longitude at `position`, and the latitude after it.
fn parse_point(call: &Call<'_>, position: usize) -> Result<Point, CommandError> {
    let degrees = |position: usize| parse_double(call.args[position]).ok_or(NOT_A_FLOAT);
    let point @ Point { longitude, latitude } =
        Point { longitude: degrees(position)?, latitude: degrees(position + 1)? };
    let complaint = || CommandError::new(format!("ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}"));
    point.is_on_the_map().then_some(point).ok_or_else(complaint)
}

/// The meters in the unit at `position`.
fn parse_unit(call: &Call<'_>, position: usize) -> Result<f64, CommandError> {
    let meters = call.choice(position, &[("m", 1.0), ("km", 1000.0), ("ft", 0.3048), ("mi", 1609.34)]);
    meters.map_err(|_| CommandError::Fixed("ERR unsupported unit provided. please use M, KM, FT, MI"))
}

/// To 17 decimal places, without the zeros at the end.
fn write_point(reply: &mut Reply, point: Point) {
    reply.array(2);
    for degrees in [point.longitude, point.latitude] {
        reply.double_text(format!("{degrees:.17}").trim_end_matches('0').trim_end_matches('.').as_bytes());
    }
}

/// To four decimal places. It is scaled before it is rounded, as in Valkey.
fn write_distance(reply: &mut Reply, distance: f64) {
    let scaled = (distance * 10_000.0).round_ties_even() as u64;
    reply.bulk(format!("{}.{:04}", scaled / 10_000, scaled % 10_000).as_bytes());
}

fn geoadd(call: &mut Call<'_>) -> Outcome {
    let (mut rule, mut counts_changes, mut start) = (Rule::default(), false, 2);
    while let Some(word) = call.args.get(start) {
        let is = |name: &[u8]| word.eq_ignore_ascii_case(name);
        match () {
            () if is(b"nx") => rule.only_new = true,
            () if is(b"xx") => rule.only_existing = true,
            () if is(b"ch") => counts_changes = true,
            () => break,
        }
        start += 1;
    }
    let places = start..call.args.len();
    if places.is_empty() || !places.len().is_multiple_of(3) || (rule.only_new && rule.only_existing) {
        return Err(CommandError::SYNTAX);
    }
    let members = places.step_by(3).map(|at| parse_point(call, at).map(|point| (call.args[at + 2], point.score())));
    let members: SmallVec<[_; 8]> = members.collect::<Result<_, _>>()?;
    call.store.edit::<SortedSet, _>(call.key(1), |set| {
        let counts = |added: &Added| matches!((added, counts_changes), (Added::New(_), _) | (Added::Changed(_), true));
        call.reply.count(members.iter().map(|&(name, score)| set.add(name, score, rule)).filter(counts).count());
        Ok(())
    })
}

fn geodist(call: &mut Call<'_>) -> Outcome {
    let unit_meters = match call.args.len() {
        4 => 1.0,
        5 => parse_unit(call, 4)?,
        _ => return Err(CommandError::SYNTAX),
    };
    let set = call.store.view::<SortedSet>(call.key(1))?;
    match [2, 3].map(|position| set.get(call.args[position]).map(Point::of_score)) {
        [Some(from), Some(to)] => write_distance(call.reply, from.distance(to) / unit_meters),
        _ => call.reply.null(),
    }
    Ok(())
}

fn each_place(call: &mut Call<'_>, write: fn(&mut Reply, Point), write_absent: fn(&mut Reply)) -> Outcome {
    let set = call.store.view::<SortedSet>(call.key(1))?;
    call.reply.array(call.args.len() - 2);
    for name in &call.args[2..] {
        match set.get(name) {
            Some(score) => write(call.reply, Point::of_score(score)),
            None => write_absent(call.reply),
        }
    }
    Ok(())
}
