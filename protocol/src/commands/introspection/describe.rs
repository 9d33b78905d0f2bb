//! A table entry, in the forms of COMMAND INFO and COMMAND DOCS.

use crate::commands::info::SERVER_NAME;
use crate::dispatch::{Command, Extent, KeyFlags, KeySpec, Listed};
use crate::resp::Reply;

pub fn info(reply: &mut Reply, command: &Command) {
    reply.array(10);
    reply.bulk(command.name.as_bytes());
    reply.integer(command.arity.into());

    let specs = [command.keys, command.channels].concat();
    let range = KeyRange::of(&specs);
    let flags = command.flags.iter_names().map(|(name, _)| name.to_lowercase());
    words(reply, flags.chain(range.is_partial.then(|| "movablekeys".to_owned())));
    for number in [range.first, range.last, range.step] {
        reply.integer(number);
    }
    words(reply, command.all_categories().iter_names().map(|(name, _)| format!("@{}", name.to_lowercase())));

    reply.set(command.tips.len());
    command.tips.iter().for_each(|tip| reply.bulk(tip.as_bytes()));
    reply.set(specs.len());
    specs.iter().for_each(|spec| key_spec(reply, spec));
    reply.array(command.subcommands.len());
    command.subcommands.iter().for_each(|subcommand| info(reply, subcommand));
}

/// A name and its documentation, as one pair of a map.
pub fn docs(reply: &mut Reply, Listed { group, command }: Listed) {
    let has_subcommands = !command.subcommands.is_empty();
    reply.bulk(command.name.as_bytes());
    reply.map(2 + usize::from(!command.is_in_valkey) + usize::from(has_subcommands));
    for text in ["summary", command.summary, "group", group] {
        reply.bulk(text.as_bytes());
    }
    if !command.is_in_valkey {
        reply.bulk(b"module");
        reply.bulk(command.module.map_or(SERVER_NAME, |(name, _)| name).as_bytes());
    }
    if has_subcommands {
        reply.bulk(b"subcommands");
        reply.map(command.subcommands.len());
        command.subcommands.iter().for_each(|command| docs(reply, Listed { group, command }));
    }
}

pub fn key_flags(reply: &mut Reply, flags: KeyFlags) {
    let capitals = KeyFlags::RO | KeyFlags::RW | KeyFlags::OW | KeyFlags::RM;
    let spell = |(name, flag): (&str, _)| if capitals.contains(flag) { name.to_owned() } else { name.to_lowercase() };
    words(reply, flags.iter_names().map(spell));
}

/// A set of statuses.
fn words(reply: &mut Reply, words: impl Iterator<Item = String>) {
    let words: Vec<String> = words.collect();
    reply.set(words.len());
    words.iter().for_each(|word| reply.simple(word));
}

fn key_spec(reply: &mut Reply, spec: &KeySpec) {
    reply.map(3);
    reply.bulk(b"flags");
    key_flags(reply, spec.flags);
    match spec.keyword {
        _ if spec.extent == Extent::Unknown => search_step(reply, "begin_search", "unknown", None, &[]),
        Some(keyword) => {
            search_step(reply, "begin_search", "keyword", Some(keyword), &[("startfrom", spec.start as i64)])
        }
        None => search_step(reply, "begin_search", "index", None, &[("index", spec.start as i64)]),
    }
    let range = |last, step: usize, limit| ("range", [("lastkey", last), ("keystep", step as i64), ("limit", limit)]);
    let (kind, numbers) = match spec.extent {
        Extent::One => range(0, 1, 0),
        Extent::Two => range(1, 1, 0),
        Extent::Rest { step } => range(-1, step, 0),
        Extent::AllButLast => range(-2, 1, 0),
        Extent::Half => range(-1, 1, 2),
        Extent::Unknown => return search_step(reply, "find_keys", "unknown", None, &[]),
        Extent::Counted { step } => ("keynum", [("keynumidx", 0), ("firstkey", 1), ("keystep", step as i64)]),
    };
    search_step(reply, "find_keys", kind, None, &numbers);
}

fn search_step(reply: &mut Reply, name: &str, kind: &str, keyword: Option<&str>, numbers: &[(&str, i64)]) {
    reply.bulk(name.as_bytes());
    reply.map(2);
    for text in ["type", kind, "spec"] {
        reply.bulk(text.as_bytes());
    }
    reply.map(usize::from(keyword.is_some()) + numbers.len());
    keyword.into_iter().flat_map(|keyword| ["keyword", keyword]).for_each(|text| reply.bulk(text.as_bytes()));
    for (name, number) in numbers {
        reply.bulk(name.as_bytes());
        reply.integer(*number);
    }
}

/// The places of the keys, for clients that know no key specs. A `last` of -1 is the last argument.
#[derive(Default)]
struct KeyRange {
    first: i64,
    last: i64,
    step: i64,
    /// Whether there are keys that the range cannot express.
    is_partial: bool,
}

impl KeyRange {
    fn of(specs: &[KeySpec]) -> Self {
        specs.iter().fold(Self::default(), |range, spec| {
            let first = spec.start as i64;
            let (last, step) = match spec.extent {
                _ if spec.keyword.is_some() => return Self { is_partial: true, ..range },
                Extent::One => (first, 1),
                Extent::Two => (first + 1, 1),
                Extent::Rest { step } => (-1, step as i64),
                Extent::AllButLast => (-2, 1),
                Extent::Half | Extent::Counted { .. } | Extent::Unknown => return Self { is_partial: true, ..range },
            };
            match range {
                Self { step: 0, .. } => Self { first, last, step, ..range },
                Self { step: 1, .. } if step == 1 && first == range.last + 1 => Self { last, ..range },
                _ => Self { is_partial: true, ..range },
            }
        })
    }
}
