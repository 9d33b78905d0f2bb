//! Arguments that several families have in common.

use std::ops::Range;

use super::counter::Float;
use crate::dispatch::{Call, CommandError, Timeout};
use crate::resp::parse_integer;

/// The places from `first` through `last` among `len`, where a negative one counts from the end.
#[inline]
pub fn ranks(first: i64, last: i64, len: usize) -> Range<usize> {
    let place = |index: i64| if index < 0 { index + len as i64 } else { index };
    let end = place(last).saturating_add(1).clamp(0, len as i64);
    place(first).clamp(0, end) as usize..end as usize
}

impl Call<'_> {
    /// The error for arguments that the running subcommand does not take.
    pub(crate) fn misused(&self) -> CommandError {
        let container = self.command.name.split('|').next().unwrap_or_default().to_uppercase();
        let before = "ERR unknown subcommand or wrong number of arguments for '";
        CommandError::quoting(before, self.args[1], &format!("'. Try {container} HELP."))
    }

    /// A subcommand's one operand, which may be left out.
    pub(crate) fn optional_operand(&self) -> Result<Option<&[u8]>, CommandError> {
        if self.args.len() > 3 { Err(self.misused()) } else { Ok(self.args.get(2).copied()) }
    }

    /// The argument at `position`, as a number of at least `least`. Anything else gets `complaint`.
    #[inline]
    pub(crate) fn at_least(&self, position: usize, least: i64, complaint: &'static str) -> Result<usize, CommandError> {
        let number = parse_integer(self.args[position]).filter(|&number| number >= least);
        number.map(|number| number as usize).ok_or(CommandError::Fixed(complaint))
    }

    /// The argument at `position`, as an integer whose sign gives a direction, so that it must have an opposite.
    pub(crate) fn signed_count(&self, position: usize) -> Result<i64, CommandError> {
        Some(self.integer(position)?).filter(|&number| number != i64::MIN).ok_or(CommandError::Fixed(
            "ERR value is out of range, value must between -9223372036854775807 and 9223372036854775807",
        ))
    }

    /// What the word at `position` stands for, in any case.
    #[inline]
    pub(crate) fn choice<T: Copy>(&self, position: usize, choices: &[(&str, T)]) -> Result<T, CommandError> {
        let word = self.args.get(position).ok_or(CommandError::SYNTAX)?;
        let choice = choices.iter().find(|(name, _)| word.eq_ignore_ascii_case(name.as_bytes()));
        choice.map(|&(_, meaning)| meaning).ok_or(CommandError::SYNTAX)
    }
}

impl Timeout {
    /// The argument at `position`, in seconds with a fraction.
    #[inline]
    pub(crate) fn seconds(call: &Call<'_>, position: usize) -> Result<Self, CommandError> {
        const NO_FLOAT: CommandError = CommandError::Fixed("ERR timeout is not a float or out of range");
        let text = call.args[position];
        match parse_integer(text).and_then(|seconds| seconds.checked_mul(1000)) {
            Some(millis) => Self::new(call, millis),
            None => Self::new(call, Float::parse(text).ok_or(NO_FLOAT)?.thousandths().ok_or(Self::OUT_OF_RANGE)?),
        }
    }

    /// The argument at `position`, in whole milliseconds.
    pub(crate) fn millis(call: &Call<'_>, position: usize) -> Result<Self, CommandError> {
        let millis = parse_integer(call.args[position]);
        Self::new(call, millis.ok_or(CommandError::Fixed("ERR timeout is not an integer or out of range"))?)
    }
}

/// `numkeys key... side [COUNT count]`, as LMPOP and ZMPOP have it.
pub struct MultiPop<T> {
    pub keys: Range<usize>,
    pub side: T,
    pub count: usize,
}

impl<T: Copy> MultiPop<T> {
    pub(crate) fn parse(call: &Call<'_>, start: usize, sides: &[(&str, T)]) -> Result<Self, CommandError> {
        let end = start + 1 + call.at_least(start, 1, "ERR numkeys should be greater than 0")?;
        let side = call.choice(end, sides)?;
        let count = match call.args[end + 1..] {
            [] => 1,
            [word, _, ..] if word.eq_ignore_ascii_case(b"count") => {
                call.at_least(end + 2, 1, "ERR count should be greater than 0")?
            }
            _ => return Err(CommandError::SYNTAX),
        };
        if call.args.len() > end + 3 {
            Err(CommandError::SYNTAX)
        } else {
            Ok(Self { keys: start + 1..end, side, count })
        }
    }
}
