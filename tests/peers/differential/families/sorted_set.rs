//! Sorted sets.

use almandine_harness::{Client, Value};

use super::elements::{self, content, counted, describe_choice, key_and_name, key_and_names, key_in, names, number};
use crate::differential::command::{Argument, Command, arguments};
use crate::differential::dice::Dice;
use crate::differential::generator::Comparison::{Dialogue, Normalized};
use crate::differential::generator::Generator;

const KIND: &str = "zset";

/// A key whose members all have one score, so that a range of names means something.
const LEVEL_KEY: &[u8] = b"level";

pub const GENERATORS: &[Generator] = &[
    scored("bzmpop", 4, |dice| [vec![dice.timeout()], multi_pop(dice)].concat()).blocking(),
    scored("bzpopmax", 3, |dice| [keys(dice), vec![dice.timeout()]].concat()).blocking(),
    scored("bzpopmin", 3, |dice| [keys(dice), vec![dice.timeout()]].concat()).blocking(),
    scored("zadd", 70, zadd),
    Generator::new("zcard", 3, |dice| vec![key(dice)]),
    Generator::new("zcount", 6, |dice| range(dice, By::Score)),
    scored("zdiff", 4, combine),
    Generator::new("zdiffstore", 3, combine_into),
    scored("zincrby", 10, |dice| vec![key(dice), score(dice), dice.element()]),
    scored("zinter", 6, combine),
    Generator::new("zintercard", 4, |dice| [sources(dice), dice.repeat(0..=2, elements::limit)].concat()),
    Generator::new("zinterstore", 4, combine_into),
    Generator::new("zlexcount", 4, |dice| range(dice, By::Name)).within(after_levelling),
    scored("zmpop", 5, multi_pop),
    scored("zmscore", 4, |dice| key_and_names(dice, KIND)),
    scored("zpopmax", 4, |dice| elements::pop(dice, KIND)),
    scored("zpopmin", 4, |dice| elements::pop(dice, KIND)),
    Generator::new("zrandmember", 5, |dice| elements::pick(dice, KIND, "withscores")).compared(Dialogue(pick)),
    scored("zrange", 20, zrange).within(after_levelling),
    Generator::new("zrangebylex", 4, |dice| query(dice, By::Name)).within(after_levelling),
    scored("zrangebyscore", 6, |dice| query(dice, By::Score)),
    Generator::new("zrangestore", 7, |dice| [vec![key(dice)], zrange(dice)].concat()).within(after_levelling),
    scored("zrank", 5, rank),
    Generator::new("zrem", 14, |dice| key_and_names(dice, KIND)),
    Generator::new("zremrangebylex", 3, |dice| range(dice, By::Name)).within(after_levelling),
    Generator::new("zremrangebyrank", 3, |dice| range(dice, By::Rank)),
    Generator::new("zremrangebyscore", 3, |dice| range(dice, By::Score)),
    scored("zrevrange", 4, |dice| query(dice, By::Rank)),
    Generator::new("zrevrangebylex", 4, |dice| query(dice, By::Name)).within(after_levelling),
    scored("zrevrangebyscore", 5, |dice| query(dice, By::Score)),
    scored("zrevrank", 4, rank),
    Generator::new("zscan", 4, |dice| elements::scan(dice, KIND)).compared(Dialogue(walk)),
    scored("zscore", 5, |dice| key_and_name(dice, KIND)),
    scored("zunion", 6, combine),
    Generator::new("zunionstore", 5, combine_into),
];

pub fn read_whole(key: &[u8]) -> Vec<Command> {
    vec![arguments!["ZRANGE", key, "0", "-1", "WITHSCORES"]]
}

/// For a command whose reply may have scores.
const fn scored(name: &'static str, weight: u32, arguments: fn(&mut Dice) -> Vec<Argument>) -> Generator {
    Generator::new(name, weight, arguments).compared(Normalized(without_negative_zeros))
}

/// Valkey keeps the sign of a zero only in a large sorted set, and Almandine in none.
fn without_negative_zeros(reply: Value) -> Value {
    match reply {
        Value::Array(items) => Value::Array(items.into_iter().map(without_negative_zeros).collect()),
        Value::Bulk(text) if text == b"-0" => Value::bulk("0"),
        Value::Double(text) if text == "-0" => Value::Double("0".into()),
        other => other,
    }
}

fn key(dice: &mut Dice) -> Argument {
    dice.key_of(KIND)
}

fn keys(dice: &mut Dice) -> Vec<Argument> {
    dice.repeat(1..=3, |dice| vec![key(dice)])
}

fn score(dice: &mut Dice) -> Argument {
    match dice.below(20) {
        0 => dice.pick(&["inf", "-inf", "+inf"]).into(),
        1..6 => dice.float(),
        _ => valid_score(dice),
    }
}

fn valid_score(dice: &mut Dice) -> Argument {
    match dice.below(8) {
        0 => format!("{:e}", f64::from_bits(dice.below(0x7ff << 52) as u64)).into(),
        1 => format!("{}", dice.below(1 << 53) as f64 / (1_u64 << dice.below(64)) as f64).into(),
        _ => format!("{}", (dice.below(41) as f64 - 20.0) / 2.0).into(),
    }
}

