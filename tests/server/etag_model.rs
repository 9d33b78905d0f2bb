//! Random ETag commands among other writes, against a naive model of what docs/compatibility.md says.

use std::collections::BTreeMap;

use almandine_harness::Value;
use fastrand::Rng;

use crate::launch::almandine;
use crate::scenes::batch;
use crate::seed::{command_count, seed};

const KEYS: [&str; 3] = ["a", "b", "c"];

/// Every expiry is a multiple of this many seconds. No run lasts as long, so a TTL that is rounded up names its expiry.
const PERIOD: i64 = 1_000_000;

const WRONG_TYPE: &str = "WRONGTYPE Operation against a key holding the wrong kind of value";
const NOT_AN_INTEGER: &str = "ERR value is not an integer or out of range";
const BAD_TAG: &str = "ERR the ETag must be an integer from 0 to 9223372036854775807";
const SYNTAX: &str = "ERR syntax error";

#[derive(Clone)]
enum Content {
    Text(String),
    List { len: i64 },
}

#[derive(Clone)]
struct Held {
    content: Content,
    tag: i64,
    seconds: Option<i64>,
}

fn after(tag: i64) -> i64 {
    tag.checked_add(1).unwrap_or(1)
}

fn pair(tag: i64, text: Option<String>) -> Value {
    Value::Array(vec![Value::Integer(tag), text.map_or(Value::NullBulk, Value::bulk)])
}

fn parse_tag(word: &str) -> Result<i64, &'static str> {
    word.parse().ok().filter(|&tag| tag >= 0).ok_or(BAD_TAG)
}

/// The expiry in seconds, and whether NOGET is there.
fn parse_options(mut words: &[&str]) -> Result<(Option<i64>, bool), &'static str> {
    let (mut seconds, mut has_noget) = (None, false);
    loop {
        (seconds, has_noget, words) = match words {
            [] => return Ok((seconds, has_noget)),
            ["NOGET", rest @ ..] => (seconds, true, rest),
            ["EX", time, rest @ ..] if seconds.is_none() => (time.parse().ok(), has_noget, rest),
            ["PX", time, rest @ ..] if seconds.is_none() => {
                (Some(time.parse::<i64>().unwrap() / 1000), has_noget, rest)
            }
            _ => return Err(SYNTAX),
        };
    }
}

#[derive(Default)]
struct Model(BTreeMap<String, Held>);

