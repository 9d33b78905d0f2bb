//! A key's value as a payload in Redis's format, and back.

mod migrate;

use almandine_core::{Order, Record, UnixMillis};

use super::expiry::TimeForm;
use crate::dispatch::{Call, Categories, Command, CommandError, Events, Flags, KeyFlags, KeySpec, Outcome};
use crate::rdb::{self, Source, Stored, Value};

pub const COMMANDS: &[Command] = &[
    Command::new("dump", 2, dump)
        .summary("Returns a key's value as a payload for RESTORE.")
        .flags(&[Flags::READONLY])
        .categories(&[Categories::KEYSPACE])
        .tips(&["nondeterministic_output"])
        .keys(&[KeySpec::at(1, &[KeyFlags::RO, KeyFlags::ACCESS])])
        .costly(),
    restorer("restore").summary("Gives a key the value in a payload from DUMP."),
    restorer("restore-asking").summary("Does what ASKING and RESTORE do, for MIGRATE.").flags(&[Flags::ASKING]),
    migrate::COMMAND,
];

const fn restorer(name: &'static str) -> Command {
    const KEY: &[KeySpec] = &[KeySpec::at(1, &[KeyFlags::OW, KeyFlags::UPDATE])];
    Command::new(name, -4, restore)
        .tells(Events::Renews(&["restore"]))
        .flags(&[Flags::WRITE, Flags::DENYOOM])
        .categories(&[Categories::KEYSPACE, Categories::DANGEROUS])
        .keys(KEY)
        .costly()
}

fn payload_of(record: Record<'_>) -> Result<Vec<u8>, CommandError> {
    Stored::of(record).map(rdb::dump).ok_or(CommandError::Fixed("ERR a value of an extension's type has no payload"))
}

fn dump(call: &mut Call<'_>) -> Outcome {
    match call.store.read(call.key(1))? {
        Some(record) => call.reply.bulk(&payload_of(record)?),
        None => call.reply.null(),
    }
    Ok(())
}

#[derive(Default)]
struct RestoreOptions {
    replaces: bool,
    is_absolute: bool,
    idle_seconds: Option<u64>,
    frequency: Option<u8>,
}

impl RestoreOptions {
    fn parse(call: &Call<'_>) -> Result<Self, CommandError> {
        let (mut options, mut rest) = (Self::default(), 4..call.args.len());
        while let Some(position) = rest.next() {
            let is = |name: &str| call.args[position].eq_ignore_ascii_case(name.as_bytes());
            let mut operand = || call.integer(rest.next().ok_or(CommandError::SYNTAX)?);
            if is("replace") {
                options.replaces = true;
            } else if is("absttl") {
                options.is_absolute = true;
            } else if is("idletime") && options.frequency.is_none() {
                let complaint = CommandError::Fixed("ERR Invalid IDLETIME value, must be >= 0");
                options.idle_seconds = Some(operand()?.try_into().map_err(|_| complaint)?);
            } else if is("freq") && options.idle_seconds.is_none() {
                let complaint = CommandError::Fixed("ERR Invalid FREQ value, must be >= 0 and <= 255");
                options.frequency = Some(operand()?.try_into().map_err(|_| complaint)?);
            } else {
                return Err(CommandError::SYNTAX);
            }
        }
        Ok(options)
    }
}

fn restore(call: &mut Call<'_>) -> Outcome {
    let (key, options) = (call.key(1), RestoreOptions::parse(call)?);
    if !options.replaces && call.store.peek(key)?.is_some() {
        return Err(CommandError::Fixed("BUSYKEY Target key name already exists."));
    }
    let ttl = call.integer(2)?;
    if ttl < 0 {
        return Err(CommandError::Fixed("ERR Invalid TTL value, must be >= 0"));
    }
    let value = read_payload(call, call.args[3])?;
    let form = if options.is_absolute { TimeForm::UnixMillis } else { TimeForm::Millis };
    let expiry: Option<UnixMillis> = (ttl > 0).then(|| form.parse(call, 2, 1)).transpose()?;
    if expiry.is_some_and(|expiry| expiry <= call.store.horizon()) {
        call.tell(Events::Sets(&[]));
        call.store.delete(key)?;
    } else {
        value.store(&mut call.store, key, expiry)?;
        // Each counts only under the policies that go by it.
        let counts_uses = call.limits.cap.eviction.order() == Some(Order::LeastFrequent);
        let (idle_seconds, heat) =
            (options.idle_seconds.filter(|_| !counts_uses), options.frequency.filter(|_| counts_uses));
        if idle_seconds.is_some() || heat.is_some() {
            call.store.modify(key)?.set_use(idle_seconds, heat);
        }
    }
    call.reply.ok();
    Ok(())
}

fn read_payload(call: &Call<'_>, payload: &[u8]) -> Result<Value, CommandError> {
    let (mut body, version) =
        rdb::unseal(payload).ok_or(CommandError::Fixed("ERR DUMP payload version or checksum are wrong"))?;
    // What is compressed may grow as large as a request could be, or as the store.
    let cap = Some(call.limits.cap.bytes as usize).filter(|&cap| cap > 0).unwrap_or(usize::MAX);
    let room = call.limits.query_buffer_bytes.min(cap).saturating_add(16 * body.len());
    let from = &mut Source::new(&mut body).limited(call.limits.max_bulk_bytes, room);
    Value::of_payload(from, version).map_err(|flaw| CommandError::new(format!("ERR Bad data format: {flaw}")))
}
