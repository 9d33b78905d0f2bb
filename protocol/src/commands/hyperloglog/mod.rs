//! Strings as HyperLogLog sketches, which estimate how many distinct elements they have seen.

use std::ops::Range;

use almandine_core::durable::Standing;
use almandine_core::{Entry, Kind, Record};

use crate::dispatch::{
    Call, Categories, Command, CommandError, Events, Flags, KeyFlags, KeySpec, Lookahead, Outcome, Target, of_kind,
};
use crate::types::hyperloglog::{self, Flaw, Run, Sketch, Storage, Union};

pub const COMMANDS: &[&[Command]] = &[&[
    entry("pfadd", -2, pfadd)
        .looks_ahead(Lookahead {
            target: Target::Found,
            step: |record, _, aim| {
                hyperloglog::prefetch(record.bytes(), aim.name);
                false
            },
        })
        .summary("Shows elements to a HyperLogLog, and says whether it has changed.")
        .flags(&[Flags::WRITE, Flags::DENYOOM, Flags::FAST])
        .keys(&[KeySpec::at(1, &[KeyFlags::RW, KeyFlags::INSERT])]),
    entry("pfcount", -2, pfcount)
        .tells(Events::Edits(&[]))
        .has_effects()
        .summary("Estimates how many distinct elements some HyperLogLogs have seen together.")
        .costly()
        .flags(&[Flags::READONLY])
        .keys(&[KeySpec::at(1, &[KeyFlags::RW, KeyFlags::ACCESS]).and_every(1)]),
    entry("pfmerge", -2, pfmerge)
        .tells(Events::Edits(&["pfadd"]))
        .summary("Makes a HyperLogLog count all that others have seen.")
        .costly()
        .flags(&[Flags::WRITE, Flags::DENYOOM])
        .keys(&[
            KeySpec::at(1, &[KeyFlags::RW, KeyFlags::ACCESS, KeyFlags::INSERT]),
            KeySpec::at(2, &[KeyFlags::RO, KeyFlags::ACCESS]).and_every(1),
        ]),
    entry("pfdebug", 3, pfdebug)
        .tells(Events::Edits(&[]))
        .summary("Shows or changes how a HyperLogLog is encoded.")
        .costly()
        .flags(&[Flags::WRITE, Flags::DENYOOM, Flags::ADMIN])
        .keys(&[KeySpec::at(2, &[KeyFlags::RW, KeyFlags::ACCESS])]),
    entry("pfselftest", 1, pfselftest).summary("Checks the server's HyperLogLog arithmetic.").flags(&[Flags::ADMIN]),
]];

const fn entry(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    Command::new(name, arity, run).categories(&[Categories::HYPERLOGLOG])
}

impl From<Flaw> for CommandError {
    fn from(flaw: Flaw) -> Self {
        Self::Fixed(match flaw {
            Flaw::NotASketch => "WRONGTYPE Key is not a valid HyperLogLog string value.",
            Flaw::Corrupt => "INVALIDOBJ Corrupted HLL object detected",
        })
    }
}

impl Storage for Entry<'_> {
    type Error = CommandError;

    #[inline]
    fn bytes(&self) -> &[u8] {
        self.get().map_or(&[], Record::bytes)
    }

    #[inline]
    fn patch(&mut self, len: usize, part: Range<usize>) -> Result<&mut [u8], CommandError> {
        Ok(Entry::patch(self, len, &[0..hyperloglog::HEADER_BYTES, part])?)
    }
}