impl Model {
    fn text(&self, key: &str) -> Result<Option<String>, &'static str> {
        match self.0.get(key).map(|held| &held.content) {
            Some(Content::Text(text)) => Ok(Some(text.clone())),
            Some(Content::List { .. }) => Err(WRONG_TYPE),
            None => Ok(None),
        }
    }

    fn tag(&self, key: &str) -> i64 {
        self.0.get(key).map_or(0, |held| held.tag)
    }

    fn run(&mut self, line: &str) -> Result<Value, &'static str> {
        let words: Vec<&str> = line.split(' ').collect();
        let (name, key, arguments) = (words[0], words[1], &words[2..]);
        let (old, tag) = (self.0.get(key).cloned(), self.tag(key));
        let seconds = old.as_ref().and_then(|held| held.seconds);
        let advanced = |tag| if tag == 0 { 0 } else { after(tag) };
        let written = |content| Held { content, tag: advanced(tag), seconds };
        let holding = |text: &str| written(Content::Text(text.into()));

        // The arms that write give the key's new state. The others return.
        let (new, reply) = match (name, arguments) {
            ("SETWITHETAG", [value, options @ ..]) => {
                let (seconds, false) = parse_options(options)? else { return Err(SYNTAX) };
                (Some(Held { tag: after(tag), seconds, ..holding(value) }), Value::Integer(after(tag)))
            }
            ("SETIFMATCH" | "SETIFGREATER", [value, given, options @ ..]) => {
                let (given, (expiry, has_noget), text) = (parse_tag(given)?, parse_options(options)?, self.text(key)?);
                let (holds, new) =
                    if name == "SETIFMATCH" { (given == tag, after(given)) } else { (given > tag, given) };
                if text.is_some() && !holds {
                    return Ok(pair(tag, text.filter(|_| !has_noget)));
                }
                (Some(Held { tag: new, seconds: expiry.or(seconds), ..holding(value) }), pair(new, None))
            }
            ("GETWITHETAG" | "GETIFNOTMATCH", known) => {
                let is_known = known.first().copied().map(parse_tag).transpose()? == Some(tag);
                return Ok(self.text(key)?.map_or(Value::NullBulk, |text| pair(tag, (!is_known).then_some(text))));
            }
            ("DELIFGREATER", [given]) => match (parse_tag(given)? > tag, self.text(key)?) {
                (true, Some(_)) => (None, Value::Integer(1)),
                _ => return Ok(Value::Integer(0)),
            },
            ("SET", [value, "KEEPTTL"]) => (Some(holding(value)), Value::ok()),
            ("SET", [_, "NX"]) if old.is_some() => return Ok(Value::NullBulk),
            ("SET", [value, "NX"]) => (Some(holding(value)), Value::ok()),
            ("SET", [value, options @ ..]) => {
                (Some(Held { seconds: parse_options(options)?.0, ..holding(value) }), Value::ok())
            }
            ("APPEND", [value]) => {
                let text = self.text(key)?.unwrap_or_default() + value;
                (Some(holding(&text)), Value::Integer(text.len() as i64))
            }
            ("SETRANGE", [_, ""]) => return Ok(Value::Integer(self.text(key)?.unwrap_or_default().len() as i64)),
            ("SETRANGE", [start, value]) => {
                let (mut text, start) = (self.text(key)?.unwrap_or_default(), start.parse::<usize>().unwrap());
                text += &"\0".repeat((start + value.len()).saturating_sub(text.len()));
                text.replace_range(start..start + value.len(), value);
                (Some(holding(&text)), Value::Integer(text.len() as i64))
            }
            ("INCR", []) => {
                let text = self.text(key)?.unwrap_or("0".into());
                let number =
                    text.parse::<i64>().ok().filter(|number| number.to_string() == text).ok_or(NOT_AN_INTEGER)?;
                let number = number.checked_add(1).ok_or("ERR increment or decrement would overflow")?;
                (Some(holding(&number.to_string())), Value::Integer(number))
            }
            ("RPUSH", [_]) => {
                let len = match old.map(|held| held.content) {
                    Some(Content::Text(_)) => return Err(WRONG_TYPE),
                    Some(Content::List { len }) => len + 1,
                    None => 1,
                };
                (Some(written(Content::List { len })), Value::Integer(len))
            }
            ("DEL", []) | ("EXPIRE", ["0"]) => (None, Value::Integer(old.is_some().into())),
            ("EXPIRE" | "PERSIST", time) => {
                let Some(old) = old.filter(|_| name == "EXPIRE" || seconds.is_some()) else {
                    return Ok(Value::Integer(0));
                };
                let seconds = time.first().map(|time| time.parse().unwrap());
                (Some(Held { seconds, ..written(old.content) }), Value::Integer(1))
            }
            ("TTL", []) => return Ok(Value::Integer(old.map_or(-2, |_| seconds.unwrap_or(-1)))),
            ("RENAME", [_]) if old.is_none() => return Err("ERR no such key"),
            ("RENAME", [to]) if *to == key => return Ok(Value::ok()),
            ("COPY", [to, ..]) if *to == key => return Err("ERR source and destination objects are the same"),
            ("COPY", [to]) if self.0.contains_key(*to) => return Ok(Value::Integer(0)),
            ("RENAME" | "COPY", [to, ..]) => {
                let Some(old) = old else { return Ok(Value::Integer(0)) };
                self.0.insert(to.to_string(), Held { tag: tag.max(advanced(self.tag(to))), ..old });
                if name == "COPY" {
                    return Ok(Value::Integer(1));
                }
                (None, Value::ok())
            }
            _ => unreachable!("{line}"),
        };
        match new {
            Some(held) => self.0.insert(key.into(), held),
            None => self.0.remove(key),
        };
        Ok(reply)
    }
}

