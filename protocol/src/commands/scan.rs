//! Finding keys without knowing their names.

use almandine_core::{Busy, Cursor, KeyHash, Kind, Listed};

use super::key::kind_of_type;
use crate::dispatch::{Call, Categories, Command, CommandError, Flags, Outcome};
use crate::glob;
use crate::resp::{Reply, Words, parse_integer};
use crate::types::Type;

pub const COMMANDS: &[Command] = &[
    Command::new("scan", -2, scan)
        .summary("Returns some of the database's keys, and a cursor from which to go on.")
        .flags(&[Flags::READONLY])
        .categories(&[Categories::KEYSPACE])
        .tips(&["nondeterministic_output", "request_policy:special", "response_policy:special"])
        .roams(|_| true),
    Command::new("keys", 2, keys)
        .summary("Returns every key that matches a pattern, while all other clients wait.")
        .flags(&[Flags::READONLY])
        .categories(&[Categories::KEYSPACE, Categories::DANGEROUS])
        .tips(&["request_policy:all_shards", "nondeterministic_output_order"])
        .locks_everything(),
    Command::new("randomkey", 1, randomkey)
        .summary("Returns one of the database's keys, by chance.")
        .flags(&[Flags::READONLY])
        .categories(&[Categories::KEYSPACE])
        .tips(&["request_policy:all_shards", "response_policy:special", "nondeterministic_output"])
        .roams(|_| true),
];

/// Names wait for their number to be known, which a reply must give first.
fn write_names(names: &Words, reply: &mut Reply) {
    reply.array(names.len());
    names.iter().for_each(|name| reply.bulk(name));
}

/// How far a walk over the keys has come.
#[derive(Default)]
pub struct Listing {
    cursor: Cursor,
    names: Words,
    ends_reached: usize,
}

/// The names that KEYS gathers may take half of `maxmemory`, or this much if that is more.
const LEAST_NAMES_BYTES: u64 = 32 << 20;

pub(super) struct ScanOptions<'a> {
    pub pattern: &'a [u8],
    pub count: usize,
    /// NOVALUES or NOSCORES.
    pub names_only: bool,
    kind: Option<Kind>,
}

impl<'a> ScanOptions<'a> {
    /// A larger COUNT is taken as this. One call keeps its worker and its epoch for as long as it runs.
    const MAX_COUNT: i64 = 1 << 20;

