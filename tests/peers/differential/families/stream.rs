//! The stream family.
//!
//! IDs come from a few milliseconds, so that commands meet each other's entries. Idle times and their thresholds are
//! hours apart, so the clock decides nothing.

use std::time::Duration;

use almandine_harness::Value;

use crate::differential::command::{Argument, Command, arguments};
use crate::differential::dice::Dice;
use crate::differential::generator::{Comparison, Generator, help_shape};

const TIMED: Comparison = Comparison::Judged(|ours, valkey, drift| agree(ours, valkey, Place::Plain, drift));

pub const GENERATORS: &[Generator] = &[
    Generator::new("xack", 12, |dice| [key_and_group(dice), ids(dice)].concat()),
    Generator::new("xadd", 55, xadd).within(around_xadd),
    Generator::new("xautoclaim", 12, xautoclaim),
    Generator::new("xclaim", 16, xclaim),
    Generator::new("xdel", 14, |dice| [vec![key(dice)], ids(dice)].concat()),
    Generator::new("xgroup", 1, |dice| vec![dice.junk()]),
    Generator::new("xgroup|create", 16, |dice| group_position(dice, &["mkstream", "mkstream", "entriesread"])),
    Generator::new("xgroup|createconsumer", 3, |dice| [key_and_group(dice), vec![consumer(dice)]].concat()),
    Generator::new("xgroup|delconsumer", 3, |dice| [key_and_group(dice), vec![consumer(dice)]].concat()),
    Generator::new("xgroup|destroy", 2, key_and_group),
    Generator::new("xgroup|help", 1, |_| vec![]).compared(Comparison::Normalized(help_shape)),
    Generator::new("xgroup|setid", 6, |dice| group_position(dice, &["entriesread", "entriesread", "mkstream"])),
    Generator::new("xinfo", 1, |dice| vec![dice.junk()]),
    Generator::new("xinfo|consumers", 4, key_and_group).compared(TIMED),
    Generator::new("xinfo|groups", 10, |dice| vec![key(dice)]),
    Generator::new("xinfo|help", 1, |_| vec![]).compared(Comparison::Normalized(help_shape)),
    Generator::new("xinfo|stream", 8, xinfo_stream).compared(TIMED),
    Generator::new("xlen", 3, |dice| vec![key(dice)]),
    Generator::new("xpending", 12, xpending)
        .compared(Comparison::Judged(|ours, valkey, drift| agree(ours, valkey, Place::Rows, drift))),
    Generator::new("xrange", 10, |dice| range(dice, "-", "+")),
    Generator::new("xread", 14, |dice| read(dice, false)).within(without_waiting),
    Generator::new("xreadgroup", 28, |dice| read(dice, true)).within(without_waiting),
    Generator::new("xrevrange", 8, |dice| range(dice, "+", "-")),
    Generator::new("xsetid", 5, xsetid).within(around_xsetid),
    Generator::new("xtrim", 12, |dice| [vec![key(dice)], trimming(dice)].concat()),
];

pub fn read_whole(key: &[u8]) -> Vec<Command> {
    vec![arguments!["XINFO", "STREAM", key, "FULL", "COUNT", "0"]]
}

/// What a part of a reply is, for comparing it.
#[derive(Clone, Copy)]
enum Place {
    Plain,
    Time,
    Ignored,
    /// A list of pending entries, each of which has a time as its last part but one.
    Rows,
    Row,
}

/// Equal, but for times, which may be `drift` apart, and for the count of the nodes in Valkey's radix tree.
fn agree(ours: &Value, valkey: &Value, place: Place, drift: Duration) -> bool {
    let place_after = |name: Option<&Value>| match name {
        Some(Value::Bulk(name)) => match &name[..] {
            b"idle" | b"inactive" | b"seen-time" | b"active-time" => Place::Time,
            b"radix-tree-nodes" => Place::Ignored,
            b"pending" => Place::Rows,
            _ => Place::Plain,
        },
        _ => Place::Plain,
    };
    match (ours, valkey, place) {
        (Value::Integer(_), Value::Integer(_), Place::Ignored) => true,
        (&Value::Integer(a @ 0..), &Value::Integer(b @ 0..), Place::Time) => a.abs_diff(b) <= drift.as_millis() as u64,
        (Value::Map(a), Value::Map(b), _) if a.len() == b.len() => {
            a.iter().zip(b).all(|(a, b)| a.0 == b.0 && agree(&a.1, &b.1, place_after(Some(&a.0)), drift))
        }
        (Value::Array(a), Value::Array(b), _) if a.len() == b.len() => (0..a.len()).all(|at| {
            let inner = match place {
                Place::Rows => Place::Row,
                Place::Row if at + 2 == a.len() => Place::Time,
                _ => place_after(a[..at].last()),
            };
            agree(&a[at], &b[at], inner, drift)
        }),
        _ => ours == valkey,
    }
}

