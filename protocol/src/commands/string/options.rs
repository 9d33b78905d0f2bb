//! The options that SET, MSETEX and GETEX have in common.

use almandine_core::UnixMillis;

use crate::commands::expiry::TimeForm;
use crate::dispatch::{Call, CommandError};

/// Whose options are read. Each command takes only some.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Grammar {
    Set,
    Msetex,
    Getex,
}

/// When a write goes ahead.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Condition<'a> {
    Absent,
    Present,
    Equal(&'a [u8]),
}

/// What becomes of a key's expiry.
#[derive(Debug, Clone, Copy)]
pub enum Lifetime {
    Kept,
    Endless,
    Until(UnixMillis),
}

impl Lifetime {
    /// The lifetime that the argument at `position` names, which must be a positive number.
    pub fn parse(call: &Call<'_>, position: usize, form: TimeForm) -> Result<Self, CommandError> {
        form.parse(call, position, 1).map(Self::Until)
    }
}

pub struct Options<'a> {
    pub condition: Option<Condition<'a>>,
    pub lifetime: Lifetime,
    /// GET: the reply is the value that the key had.
    pub returns_old: bool,
}

/// An option about the expiry, without its number.
#[derive(Clone, Copy, PartialEq, Eq)]
enum LifetimeOption {
    KeepTtl,
    Persist,
    Time(TimeForm),
}

const TIME_OPTIONS: [(&str, TimeForm); 4] = [
    ("ex", TimeForm::Seconds),
    ("px", TimeForm::Millis),
    ("exat", TimeForm::UnixSeconds),
    ("pxat", TimeForm::UnixMillis),
];

impl<'a> Options<'a> {
    /// Reads the arguments from `start` on. Of a repeated time, only the last is looked at, and after all else.
    pub fn parse(call: &Call<'a>, start: usize, grammar: Grammar) -> Result<Self, CommandError> {
        let (mut condition, mut lifetime, mut time_position, mut returns_old) = (None, None, 0, false);
        let mut rest = call.args.iter().copied().enumerate().skip(start);
        while let Some((_, option)) = rest.next() {
            let is = |name: &str| option.eq_ignore_ascii_case(name.as_bytes());
            if let Some(&(_, form)) = TIME_OPTIONS.iter().find(|(name, _)| is(name)) {
                choose(&mut lifetime, LifetimeOption::Time(form))?;
                (time_position, _) = rest.next().ok_or(CommandError::SYNTAX)?;
                continue;
            }
            match grammar {
                Grammar::Set | Grammar::Msetex if is("nx") => choose(&mut condition, Condition::Absent)?,
                Grammar::Set | Grammar::Msetex if is("xx") => choose(&mut condition, Condition::Present)?,
                Grammar::Set | Grammar::Msetex if is("keepttl") => choose(&mut lifetime, LifetimeOption::KeepTtl)?,
                Grammar::Set if is("get") => returns_old = true,
                Grammar::Set if is("ifeq") && condition.is_none() => {
                    let (_, expected) = rest.next().ok_or(CommandError::SYNTAX)?;
                    condition = Some(Condition::Equal(expected));
                }
                Grammar::Getex if is("persist") => choose(&mut lifetime, LifetimeOption::Persist)?,
                _ => return Err(CommandError::SYNTAX),
            }
        }
        let lifetime = match lifetime {
            Some(LifetimeOption::Time(form)) => Lifetime::parse(call, time_position, form)?,
            Some(LifetimeOption::KeepTtl) => Lifetime::Kept,
            None if grammar == Grammar::Getex => Lifetime::Kept,
            Some(LifetimeOption::Persist) | None => Lifetime::Endless,
        };
        Ok(Self { condition, lifetime, returns_old })
    }
}

/// A choice may be repeated, but not contradicted.
fn choose<T: Copy + PartialEq>(chosen: &mut Option<T>, choice: T) -> Result<(), CommandError> {
    if *chosen.get_or_insert(choice) == choice { Ok(()) } else { Err(CommandError::SYNTAX) }
}