    /// `arguments` are those after the cursor. `scanned` is the collection's type, or `None` for a scan of keys.
    pub fn parse(arguments: &[&'a [u8]], scanned: Option<Type>) -> Result<Self, CommandError> {
        let mut options = Self { pattern: b"*", count: 10, names_only: false, kind: None };
        let mut arguments = arguments.iter().copied();
        while let Some(option) = arguments.next() {
            let is = |name: &str| option.eq_ignore_ascii_case(name.as_bytes());
            let mut operand = || arguments.next().ok_or(CommandError::SYNTAX);
            let only_in = |owner, message| (scanned == Some(owner)).then_some(true).ok_or(CommandError::Fixed(message));
            if is("match") {
                options.pattern = operand()?;
            } else if is("count") {
                match parse_integer(operand()?).ok_or(CommandError::NOT_AN_INTEGER)? {
                    count @ 1.. => options.count = count.min(Self::MAX_COUNT) as usize,
                    _ => return Err(CommandError::SYNTAX),
                }
            } else if is("type") && scanned.is_none() {
                let name = operand()?;
                let unknown = || CommandError::quoting("ERR unknown type name '", name, "'");
                options.kind = Some(kind_of_type(name).ok_or_else(unknown)?);
            } else if is("novalues") {
                options.names_only = only_in(Type::Hash, "ERR NOVALUES option can only be used in HSCAN")?;
            } else if is("noscores") {
                options.names_only = only_in(Type::SortedSet, "ERR NOSCORES option can only be used in ZSCAN")?;
            } else {
                return Err(CommandError::SYNTAX);
            }
        }
        Ok(options)
    }

    fn select(&self, key: Listed<'_>) -> bool {
        self.kind.is_none_or(|kind| kind == key.kind) && glob::matches(self.pattern, key.name)
    }
}

/// Unlike other numbers, a cursor may have leading spaces, leading zeros and a plus sign.
pub(super) fn parse_cursor(text: &[u8]) -> Result<u64, CommandError> {
    let number = str::from_utf8(text.trim_ascii_start()).ok().and_then(|text| text.parse::<i128>().ok());
    number.and_then(|number| u64::try_from(number).ok()).ok_or(CommandError::Fixed("ERR invalid cursor"))
}

fn scan(call: &mut Call<'_>) -> Outcome {
    let start = Cursor(parse_cursor(call.args[1])?);
    let options = ScanOptions::parse(&call.args[2..], None)?;
    let (mut names, is_visible) = (Words::default(), call.visibility());
    let Cursor(next) = call.store.list(call.client.database, start, options.count, |key| {
        if options.select(key) && is_visible(key.name) {
            names.push(key.name);
        }
    })??;
    call.reply.array(2);
    call.reply.bulk(itoa::Buffer::new().format(next).as_bytes());
    write_names(&names, call.reply);
    Ok(())
}

/// It lets other clients go on whenever it waits for the disk.
fn keys(call: &mut Call<'_>) -> Outcome {
    let (database, pattern, cap) = (call.client.database, call.args[1], call.limits.cap.bytes);
    let (mut listing, is_visible) = (call.client.listing.take().unwrap_or_default(), call.visibility());
    // Other databases share the index, so the walk ends as soon as it has seen all of this one.
    let mut unseen = call.store.count(database).keys as usize;
    while unseen > 0 {
        let Listing { cursor, names, .. } = &mut *listing;
        let step = call.store.list(database, *cursor, unseen, |key| {
            unseen = unseen.saturating_sub(1);
            if glob::matches(pattern, key.name) && is_visible(key.name) {
                names.push(key.name);
            }
        });
        let Ok(next) = step else {
            call.client.listing = Some(listing);
            return Err(CommandError::Busy);
        };
        *cursor = next?;
        if cap > 0 && (names.bytes() + names.len() * size_of::<u32>()) as u64 > (cap / 2).max(LEAST_NAMES_BYTES) {
            return Err(CommandError::Fixed("OOM the names take more than half of maxmemory. Use SCAN"));
        }
        if *cursor == Cursor::START {
            break;
        }
    }
    write_names(&listing.names, call.reply);
    Ok(())
}

/// Draws among several neighbours, since the first key after a random place is most often one that follows a gap.
fn randomkey(call: &mut Call<'_>) -> Outcome {
    const CANDIDATES: usize = 16;
    let (database, is_visible) = (call.client.database, call.visibility());
    // Even an empty database is scanned, so that the reply waits for the log to have what emptied it.
    let wanted = (call.store.count(database).keys.saturating_sub(call.hidden_keys()) as usize).clamp(1, CANDIDATES);
    let mut seen: Vec<KeyHash> = Vec::new();
    let mut chosen: Option<Vec<u8>> = None;
    let resumed = call.client.listing.take().map(|listing| (listing.cursor, listing.ends_reached));
    let (mut cursor, mut ends_reached) = resumed.unwrap_or_else(|| (Cursor(fastrand::u64(..)), 0));
    // Only by the second end has the walk surely been everywhere. So it may meet a key twice.
    while seen.len() < wanted && ends_reached < 2 {
        let step = call.store.list(database, cursor, wanted - seen.len(), |key| {
            let hash = call.store.key(database, key.name).hash();
            // A full bucket can bring many more. The walk ends there, so only earlier ones can come twice.
            if is_visible(key.name) && !seen.iter().take(CANDIDATES).any(|&earlier| earlier == hash) {
                seen.push(hash);
                if fastrand::usize(..seen.len()) == 0 {
                    key.name.clone_into(chosen.get_or_insert_default());
                }
            }
        });
        cursor = match step {
            Err(Busy) if chosen.is_some() => break,
            Err(Busy) => {
                call.client.listing = Some(Box::new(Listing { cursor, ends_reached, names: Words::default() }));
                return Err(CommandError::Busy);
            }
            Ok(next) => next?,
        };
        ends_reached += usize::from(cursor == Cursor::START);
    }
    match chosen {
        Some(name) => call.reply.bulk(&name),
        None => call.reply.null(),
    }
    Ok(())
}