fn zadd(dice: &mut Dice) -> Vec<Argument> {
    let most = dice.pick(&[0, 0, 1, 2, 3]);
    let options = dice.repeat(0..=most, |dice| vec![dice.one_of(&["nx", "xx", "gt", "lt", "ch", "incr"])]);
    let names = names(dice);
    let score = if names.len() > 2 { valid_score } else { score };
    [vec![key(dice)], options, names.into_iter().flat_map(|name| [score(dice), name]).collect()].concat()
}

fn rank(dice: &mut Dice) -> Vec<Argument> {
    [key_and_name(dice, KIND), dice.repeat(0..=1, |dice| vec![dice.word("withscore")])].concat()
}

fn multi_pop(dice: &mut Dice) -> Vec<Argument> {
    let (keys, side, most) = (keys(dice), dice.one_of(&["min", "max"]), dice.pick(&[1, 1, 1, 2]));
    [counted(dice, keys, 1), vec![side], dice.repeat(0..=most, |dice| vec![dice.word("count"), number(dice)])].concat()
}

#[derive(Clone, Copy, PartialEq)]
enum By {
    Rank,
    Score,
    Name,
}

/// A key, and the two ends of a range.
fn range(dice: &mut Dice, by: By) -> Vec<Argument> {
    let end = |dice: &mut Dice| match by {
        By::Rank => number(dice),
        By::Score if dice.one_in(4) => dice.pick(&["-inf", "+inf", "(-inf", "(inf"]).into(),
        By::Score => [dice.pick(&["", "", "("]).into(), score(dice)].concat(),
        By::Name if dice.one_in(3) => dice.pick(&["-", "-", "-", "+", "+", "+", "", "a", "-a", "+a"]).into(),
        By::Name => [dice.pick(&["[", "("]).into(), dice.element()].concat(),
    };
    vec![if by == By::Name && !dice.one_in(10) { LEVEL_KEY.into() } else { key(dice) }, end(dice), end(dice)]
}

/// A negative offset finds nothing in a small sorted set of Valkey's, and something in a large one.
fn offset(dice: &mut Dice) -> Argument {
    let most = dice.pick(&[2, 5, 200]);
    dice.integer(0..=most).into_iter().skip_while(|&byte| byte == b'-').collect()
}

fn query(dice: &mut Dice, by: By) -> Vec<Argument> {
    let options = dice.repeat(0..=2, |dice| match dice.below(30) {
        0 => vec![dice.one_of(&["rev", "byscore", "bylex"])],
        1..15 => vec![dice.word("withscores")],
        _ => vec![dice.word("limit"), offset(dice), number(dice)],
    });
    [range(dice, by), options].concat()
}

fn zrange(dice: &mut Dice) -> Vec<Argument> {
    let (by, word) = dice.pick(&[(By::Rank, None), (By::Score, Some("byscore")), (By::Name, Some("bylex"))]);
    let mut arguments = query(dice, by);
    for word in word.into_iter().chain(dice.one_in(2).then_some("rev")) {
        arguments.insert(dice.pick(&[3, arguments.len()]), dice.word(word));
    }
    arguments
}

/// What a range of names finds among unequal scores is not defined. So its key first gets equal ones.
fn after_levelling(dice: &mut Dice, command: Command) -> Vec<Command> {
    let name = command[0].to_ascii_lowercase();
    let is_by_name =
        name.windows(3).any(|part| part == b"lex") || command.iter().any(|word| word.eq_ignore_ascii_case(b"bylex"));
    let levelling = command.get(if name == b"zrangestore" { 2 } else { 1 }).filter(|_| is_by_name).map(|own| {
        let source = if own == LEVEL_KEY { key(dice) } else { own.clone() };
        arguments!["ZUNIONSTORE", own, "1", source, "WEIGHTS", "0"]
    });
    levelling.into_iter().chain([command]).collect()
}

fn sources(dice: &mut Dice) -> Vec<Argument> {
    let most = if dice.one_in(10) { 10 } else { 3 };
    let keys = dice.repeat(1..=most, |dice| vec![if dice.one_in(5) { dice.key_of("set") } else { key(dice) }]);
    counted(dice, keys, 1)
}

fn combine(dice: &mut Dice) -> Vec<Argument> {
    let mut arguments = sources(dice);
    let count = arguments.len() - 1;
    for _ in 0..dice.below(4) {
        arguments.extend(match dice.below(20) {
            0 => elements::limit(dice),
            1..7 => [vec![dice.word("weights")], dice.repeat(count..=count, |dice| vec![score(dice)])].concat(),
            7..13 => vec![dice.word("aggregate"), dice.one_of(&["sum", "min", "max"])],
            _ => vec![dice.word("withscores")],
        });
    }
    arguments
}

fn combine_into(dice: &mut Dice) -> Vec<Argument> {
    [vec![key(dice)], combine(dice)].concat()
}

fn pick(client: &mut Client, command: &Command) -> Value {
    describe_choice(command, client.call(command), &content(client, &read_whole(key_in(command)), true))
}

/// From a large sorted set, Valkey's ZSCAN gives scores with 17 digits. So their values are compared.
fn walk(client: &mut Client, command: &Command) -> Value {
    let value_of = |score: Value| match score {
        Value::Bulk(_) => Value::bulk(format!("{:e}", score.text().parse::<f64>().expect("a score is a number") + 0.0)),
        other => other,
    };
    match elements::walk(client, command, true) {
        Value::Map(members) => Value::Map(members.into_iter().map(|(name, score)| (name, value_of(score))).collect()),
        other => other,
    }
}
