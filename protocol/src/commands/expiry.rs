//! Setting, reading and removing expiries, and the four forms in which commands name a time.

use almandine_core::{Entry, Error, Record, UnixMillis};

use crate::dispatch::{Call, Categories, Command, CommandError, Events, Flags, KeyFlags, KeySpec, Outcome};

pub const COMMANDS: &[Command] = &[
    writer("expire", -3, |call| expire(call, TimeForm::Seconds)).summary("Has a key expire in so many seconds."),
    writer("pexpire", -3, |call| expire(call, TimeForm::Millis)).summary("Has a key expire in so many milliseconds."),
    writer("expireat", -3, |call| expire(call, TimeForm::UnixSeconds))
        .summary("Has a key expire at a Unix time in seconds."),
    writer("pexpireat", -3, |call| expire(call, TimeForm::UnixMillis))
        .summary("Has a key expire at a Unix time in milliseconds."),
    writer("persist", 2, persist).summary("Takes a key's expiry away."),
    reader("ttl", |call| report(call, TimeForm::Seconds))
        .summary("Tells how many seconds a key has left.")
        .tips(&["nondeterministic_output"]),
    reader("pttl", |call| report(call, TimeForm::Millis))
        .summary("Tells how many milliseconds a key has left.")
        .tips(&["nondeterministic_output"]),
    reader("expiretime", |call| report(call, TimeForm::UnixSeconds))
        .summary("Tells when a key expires, as a Unix time in seconds."),
    reader("pexpiretime", |call| report(call, TimeForm::UnixMillis))
        .summary("Tells when a key expires, as a Unix time in milliseconds."),
];

const fn writer(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    Command::new(name, arity, run)
        .flags(&[Flags::WRITE, Flags::FAST])
        .categories(&[Categories::KEYSPACE])
        .keys(const { &[KeySpec::at(1, &[KeyFlags::RW, KeyFlags::UPDATE])] })
}

const fn reader(name: &'static str, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    Command::new(name, 2, run)
        .flags(&[Flags::READONLY, Flags::FAST])
        .categories(&[Categories::KEYSPACE])
        .keys(const { &[KeySpec::at(1, &[KeyFlags::RO, KeyFlags::ACCESS])] })
}

/// How a number names a time.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum TimeForm {
    /// Seconds from now.
    Seconds,
    /// Milliseconds from now.
    Millis,
    UnixSeconds,
    UnixMillis,
}

impl TimeForm {
    /// The time that 0 names, and the length of a unit, both in milliseconds.
    fn scale(self, now: UnixMillis) -> (i64, i64) {
        match self {
            Self::Seconds => (now.0, 1000),
            Self::Millis => (now.0, 1),
            Self::UnixSeconds => (0, 1000),
            Self::UnixMillis => (0, 1),
        }
    }

    /// The time that the argument at `position` names. A number below `least` is refused.
    pub(super) fn parse(self, call: &Call<'_>, position: usize, least: i64) -> Result<UnixMillis, CommandError> {
        let (origin, unit) = self.scale(call.store.now());
        let number = Some(call.integer(position)?).filter(|&number| number >= least);
        let time = number.and_then(|number| number.checked_mul(unit)?.checked_add(origin)).map(UnixMillis);
        time.ok_or_else(|| CommandError::new(format!("ERR invalid expire time in '{}' command", call.command.name)))
    }

    /// The number that comes nearest to naming `time`.
    pub(super) fn express(self, time: UnixMillis, now: UnixMillis) -> i64 {
        let (origin, unit) = self.scale(now);
        let millis = time.0.saturating_sub(origin).max(0);
        millis / unit + i64::from(2 * (millis % unit) >= unit)
    }
}

/// Gives a key its expiry, or removes the key if that time has come.
pub(super) fn expire_at(entry: &mut Entry<'_>, time: UnixMillis, now: UnixMillis) -> Result<bool, Error> {
    if time <= now { entry.remove() } else { entry.set_expiry(Some(time)) }
}

/// What EXPIRE's options ask of the expiry that a key has.
#[derive(Default)]
pub(super) struct Conditions {
    none_yet: bool,
    one_already: bool,
    only_later: bool,
    only_sooner: bool,
}

impl Conditions {
    pub(super) fn parse(options: &[&[u8]]) -> Result<Self, CommandError> {
        let mut asked = Self::default();
        for option in options {
            match option {
                _ if option.eq_ignore_ascii_case(b"nx") => asked.none_yet = true,
                _ if option.eq_ignore_ascii_case(b"xx") => asked.one_already = true,
                _ if option.eq_ignore_ascii_case(b"gt") => asked.only_later = true,
                _ if option.eq_ignore_ascii_case(b"lt") => asked.only_sooner = true,
                _ => return Err(CommandError::quoting("ERR Unsupported option ", option, "")),
            }
        }
        if asked.none_yet && (asked.one_already || asked.only_later || asked.only_sooner) {
            return Err(CommandError::Fixed("ERR NX and XX, GT or LT options at the same time are not compatible"));
        }
        if asked.only_later && asked.only_sooner {
            return Err(CommandError::Fixed("ERR GT and LT options at the same time are not compatible"));
        }
        Ok(asked)
    }

    /// Having no expiry counts as expiring later than any time.
    pub(super) fn allow(&self, old: Option<UnixMillis>, new: UnixMillis) -> bool {
        match old {
            None => !self.one_already && !self.only_later,
            Some(old) => !self.none_yet && (!self.only_later || new > old) && (!self.only_sooner || new < old),
        }
    }
}

fn expire(call: &mut Call<'_>, form: TimeForm) -> Outcome {
    let conditions = Conditions::parse(&call.args[3..])?;
    let (key, time, now) = (call.key(1), form.parse(call, 2, i64::MIN)?, call.store.horizon());
    call.tell(Events::Times(&["expire"]));
    let mut entry = call.store.modify(key)?;
    let is_allowed = entry.get().is_some_and(|record| conditions.allow(record.expiry(), time));
    call.reply.integer((is_allowed && expire_at(&mut entry, time, now)?).into());
    Ok(())
}

fn persist(call: &mut Call<'_>) -> Outcome {
    let key = call.key(1);
    let mut entry = call.store.modify(key)?;
    let has_expiry = entry.get().and_then(Record::expiry).is_some();
    call.reply.integer((has_expiry && entry.set_expiry(None)?).into());
    Ok(())
}

fn report(call: &mut Call<'_>, form: TimeForm) -> Outcome {
    const NO_KEY: i64 = -2;
    const NO_EXPIRY: i64 = -1;
    call.reply.integer(match call.store.inspect(call.key(1))?.map(Record::expiry) {
        None => NO_KEY,
        Some(None) => NO_EXPIRY,
        Some(Some(time)) => form.express(time, call.store.now()),
    });
    Ok(())
}