const LAST_MILLIS: usize = 6;
const FUTURE_MILLIS: &str = "9000000000000";

#[rustfmt::skip]
const ODD_IDS: [&str; 30] = [
    "0", "0-0", "0-1", "0-*", "-", "+", "$", ">", "(", "(-", "(0-0", "", "1-", "-1", "1-2-3", "a-1", "1-a", "1.5", " 2-+01",
    "03-00", "2--0", "2--1", "1--01", "3-18446744073709551615", "3-18446744073709551616", "18446744073709551616",
    "18446744073709551615-18446744073709551615", "(18446744073709551615-18446744073709551615",
    "18446744073709551615-18446744073709551614", "9223372036854775808-*",
];

fn key(dice: &mut Dice) -> Argument {
    dice.key_of("stream")
}

fn name(dice: &mut Dice, usual: &[&str]) -> Argument {
    if dice.one_in(20) { dice.pick(&["streams", "STREAMS", "", "a\0b", "x\r\n"]) } else { dice.pick(usual) }.into()
}

fn group(dice: &mut Dice) -> Argument {
    name(dice, &["g", "g", "g", "h"])
}

fn consumer(dice: &mut Dice) -> Argument {
    name(dice, &["ann", "bo", "bob"])
}

fn key_and_group(dice: &mut Dice) -> Vec<Argument> {
    vec![key(dice), group(dice)]
}

fn full_id(dice: &mut Dice) -> Argument {
    let sequences = dice.pick(&[1, 3, 3, 10, 60]);
    format!("{}-{}", dice.below(LAST_MILLIS + 1), dice.below(sequences)).into()
}

fn id(dice: &mut Dice) -> Argument {
    match dice.below(200) {
        0 => [vec![b'0'; dice.pick(&[126, 127])], b"1".to_vec()].concat(),
        1..10 => dice.pick(&ODD_IDS).into(),
        10..40 => dice.below(LAST_MILLIS + 2).to_string().into(),
        _ => full_id(dice),
    }
}

/// A few IDs, or all of one millisecond.
fn ids(dice: &mut Dice) -> Vec<Argument> {
    if dice.one_in(8) {
        let millis = dice.below(LAST_MILLIS + 1);
        return (0..dice.pick(&[10, 120])).map(|sequence| format!("{millis}-{sequence}").into()).collect();
    }
    dice.repeat(1..=5, |dice| vec![id(dice)])
}

fn bound(dice: &mut Dice, end: &str) -> Argument {
    match dice.below(5) {
        0 | 1 => end.into(),
        2 => [b"(".to_vec(), id(dice)].concat(),
        _ => id(dice),
    }
}

fn count(dice: &mut Dice) -> Vec<Argument> {
    let most = dice.pick(&[3, 3, 150]);
    vec![dice.word("count"), dice.integer(-1..=most)]
}

fn range(dice: &mut Dice, from: &str, to: &str) -> Vec<Argument> {
    [vec![key(dice), bound(dice, from), bound(dice, to)], dice.repeat(0..=2, count)].concat()
}

/// Values of every size that a listpack tells apart.
fn value(dice: &mut Dice) -> Argument {
    match dice.below(10) {
        0 => ((1_i64 << dice.pick(&[7, 12, 15, 23, 31, 40])) * dice.pick(&[1, -1]) - dice.pick(&[0, 1]))
            .to_string()
            .into(),
        1 => vec![b'v'; dice.pick(&[63, 64, 125, 126, 127, 128, 200])],
        _ => dice.element(),
    }
}

fn fields(dice: &mut Dice) -> Vec<Argument> {
    let names: Vec<Argument> = match dice.below(60) {
        0 => (0..dice.pick(&[61, 62, 124, 125, 128])).map(|number| number.to_string().into()).collect(),
        1..8 => dice.repeat(1..=3, |dice| vec![dice.element()]),
        8..16 => arguments!["f", "other"],
        _ => arguments!["f"],
    };
    names.into_iter().flat_map(|name| [name, value(dice)]).collect()
}

