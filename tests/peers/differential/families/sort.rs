//! SORT. Valkey leaves the order of ties under ALPHA open, and goes by its locale, so each has data made for it.

use crate::differential::command::{Argument, Command, arguments};
use crate::differential::dice::Dice;
use crate::differential::generator::Generator;

pub const GENERATORS: &[Generator] =
    &[Generator::new("sort", 20, sort).within(with_data), Generator::new("sort_ro", 6, sort).within(with_data)];

const NUMBERS: [&str; 6] = ["1", "2", "3", "10", "25", "7"];

fn sort(dice: &mut Dice) -> Vec<Argument> {
    let is_alpha = dice.one_in(2);
    let mut options = vec![arguments!["sorted"]];
    for _ in 0..dice.below(5) {
        options.push(match dice.below(6) {
            0 => vec![dice.one_of(&["asc", "desc"])],
            1 => vec![dice.word("limit"), dice.integer(-1..=4), dice.integer(-1..=200)],
            2 if is_alpha => arguments![dice.word("by"), dice.pick(&["w*", "h*->f", "nosort", "#"])],
            2 => {
                arguments![dice.word("by"), dice.pick(&["w*", "h*->f", "nosort", "absent*", "h*", "w*->f", "h*->odd"])]
            }
            3 | 4 => {
                arguments![dice.word("get"), dice.pick(&["#", "w*", "h*->f", "h*->odd", "h*->", "w*->f", "w1", "**"])]
            }
            _ => vec![dice.word("store"), if dice.one_in(5) { "sorted".into() } else { dice.key_of("list") }],
        });
    }
    options.extend(is_alpha.then(|| vec![dice.word("alpha")]));
    options.concat()
}

fn with_data(dice: &mut Dice, sort: Command) -> Vec<Command> {
    let is_alpha = sort.iter().any(|word| word.eq_ignore_ascii_case(b"alpha"));
    let mut commands = vec![arguments!["DEL", "sorted"]];
    for (index, number) in NUMBERS.iter().enumerate() {
        let (string, hash, weight) = (format!("w{number}"), format!("h{number}"), ((index * 5) % 7 * 3).to_string());
        let odd = if dice.one_in(20) { dice.float() } else { dice.below(3).to_string().into() };
        commands.extend([
            arguments!["SET", string, weight],
            arguments!["HSET", hash, "f", format!("{weight}5"), "odd", odd],
        ]);
    }
    let kind = dice.pick(&["RPUSH", "RPUSH", "SADD", "ZADD", "APPEND"]);
    for _ in 0..dice.pick(&[0, 1, 4, 8, 8, 150]) {
        let is_odd = kind != "SADD" && !is_alpha && dice.one_in(40);
        let element = if is_odd { dice.float() } else { dice.pick(&NUMBERS).into() };
        let score = (kind == "ZADD").then(|| dice.below(4).to_string().into());
        commands.push([arguments![kind, "sorted"], score.into_iter().collect(), vec![element]].concat());
    }
    // With its key spoiled, it would sort whatever else there is.
    commands.push(if sort.get(1).is_none_or(|key| key == b"sorted") { sort } else { sort[..1].to_vec() });
    commands
}
