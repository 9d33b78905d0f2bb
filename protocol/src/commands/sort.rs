//! SORT: ordering a collection by its elements, or by other keys that they name.
//!
//! Which those keys are shows only as it runs. So it looks for them among its locks, and asks to run again with any that
//! are missing.

use almandine_core::slots::{slot_of, tag_of};
use almandine_core::{Database, KeyHash, Kind, Record};

use crate::dispatch::{
    Call, Categories, Command, CommandError, Events, Flags, KeyFlags, KeySpec, Keyspace, Outcome, kind_of, view_of,
};
use crate::resp::{parse_double, until_nul};
use crate::types::containers::Direction;
use crate::types::hash::Hash;
use crate::types::list::{End, List};
use crate::types::set::Set;
use crate::types::sorted_set::SortedSet;
use crate::types::{Draft, Type};

const READ: &[KeyFlags] = &[KeyFlags::RO, KeyFlags::ACCESS];
const SOURCE: KeySpec = KeySpec::at(1, READ);
const DESTINATION: KeySpec = KeySpec::unknown(&[KeyFlags::OW, KeyFlags::UPDATE]);

pub const COMMANDS: &[Command] = &[
    sorter("sort")
        .tells(Events::Sets(&["sortstore"]))
        .summary(
            "Orders a list, set or sorted set by its elements or by keys that they name, and may store the result.",
        )
        .flags(&[Flags::WRITE, Flags::DENYOOM])
        .keys(&[SOURCE, KeySpec::unknown(READ), DESTINATION])
        .keys_found_by(find_keys),
    sorter("sort_ro")
        .summary("Does what SORT does, without STORE.")
        .flags(&[Flags::READONLY])
        .keys(&[SOURCE, KeySpec::unknown(READ)])
        .keys_found_by(|_, found| found(1, SOURCE.flags)),
];

const fn sorter(name: &'static str) -> Command {
    Command::new(name, -2, sort)
        .categories(&[Categories::SET, Categories::SORTEDSET, Categories::LIST, Categories::DANGEROUS])
        .costly()
        .roams(|arguments| arguments[2..].iter().any(|argument| argument.contains(&b'*')))
}

/// What one part of the result takes besides its bytes.
const PART_BYTES: usize = 32;
const TOO_LARGE: CommandError = CommandError::Fixed("ERR the result of SORT's GET is larger than proto-max-bulk-len");

#[derive(Clone, Copy, PartialEq, Eq)]
enum Word {
    Order(Direction),
    Alpha,
    Limit,
    Store,
    By,
    Get,
}

/// Each option from argument 2 on, with the place of its first operand. `None` for a word that is none, or lacks one.
fn words<'a>(arguments: &'a [&[u8]]) -> impl Iterator<Item = (Option<Word>, usize)> + 'a {
    const WORDS: [(&str, Word, usize); 7] = [
        ("asc", Word::Order(Direction::Ascending), 0),
        ("desc", Word::Order(Direction::Descending), 0),
        ("alpha", Word::Alpha, 0),
        ("limit", Word::Limit, 2),
        ("store", Word::Store, 1),
        ("by", Word::By, 1),
        ("get", Word::Get, 1),
    ];
    let mut next = 2;
    std::iter::from_fn(move || {
        let (text, first) = (arguments.get(next)?, next + 1);
        let known = WORDS.iter().find(|(name, ..)| text.eq_ignore_ascii_case(name.as_bytes()));
        next = first + known.map_or(0, |&(.., operands)| operands);
        Some((known.filter(|_| next <= arguments.len()).map(|&(_, word, _)| word), first))
    })
}

fn find_keys(arguments: &[&[u8]], found: &mut dyn FnMut(usize, KeyFlags)) {
    found(1, SOURCE.flags);
    if let Some((_, position)) = words(arguments).filter(|&(word, _)| word == Some(Word::Store)).last() {
        found(position, DESTINATION.flags);
    }
}

/// What an element stands for.
#[derive(Clone, Copy)]
enum Pattern<'a> {
    Itself,
    Nothing,
    /// The string in the key that has the element between these two, or a field of the hash there.
    Named {
        before: &'a [u8],
        after: &'a [u8],
        field: Option<&'a [u8]>,
    },
}