/// A command. Most tags are near the key's own, and values have the sizes that lie in a record and behind it.
fn command(random: &mut Rng, model: &Model) -> String {
    #[rustfmt::skip]
    const FORMS: &[&str] = &[
        "SETWITHETAG key value expiry", "SETWITHETAG key value options", "GETWITHETAG key", "GETIFNOTMATCH key tag",
        "SETIFMATCH key value tag options", "SETIFMATCH key value tag options", "SETIFGREATER key value tag options",
        "SETIFGREATER key value tag options", "DELIFGREATER key tag", "SET key value expiry", "SET key value KEEPTTL",
        "SET key value NX", "APPEND key value", "INCR key", "SETRANGE key offset value", "DEL key", "RENAME key other",
        "COPY key other", "COPY key other REPLACE", "EXPIRE key seconds", "PERSIST key", "RPUSH key value", "TTL key",
    ];
    const EXTREME_TAGS: [&str; 7] =
        ["0", "4294967296", "9223372036854775806", "9223372036854775807", "9223372036854775808", "-1", "x"];
    let expiry = |random: &mut Rng| match random.i64(1..9) * PERIOD {
        seconds if random.bool() => format!("EX {seconds}"),
        seconds => format!("PX {seconds}000"),
    };
    let (form, key) = (random.choice(FORMS).unwrap(), random.choice(KEYS).unwrap());
    let words = form.split(' ').flat_map(|word| match (word, random.u8(..100)) {
        ("key", _) => vec![key.into()],
        ("other", _) => vec![random.choice(KEYS).unwrap().into()],
        ("value", 0) => vec!["v".repeat(random.choice([3000, 16_340, 70_000]).unwrap() + random.usize(..40))],
        ("value", 1..50) => vec![random.i32(-9..1000).to_string()],
        ("value", _) => vec![random.lowercase().to_string().repeat(random.usize(..30))],
        ("tag", ..25) => vec![random.choice(EXTREME_TAGS).unwrap().into()],
        ("tag", _) => vec![(i128::from(model.tag(key)) + random.choice([-1, 0, 0, 1, 5]).unwrap()).to_string()],
        ("offset", chance) => vec![random.usize(..if chance < 3 { 20_000 } else { 20 }).to_string()],
        ("seconds", _) => vec![(random.i64(0..9) * PERIOD).to_string()],
        ("expiry" | "options", ..40) => vec![],
        ("expiry", _) => vec![expiry(random)],
        ("options", 40) => vec![random.choice(["EX", "KEEPTTL"]).unwrap().into()],
        ("options", _) => {
            (0..random.u8(1..3)).map(|_| if random.bool() { expiry(random) } else { "NOGET".into() }).collect()
        }
        _ => vec![word.into()],
    });
    words.collect::<Vec<String>>().join(" ")
}

#[test]
fn random_commands_agree_with_a_model() {
    const GROUP: usize = 20;
    let server = almandine(1).start();
    let (mut client, mut random, mut model) = (server.client(), Rng::with_seed(seed()), Model::default());
    for _ in 0..command_count().div_ceil(GROUP) {
        let (mut lines, mut expected) = (Vec::new(), Vec::new());
        for _ in 0..GROUP {
            let line = command(&mut random, &model);
            // Looking at once finds a wrong tag or expiry before another write hides it.
            let key = line.split(' ').nth(1).unwrap();
            let looks = [format!("GETWITHETAG {key}"), format!("TTL {key}")];
            for line in [line].into_iter().chain(looks) {
                expected.push(model.run(&line).unwrap_or_else(Value::error));
                lines.push(line);
            }
        }
        let replies = if random.u8(..4) == 0 {
            let transaction = ["MULTI"].into_iter().chain(lines.iter().map(String::as_str)).chain(["EXEC"]);
            batch(&mut client, transaction).pop().unwrap().items().to_vec()
        } else {
            batch(&mut client, &lines)
        };
        assert_eq!(replies.len(), lines.len());
        for (index, (reply, expected)) in replies.into_iter().zip(expected).enumerate() {
            let reply = match reply {
                Value::Integer(left @ 1..) if lines[index].starts_with("TTL") => {
                    Value::Integer((left + PERIOD - 1) / PERIOD * PERIOD)
                }
                reply => reply,
            };
            let history = lines[..=index].iter().map(|line| format!("\n{line:.100}"));
            assert_eq!(reply, expected, "at the last of:{}", history.collect::<String>());
        }
    }
}
