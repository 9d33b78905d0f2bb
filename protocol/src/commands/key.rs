//! Commands on keys of any type.

use almandine_core::{Key, Kind, Order, Record};

use super::database::database_argument;
use super::introspection::help;
use crate::dispatch::{
    Call, Categories, Command, CommandError, Events, Flags, KeyFlags, KeySpec, Outcome, Step, kind_of, view_of,
};
use crate::resp::{Reply, parse_integer};
use crate::types::Type;
use crate::types::custom::Custom;
use crate::types::set::Set;

const LOOK: KeySpec = KeySpec::at(1, &[KeyFlags::RO]);
const REMOVE_ALL: &[KeySpec] = &[KeySpec::at(1, &[KeyFlags::RM, KeyFlags::DELETE]).and_every(1)];
const TAKE_FIRST: KeySpec = KeySpec::at(1, &[KeyFlags::RW, KeyFlags::ACCESS, KeyFlags::DELETE]);
const OVERWRITE_SECOND: KeySpec = KeySpec::at(2, &[KeyFlags::OW, KeyFlags::UPDATE]);
const RENAME: Events = Events::Moves(&[Step::Renewed, Step::Source("rename_from"), Step::Destination("rename_to")]);
const SUM_TIPS: &[&str] = &["request_policy:multi_shard", "response_policy:agg_sum"];

pub const COMMANDS: &[Command] = &[
    keyspace("del", -2, del).summary("Removes keys.").flags(&[Flags::WRITE]).tips(SUM_TIPS).keys(REMOVE_ALL),
    keyspace("unlink", -2, del)
        .summary("Does what DEL does.")
        .flags(&[Flags::WRITE, Flags::FAST])
        .tips(SUM_TIPS)
        .keys(REMOVE_ALL),
    keyspace("exists", -2, exists)
        .summary("Counts how many of the given keys exist.")
        .flags(&[Flags::READONLY, Flags::FAST])
        .tips(SUM_TIPS)
        .keys(&[LOOK.and_every(1)]),
    keyspace("touch", -2, touch)
        .summary("Marks keys as just used, and counts those that exist.")
        .flags(&[Flags::READONLY, Flags::FAST])
        .tips(SUM_TIPS)
        .keys(&[LOOK.and_every(1)]),
    keyspace("type", 2, type_of)
        .summary("Names the type of a key's value.")
        .flags(&[Flags::READONLY, Flags::FAST])
        .keys(&[LOOK]),
    keyspace("rename", 3, rename)
        .tells(RENAME)
        .summary("Gives a key another name, in place of any key that has it.")
        .flags(&[Flags::WRITE])
        .keys(&[TAKE_FIRST, OVERWRITE_SECOND]),
    keyspace("renamenx", 3, renamenx)
        .tells(RENAME)
        .summary("Gives a key another name, unless that name is taken.")
        .flags(&[Flags::WRITE, Flags::FAST])
        .keys(&[TAKE_FIRST, KeySpec::at(2, &[KeyFlags::OW, KeyFlags::INSERT])]),
    keyspace("copy", -3, copy)
        .tells(Events::Renews(&["copy_to"]))
        .summary("Gives a second key the value and the expiry of the first.")
        .flags(&[Flags::WRITE, Flags::DENYOOM])
        .keys(&[KeySpec::at(1, &[KeyFlags::RO, KeyFlags::ACCESS]), OVERWRITE_SECOND]),
    keyspace("move", 3, move_key)
        .tells(Events::Moves(&[Step::New, Step::Source("move_from"), Step::Destination("move_to")]))
        .summary("Takes a key to another database, unless its name is taken there.")
        .flags(&[Flags::WRITE, Flags::FAST])
        .keys(&[KeySpec::at(1, &[KeyFlags::RW, KeyFlags::ACCESS, KeyFlags::UPDATE])]),
    Command::container("object", OBJECT).summary("Tells details about a key."),
];