impl<'a> Pattern<'a> {
    fn parse(text: &'a [u8]) -> Self {
        let Some(star) = memchr::memchr(b'*', text) else {
            return if text == b"#" { Self::Itself } else { Self::Nothing };
        };
        let (before, after) = (&text[..star], &text[star + 1..]);
        match memchr::memmem::find(after, b"->").filter(|&arrow| arrow + 2 < after.len()) {
            Some(arrow) => Self::Named { before, after: &after[..arrow], field: Some(&after[arrow + 2..]) },
            None => Self::Named { before, after, field: None },
        }
    }

    fn key(self, element: &[u8]) -> Option<Vec<u8>> {
        if let Self::Named { before, after, .. } = self { Some([before, element, after].concat()) } else { None }
    }

    /// Its key must have been reached.
    fn follow<'r>(
        self,
        store: &'r Keyspace<'_>,
        database: Database,
        element: &'r [u8],
    ) -> Result<Option<&'r [u8]>, CommandError> {
        let Some(name) = self.key(element) else { return Ok(matches!(self, Self::Itself).then_some(element)) };
        let record = store.read(store.key(database, &name))?;
        Ok(match self {
            Self::Named { field: Some(field), .. } => view_of::<Hash>(record).ok().and_then(|hash| hash.get(field)),
            _ => record.filter(|record| record.kind() == Kind::STRING).map(Record::bytes),
        })
    }
}

/// Whether a pattern may name a key in another slot than that of `key`.
fn may_stray(pattern: &[u8], key: &[u8]) -> bool {
    let Pattern::Named { before, .. } = Pattern::parse(pattern) else { return false };
    tag_of(before).is_none() || slot_of(before) != slot_of(key)
}

struct Options<'a> {
    direction: Direction,
    is_alpha: bool,
    /// The offset and the count.
    limit: (usize, usize),
    by: Pattern<'a>,
    gets: Vec<Pattern<'a>>,
    destination: Option<usize>,
}

impl<'a> Options<'a> {
    fn parse(call: &Call<'a>) -> Result<Self, CommandError> {
        let (direction, limit, by) = (Direction::Ascending, (0, usize::MAX), Pattern::Itself);
        let mut options = Self { direction, is_alpha: false, limit, by, gets: Vec::new(), destination: None };
        for (word, at) in words(call.args) {
            match word.ok_or(CommandError::SYNTAX)? {
                Word::Order(direction) => options.direction = direction,
                Word::Alpha => options.is_alpha = true,
                Word::Limit => {
                    options.limit =
                        (call.integer(at)?.max(0) as usize, call.integer(at + 1)?.try_into().unwrap_or(usize::MAX));
                }
                Word::Store if call.command.flags.contains(Flags::READONLY) => return Err(CommandError::SYNTAX),
                Word::Store => options.destination = Some(at),
                // One BY that names no key turns sorting off for good.
                Word::By if matches!(options.by, Pattern::Nothing) || !call.args[at].contains(&b'*') => {
                    options.by = Pattern::Nothing
                }
                word @ (Word::By | Word::Get) if !call.may_read_any_key() => {
                    let name = if word == Word::By { "BY" } else { "GET" };
                    return Err(CommandError::new(format!(
                        "ERR {name} option of SORT denied due to insufficient ACL permissions."
                    )));
                }
                word @ (Word::By | Word::Get)
                    if call.service.is_clustered() && may_stray(call.args[at], call.args[1]) =>
                {
                    let name = if word == Word::By { "BY" } else { "GET" };
                    return Err(CommandError::new(format!(
                        "ERR {name} option of SORT denied in Cluster mode when keys formed by the pattern may be in different slots."
                    )));
                }
                Word::By => options.by = Pattern::parse(call.args[at]),
                Word::Get => options.gets.push(Pattern::parse(call.args[at])),
            }
        }
        Ok(options)
    }
}

/// Makes sure that every key which `patterns` name for `elements` can be read.
fn reach(call: &mut Call<'_>, patterns: &[Pattern<'_>], elements: &[&[u8]]) -> Outcome {
    let mut missing: Vec<KeyHash> = Vec::new();
    for name in patterns.iter().flat_map(|pattern| elements.iter().map_while(|element| pattern.key(element))) {
        let hash = call.store.key(call.client.database, &name).hash();
        if !call.store.reach(hash) {
            missing.push(hash);
        }
    }
    if missing.is_empty() { Ok(()) } else { Err(CommandError::NeedsKeys(missing.into())) }
}