fn trimming(dice: &mut Dice) -> Vec<Argument> {
    let is_rough = dice.one_in(2);
    let strategy = |dice: &mut Dice| {
        let most = dice.pick(&[5, 100, 400]);
        let (word, threshold) = if dice.one_in(2) { ("maxlen", dice.integer(-1..=most)) } else { ("minid", id(dice)) };
        let sign = if is_rough { arguments!["~"] } else { dice.repeat(0..=1, |_| arguments!["="]) };
        [vec![dice.word(word)], sign, vec![threshold]].concat()
    };
    let strategies = if dice.one_in(15) { dice.pick(&[0, 2]) } else { 1 };
    let mut options: Vec<Vec<Argument>> = (0..strategies).map(|_| strategy(dice)).collect();
    if dice.one_in(if is_rough { 2 } else { 10 }) {
        let most = dice.pick(&[1, 250]);
        options.insert(dice.below(options.len() + 1), vec![dice.word("limit"), dice.integer(-1..=most)]);
    }
    options.concat()
}

fn xadd(dice: &mut Dice) -> Vec<Argument> {
    let id = match dice.below(40) {
        0 => "*".into(),
        1..8 => id(dice),
        8..18 => format!("{}-*", dice.below(LAST_MILLIS + 1)).into(),
        _ => format!("{LAST_MILLIS}-*").into(),
    };
    let no_stream = if dice.one_in(10) { vec![dice.word("nomkstream")] } else { vec![] };
    let trimming = if dice.one_in(5) { trimming(dice) } else { vec![] };
    [vec![key(dice)], no_stream, trimming, vec![id], fields(dice)].concat()
}

/// `*` goes by the clock unless the stream is ahead of that. And now and then a stream starts afresh, at some length.
fn around_xadd(dice: &mut Dice, command: Command) -> Vec<Command> {
    let Some(key) = command.get(1).cloned() else { return vec![command] };
    let remove = arguments!["DEL", key];
    if command.iter().any(|argument| argument == b"*") {
        let sequence = dice.pick(&["5", "18446744073709551615"]);
        return vec![arguments!["XADD", key, format!("{FUTURE_MILLIS}-{sequence}"), "f", "v"], command, remove];
    }
    if dice.one_in(100) {
        return [vec![remove], across_the_end_of_a_node(dice, &key), vec![command]].concat();
    }
    if !dice.one_in(25) {
        return vec![command];
    }
    let (len, is_plain) = (dice.pick(&[3, 8, 8, 20, 20, 110, 330]), dice.one_in(2));
    let mut commands = vec![remove];
    for number in 0..len {
        let id = format!("{}-*", number * LAST_MILLIS / len);
        commands
            .push([arguments!["XADD", key, id], if is_plain { arguments!["f", id] } else { fields(dice) }].concat());
    }
    if !dice.one_in(4) {
        commands.push(arguments!["XGROUP", "CREATE", key, "g", "0"]);
    }
    commands.push(command);
    commands
}

/// Fills a node to its last bytes with small entries, and has `~` tell how many it took.
fn across_the_end_of_a_node(dice: &mut Dice, key: &[u8]) -> Vec<Command> {
    let mut entries = vec![arguments!["f", vec![b'v'; 3750 + dice.below(50)]], fields(dice), fields(dice)];
    entries.resize(35, arguments!["f", "1"]);
    let additions = entries.into_iter().map(|fields| [arguments!["XADD", key, "1-*"], fields].concat());
    additions.chain([arguments!["XTRIM", key, "MAXLEN", "~", "1"]]).collect()
}

fn xsetid(dice: &mut Dice) -> Vec<Argument> {
    let last = if dice.one_in(2) { format!("{LAST_MILLIS}-{}", dice.below(60)).into() } else { id(dice) };
    let options = dice.repeat(0..=2, |dice| match dice.one_in(2) {
        true => vec![dice.word("entriesadded"), dice.integer(-1..=60)],
        false => vec![dice.word("maxdeletedid"), id(dice)],
    });
    [vec![key(dice), last], options].concat()
}

/// Once it has forgotten a deleted ID, Valkey lets the last ID go back below the start of its last node, and then keeps
/// its nodes out of order. A new entry rules that out.
fn around_xsetid(_: &mut Dice, command: Command) -> Vec<Command> {
    let forgets = command.iter().any(|argument| argument.eq_ignore_ascii_case(b"maxdeletedid"));
    let add = forgets.then(|| arguments!["XADD", command[1], "NOMKSTREAM", format!("{LAST_MILLIS}-*"), "f", "v"]);
    [command].into_iter().chain(add).collect()
}