const OBJECT: &[Command] = &[
    object("object|encoding", |call| describe(call, encoding)).summary("Names the encoding that fits a key's value."),
    object("object|freq", frequency).summary("Tells how much a key is used, from 0 to 15, under an LFU policy."),
    object("object|idletime", idle_time).summary("Tells how many seconds ago a key was last used."),
    object("object|refcount", |call| describe(call, references))
        .summary("Counts the references to a key's value, which is always 1."),
    keyspace("object|help", 2, help).summary("Lists OBJECT's subcommands.").flags(&[Flags::LOADING, Flags::STALE]),
];

const fn keyspace(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    Command::new(name, arity, run).categories(&[Categories::KEYSPACE])
}

const fn object(name: &'static str, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    keyspace(name, 3, run)
        .flags(&[Flags::READONLY])
        .tips(&["nondeterministic_output"])
        .keys(const { &[KeySpec::at(2, &[KeyFlags::RO])] })
}

/// The kind of record that holds the type of this name, in any case. `None` if there is no such type.
pub(super) fn kind_of_type(name: &[u8]) -> Option<Kind> {
    Type::ALL.into_iter().find(|known| name.eq_ignore_ascii_case(known.name().as_bytes())).map(kind_of)
}

fn type_in(record: Record<'_>) -> Option<Type> {
    Type::ALL.into_iter().find(|&known| kind_of(known) == record.kind())
}

fn type_of(call: &mut Call<'_>) -> Outcome {
    let record = call.store.inspect(call.key(1))?;
    match view_of::<Custom>(record).ok().and_then(|view| view.custom()) {
        Some(custom) => call.reply.simple(custom.name()),
        None => call.reply.simple(record.map_or("none", |record| type_in(record).map_or("unknown", Type::name))),
    }
    Ok(())
}

fn del(call: &mut Call<'_>) -> Outcome {
    count_keys(call, |call, key| Ok(call.store.delete(key)?))
}

fn exists(call: &mut Call<'_>) -> Outcome {
    count_keys(call, |call, key| Ok(call.store.inspect(key)?.is_some()))
}

fn touch(call: &mut Call<'_>) -> Outcome {
    let was_touching = call.store.set_touching(true);
    let outcome = count_keys(call, |call, key| Ok(call.store.read(key)?.is_some()));
    call.store.set_touching(was_touching);
    outcome
}

/// Acts on every argument as a key, and replies with how often `act` has found one.
fn count_keys(call: &mut Call<'_>, act: impl Fn(&mut Call<'_>, Key<'_>) -> Result<bool, CommandError>) -> Outcome {
    let mut found = 0;
    for position in 1..call.args.len() {
        found += usize::from(act(call, call.key(position))?);
    }
    call.reply.count(found);
    Ok(())
}

const SAME_KEY: CommandError = CommandError::Fixed("ERR source and destination objects are the same");

/// What to do about a destination that exists.
#[derive(Clone, Copy, PartialEq, Eq)]
enum IfTaken {
    Replace,
    GiveUp,
}

fn is_same(one: Key<'_>, other: Key<'_>) -> bool {
    one.database() == other.database() && one.bytes() == other.bytes()
}

/// Gives `to` the value and the expiry of `from`. False if `from` is absent or `to` is in the way.
fn duplicate(call: &mut Call<'_>, from: Key<'_>, to: Key<'_>, if_taken: IfTaken) -> Result<bool, CommandError> {
    let is_in_the_way = if_taken == IfTaken::GiveUp && call.store.peek(to)?.is_some();
    Ok(!is_in_the_way && call.store.duplicate(from, to)?)
}

/// As `duplicate`, and then removes `from`. In that order, a write that fails loses nothing.
fn transfer(call: &mut Call<'_>, from: Key<'_>, to: Key<'_>, if_taken: IfTaken) -> Result<bool, CommandError> {
    Ok(!is_same(from, to) && duplicate(call, from, to, if_taken)? && call.store.delete(from)?)
}

fn change_name(call: &mut Call<'_>, if_taken: IfTaken) -> Result<bool, CommandError> {
    let (from, to) = (call.key(1), call.key(2));
    call.store.peek(from)?.ok_or(CommandError::Fixed("ERR no such key"))?;
    transfer(call, from, to, if_taken)
}