/// As in Valkey, the text ends at a NUL.
fn weight_of(text: &[u8]) -> Option<f64> {
    parse_double(until_nul(text))
}

/// Orders the elements by what `by` gives for each, and those that tie by their own bytes.
fn order<'e>(call: &Call<'_>, options: &Options<'_>, elements: &mut [&'e [u8]]) -> Outcome {
    const NO_NUMBER: CommandError = CommandError::Fixed("ERR One or more scores can't be converted into double");
    let weigh = |&element: &&'e [u8]| {
        let weight = options.by.follow(&call.store, call.client.database, element)?;
        match weight.filter(|_| !options.is_alpha) {
            Some(text) => Ok((weight_of(text).ok_or(NO_NUMBER)?, None, element)),
            None => Ok((0.0, weight, element)),
        }
    };
    let mut weighed = elements.iter().map(weigh).collect::<Result<Vec<(f64, Option<&[u8]>, &[u8])>, CommandError>>()?;
    weighed.sort_unstable_by(|a, b| a.partial_cmp(b).expect("no weight is NaN"));
    elements.iter_mut().zip(weighed).for_each(|(place, (.., element))| *place = element);
    Ok(())
}

/// Copies the elements, in the collection's own order, into one run of bytes. Returns that and their lengths.
fn copy_elements(record: Option<Record<'_>>) -> Result<(Vec<u8>, Vec<usize>), CommandError> {
    let (mut bytes, mut lengths) = (Vec::new(), Vec::new());
    let mut add = |element: &[u8]| {
        bytes.extend_from_slice(element);
        lengths.push(element.len());
    };
    if let Ok(set) = view_of::<Set>(record) {
        set.members().for_each(|member| add(member.as_ref()));
    } else if let Ok(set) = view_of::<SortedSet>(record) {
        set.range(0..set.len(), Direction::Ascending).for_each(|(member, _)| add(member));
    } else {
        view_of::<List>(record)?.walk(End::Left).for_each(add);
    }
    Ok((bytes, lengths))
}

fn sort(call: &mut Call<'_>) -> Outcome {
    let mut options = Options::parse(call)?;
    let record = call.store.read(call.key(1))?;
    if matches!(options.by, Pattern::Nothing) && record.is_some_and(|record| record.kind() == kind_of(Type::Set)) {
        // A set has no order of its own, and what is stored must not depend on chance.
        (options.direction, options.by, options.is_alpha) = match options.destination {
            Some(_) => (options.direction, Pattern::Itself, true),
            None => (Direction::Ascending, Pattern::Nothing, false),
        };
    }
    let (bytes, lengths) = copy_elements(record)?;
    let mut rest = &bytes[..];
    let mut elements: Vec<&[u8]> = lengths.into_iter().filter_map(|len| rest.split_off(..len)).collect();
    if !matches!(options.by, Pattern::Nothing) {
        reach(call, &[options.by], &elements)?;
        order(call, &options, &mut elements)?;
    }
    if options.direction == Direction::Descending {
        elements.reverse();
    }
    let chosen = &elements[Direction::Ascending.within(0..elements.len(), options.limit.0, options.limit.1)];

    // Patterns multiply the data, so their result has a bound.
    let (patterns, mut room) = match &options.gets[..] {
        [] => (&[Pattern::Itself][..], usize::MAX),
        patterns => (patterns, call.limits.max_bulk_bytes),
    };
    let count = chosen.len().saturating_mul(patterns.len());
    room = room.checked_sub(count.saturating_mul(PART_BYTES)).ok_or(TOO_LARGE)?;
    reach(call, patterns, chosen)?;
    let mut parts = Vec::with_capacity(count);
    for (element, pattern) in chosen.iter().flat_map(|element| patterns.iter().map(move |pattern| (element, pattern))) {
        let part = pattern.follow(&call.store, call.client.database, element)?;
        room = room.checked_sub(part.map_or(0, <[u8]>::len)).ok_or(TOO_LARGE)?;
        parts.push(part);
    }

    let Some(destination) = options.destination else {
        call.reply.array(count);
        parts
            .into_iter()
            .for_each(|part| if let Some(part) = part { call.reply.bulk(part) } else { call.reply.null() });
        return Ok(());
    };
    let mut list = Draft::<List>::default();
    parts.into_iter().for_each(|part| list.push(End::Right, part.unwrap_or_default()));
    call.store.replace(call.key(destination), list)?;
    call.reply.count(count);
    Ok(())
}