fn read(dice: &mut Dice, is_in_group: bool) -> Vec<Argument> {
    let mut options: Vec<Vec<Argument>> = (0..dice.below(3))
        .map(|_| match dice.below(if is_in_group { 8 } else { 7 }) {
            0 | 1 => vec![dice.word("block"), dice.integer(-1..=1000)],
            7 => vec![dice.word("noack")],
            _ => count(dice),
        })
        .collect();
    if is_in_group != dice.one_in(40) {
        let member = vec![dice.word("group"), group(dice), consumer(dice)];
        options.insert(dice.below(options.len() + 1), if dice.one_in(40) { arguments!["NOACK"] } else { member });
    }
    let streams = dice.pick(&[1, 1, 1, 2, 2, 5]);
    let keys = dice.repeat(streams..=streams, |dice| vec![key(dice)]);
    let special: &[&str] = if is_in_group { &[">", ">", ">", "0"] } else { &["$", "+", "0"] };
    let ids = (0..streams).map(|_| if dice.one_in(3) { id(dice) } else { dice.pick(special).into() }).collect();
    [options.concat(), vec![dice.word("streams")], keys, ids].concat()
}

fn without_waiting(_: &mut Dice, command: Command) -> Vec<Command> {
    let may_wait = command.iter().any(|argument| argument.eq_ignore_ascii_case(b"block"));
    if may_wait { vec![arguments!["MULTI"], command, arguments!["EXEC"]] } else { vec![command] }
}

fn group_position(dice: &mut Dice, words: &[&str]) -> Vec<Argument> {
    let position = if dice.one_in(2) { dice.pick(&["0", "0", "$"]).into() } else { id(dice) };
    let mut arguments = [key_and_group(dice), vec![position]].concat();
    for _ in 0..dice.pick(&[0, 0, 1, 1, 1, 2, 3]) {
        let word = dice.pick(words);
        arguments.push(dice.word(word));
        arguments.extend((word == "entriesread").then(|| dice.integer(-2..=20)));
    }
    arguments
}

fn xinfo_stream(dice: &mut Dice) -> Vec<Argument> {
    let mut arguments = [vec![key(dice), dice.word("full")], count(dice)].concat();
    arguments.truncate(dice.pick(&[1, 2, 4]));
    arguments
}

fn min_idle(dice: &mut Dice) -> Argument {
    let odd = ["-1", "-9223372036854775808", "50000000", "50000000", "150000000", "9223372036854775807", "soon"];
    if dice.one_in(3) { dice.pick(&odd) } else { "0" }.into()
}

fn xpending(dice: &mut Dice) -> Vec<Argument> {
    if dice.one_in(4) {
        return key_and_group(dice);
    }
    let idle = dice.repeat(0..=1, |dice| vec![dice.word("idle"), min_idle(dice)]);
    let interval = vec![bound(dice, "-"), bound(dice, "+"), dice.integer(-1..=30)];
    let consumers = dice.pick(&[0, 0, 0, 1, 1, 1, 2]);
    [key_and_group(dice), idle, interval, dice.repeat(consumers..=consumers, |dice| vec![consumer(dice)])].concat()
}

/// The first ID has a dash, so that it is no idle time when an argument before it is dropped.
fn xclaim(dice: &mut Dice) -> Vec<Argument> {
    const TIMES: [&str; 8] =
        ["0", "-1", "100000000", "100000000", "200000000", "9223372036854775807", "-9223372036854775808", "1.5"];
    let options = dice.repeat(0..=3, |dice| {
        let word = dice.pick(&["force", "force", "justid", "idle", "time", "retrycount", "lastid"]);
        let operand = match word {
            "idle" | "time" => Some(dice.pick(&TIMES).into()),
            "retrycount" => Some(dice.integer(-2..=9)),
            "lastid" => Some(id(dice)),
            _ => None,
        };
        [dice.word(word)].into_iter().chain(operand).collect()
    });
    [key_and_group(dice), vec![consumer(dice), min_idle(dice), full_id(dice)], ids(dice), options].concat()
}

/// Valkey reserves memory for COUNT entries, so a vast count that it does not refuse outright is left out.
fn xautoclaim(dice: &mut Dice) -> Vec<Argument> {
    const COUNTS: [&str; 10] = ["1", "1", "2", "3", "7", "500", "0", "-1", "576460752303423488", "many"];
    let options = dice.repeat(0..=2, |dice| match dice.one_in(3) {
        true => vec![dice.word("justid")],
        false => vec![dice.word("count"), dice.pick(&COUNTS).into()],
    });
    [key_and_group(dice), vec![consumer(dice), min_idle(dice), bound(dice, "0")], options].concat()
}