fn rename(call: &mut Call<'_>) -> Outcome {
    change_name(call, IfTaken::Replace)?;
    call.reply.ok();
    Ok(())
}

fn renamenx(call: &mut Call<'_>) -> Outcome {
    let is_renamed = change_name(call, IfTaken::GiveUp)?;
    call.reply.integer(is_renamed.into());
    Ok(())
}

fn move_key(call: &mut Call<'_>) -> Outcome {
    let from = call.key(1);
    let to = from.in_database(database_argument(call, 2)?);
    if is_same(from, to) {
        return Err(SAME_KEY);
    }
    let is_moved = transfer(call, from, to, IfTaken::GiveUp)?;
    call.reply.integer(is_moved.into());
    Ok(())
}

fn copy(call: &mut Call<'_>) -> Outcome {
    let (from, mut to, mut if_taken) = (call.key(1), call.key(2), IfTaken::GiveUp);
    let mut rest = 3..call.args.len();
    while let Some(position) = rest.next() {
        match call.args[position] {
            option if option.eq_ignore_ascii_case(b"replace") => if_taken = IfTaken::Replace,
            option if option.eq_ignore_ascii_case(b"db") => {
                to = to.in_database(database_argument(call, rest.next().ok_or(CommandError::SYNTAX)?)?);
            }
            _ => return Err(CommandError::SYNTAX),
        }
    }
    if is_same(from, to) {
        return Err(SAME_KEY);
    }
    let is_copied = call.store.read(from)?.is_some() && duplicate(call, from, to, if_taken)?;
    call.reply.integer(is_copied.into());
    Ok(())
}

/// Replies with a detail of OBJECT's key, or with null if the key is absent.
fn describe(call: &mut Call<'_>, detail: fn(Record<'_>, &mut Reply) -> Outcome) -> Outcome {
    match call.store.inspect(call.key(2))? {
        Some(record) => detail(record, call.reply)?,
        None => call.reply.null(),
    }
    Ok(())
}

/// Valkey's name for the nearest of its encodings. The store has one form for all strings, so theirs goes by content.
fn encoding(record: Record<'_>, reply: &mut Reply) -> Outcome {
    /// About where Valkey draws the line, which there depends on the key too.
    const EMBEDDED_BYTES: usize = 100;
    reply.bulk(match type_in(record) {
        Some(Type::String) if parse_integer(record.bytes()).is_some() => b"int",
        Some(Type::String) if record.bytes().len() <= EMBEDDED_BYTES => b"embstr",
        Some(Type::String | Type::Custom) | None => b"raw",
        Some(Type::Stream) => b"stream",
        Some(Type::Set) if view_of::<Set>(Some(record))?.is_packed_as_integers() => b"intset",
        Some(_) if record.object().is_none() => b"listpack",
        Some(Type::List) => b"quicklist",
        Some(Type::SortedSet) => b"skiplist",
        Some(Type::Set | Type::Hash) => b"hashtable",
    });
    Ok(())
}

fn evicts_by_frequency(call: &Call<'_>) -> bool {
    call.limits.cap.eviction.order() == Some(Order::LeastFrequent)
}

fn untracked(what: &str) -> Outcome {
    Err(CommandError::new(format!(
        "ERR An LFU maxmemory policy is {what} not tracked. Please note that when switching between policies at runtime \
         LRU and LFU data will take some time to adjust."
    )))
}

fn frequency(call: &mut Call<'_>) -> Outcome {
    match evicts_by_frequency(call) {
        true => describe(call, |record, reply| {
            reply.integer(record.heat().into());
            Ok(())
        }),
        false => describe(call, |_, _| untracked("not selected, access frequency")),
    }
}

fn idle_time(call: &mut Call<'_>) -> Outcome {
    match evicts_by_frequency(call) {
        true => describe(call, |_, _| untracked("selected, idle time")),
        false => describe(call, |record, reply| {
            reply.integer(record.idle_seconds().into());
            Ok(())
        }),
    }
}

fn references(_: Record<'_>, reply: &mut Reply) -> Outcome {
    reply.integer(1);
    Ok(())
}
