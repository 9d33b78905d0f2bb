//! The options that SET, MSETEX, GETEX, HSETEX and HGETEX have in common.

use std::ops::Range;

use almandine_core::UnixMillis;

use crate::commands::expiry::TimeForm;
use crate::dispatch::{Call, CommandError};

/// Whose options are read. Each command takes only some.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Grammar {
    Set,
    Msetex,
    Getex,
    Hsetex,
    Hgetex,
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

pub struct Options<'a, L = Lifetime> {
    pub condition: Option<Condition<'a>>,
    /// FNX or FXX.
    pub field_condition: Option<Condition<'a>>,
    pub lifetime: L,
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
        let Options { condition, field_condition, lifetime, returns_old } =
            Self::parse_within(call, start..call.args.len(), grammar)?;
        Ok(Self { condition, field_condition, lifetime: lifetime?, returns_old })
    }

    /// As `parse`, but it is for the caller to say when a bad time is reported.
    pub fn parse_within(
        call: &Call<'a>,
        positions: Range<usize>,
        grammar: Grammar,
    ) -> Result<Options<'a, Result<Lifetime, CommandError>>, CommandError> {
        let (mut condition, mut lifetime, mut time_position, mut returns_old) = (None, None, 0, false);
        let mut field_condition = None;
        let sets = matches!(grammar, Grammar::Set | Grammar::Msetex | Grammar::Hsetex);
        let mut rest = positions.map(|position| (position, call.args[position]));
        while let Some((_, option)) = rest.next() {
            let is = |name: &str| option.eq_ignore_ascii_case(name.as_bytes());
            if let Some(&(_, form)) = TIME_OPTIONS.iter().find(|(name, _)| is(name)) {
                choose(&mut lifetime, LifetimeOption::Time(form))?;
                (time_position, _) = rest.next().ok_or(CommandError::SYNTAX)?;
                continue;
            }
            match grammar {
                _ if sets && is("nx") => choose(&mut condition, Condition::Absent)?,
                _ if sets && is("xx") => choose(&mut condition, Condition::Present)?,
                _ if sets && is("keepttl") => choose(&mut lifetime, LifetimeOption::KeepTtl)?,
                Grammar::Set if is("get") => returns_old = true,
                Grammar::Set if is("ifeq") && condition.is_none() => {
                    let (_, expected) = rest.next().ok_or(CommandError::SYNTAX)?;
                    condition = Some(Condition::Equal(expected));
                }
                Grammar::Hsetex if is("fnx") => choose(&mut field_condition, Condition::Absent)?,
                Grammar::Hsetex if is("fxx") => choose(&mut field_condition, Condition::Present)?,
                _ if !sets && is("persist") => choose(&mut lifetime, LifetimeOption::Persist)?,
                _ => return Err(CommandError::SYNTAX),
            }
        }
        let lifetime = match lifetime {
            Some(LifetimeOption::Time(form)) => {
                let least = if matches!(grammar, Grammar::Hsetex | Grammar::Hgetex) { 0 } else { 1 };
                form.parse(call, time_position, least).map(Lifetime::Until)
            }
            Some(LifetimeOption::KeepTtl) => Ok(Lifetime::Kept),
            None if !sets => Ok(Lifetime::Kept),
            Some(LifetimeOption::Persist) | None => Ok(Lifetime::Endless),
        };
        Ok(Options { condition, field_condition, lifetime, returns_old })
    }
}

/// A choice may be repeated, but not contradicted.
fn choose<T: Copy + PartialEq>(chosen: &mut Option<T>, choice: T) -> Result<(), CommandError> {
    if *chosen.get_or_insert(choice) == choice { Ok(()) } else { Err(CommandError::SYNTAX) }
}