#[inline]
fn sketch_of(record: Option<Record<'_>>) -> Result<Option<Sketch<'_>>, CommandError> {
    Ok(of_kind(Kind::STRING, record)?.map(|record| Sketch::parse(record.bytes())).transpose()?)
}

/// Gives an absent key an empty sketch, and says whether it did.
#[inline]
fn create_if_absent(entry: &mut Entry<'_>) -> Result<bool, CommandError> {
    let is_absent = sketch_of(entry.get())?.is_none();
    if is_absent {
        entry.set(hyperloglog::EMPTY, None)?;
    }
    Ok(is_absent)
}

fn pfadd(call: &mut Call<'_>) -> Outcome {
    let key = call.key(1);
    let mut entry = call.store.modify(key)?;
    let mut has_changed = create_if_absent(&mut entry)?;
    for element in &call.args[2..] {
        has_changed |= hyperloglog::add(&mut entry, element)?;
    }
    call.reply.integer(has_changed.into());
    Ok(())
}

fn merge_all_keys(call: &Call<'_>, union: &mut Union) -> Outcome {
    for position in 1..call.args.len() {
        if let Some(sketch) = sketch_of(call.store.read(call.key(position))?)? {
            union.merge(sketch)?;
        }
    }
    Ok(())
}

fn pfcount(call: &mut Call<'_>) -> Outcome {
    let count = if call.args.len() == 2 { count_one(call)? } else { count_together(call)? };
    call.reply.integer(count);
    Ok(())
}

fn count_one(call: &mut Call<'_>) -> Result<i64, CommandError> {
    let key = call.key(1);
    let Some(sketch) = sketch_of(call.store.read(key)?)? else { return Ok(0) };
    if let Some(count) = sketch.cached_count() {
        return Ok(count);
    }
    let count = sketch.count()?;
    if call.service.durability.standing() == Standing::ReadOnly
        || (call.service.store.is_following() && !call.store.is_repeating())
    {
        return Ok(count);
    }
    let mut entry = call.store.modify(key)?;
    let len = entry.bytes().len();
    hyperloglog::cache_count(Storage::patch(&mut entry, len, 0..0)?, count);
    Ok(count)
}

/// Not inlined, so that counting one key needs no room for a union on the stack.
#[inline(never)]
fn count_together(call: &Call<'_>) -> Result<i64, CommandError> {
    let mut union = Union::new();
    merge_all_keys(call, &mut union)?;
    Ok(union.count())
}

fn pfmerge(call: &mut Call<'_>) -> Outcome {
    let mut union = Union::new();
    merge_all_keys(call, &mut union)?;
    let key = call.key(1);
    let mut entry = call.store.modify(key)?;
    create_if_absent(&mut entry)?;
    union.store(&mut entry)?;
    call.reply.ok();
    Ok(())
}

fn pfdebug(call: &mut Call<'_>) -> Outcome {
    let (key, subcommand) = (call.key(2), call.args[1]);
    let is = |name: &[u8]| subcommand.eq_ignore_ascii_case(name);
    if is(b"simd") {
        return choose_instructions(call);
    }
    let mut entry = call.store.modify(key)?;
    // A change of encoding aborts no WATCH.
    entry.hush();
    let sketch = sketch_of(entry.get())?.ok_or(CommandError::Fixed("ERR The specified key does not exist"))?;
    if is(b"encoding") {
        call.reply.simple(if sketch.is_dense() { "dense" } else { "sparse" });
    } else if is(b"decode") {
        let runs = sketch.runs().ok_or(CommandError::Fixed("ERR HLL encoding is not sparse"))?;
        call.reply.bulk(runs.map(describe).collect::<Vec<_>>().join(" ").as_bytes());
    } else if is(b"todense") {
        call.reply.integer(hyperloglog::make_dense(&mut entry)?.into());
    } else if is(b"getreg") {
        let mut union = Union::new();
        union.merge(sketch)?;
        hyperloglog::make_dense(&mut entry)?;
        call.reply.array(union.registers().len());
        union.registers().iter().for_each(|&value| call.reply.integer(value.into()));
    } else {
        return Err(CommandError::quoting("ERR Unknown PFDEBUG subcommand '", subcommand, "'"));
    }
    Ok(())
}

fn describe(run: Run) -> String {
    match run {
        Run { is_long: true, len, .. } => format!("Z:{len}"),
        Run { value: 0, len, .. } => format!("z:{len}"),
        Run { value, len, .. } => format!("v:{value},{len}"),
    }
}

fn choose_instructions(call: &mut Call<'_>) -> Outcome {
    let is_on = call.choice(2, &[("on", true), ("off", false)]);
    let is_on = is_on.map_err(|_| CommandError::Fixed("ERR Argument must be ON or OFF"))?;
    hyperloglog::use_best_instructions(is_on);
    call.reply.simple(if is_on { "enabled" } else { "disabled" });
    Ok(())
}

fn pfselftest(call: &mut Call<'_>) -> Outcome {
    hyperloglog::self_test().map_err(|fault| CommandError::new(format!("ERR TESTFAILED {fault}")))?;
    call.reply.ok();
    Ok(())
}
