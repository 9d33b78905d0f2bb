//! Where a command's keys are among its arguments, and what it does to them: Redis's key specifications.

use std::iter::StepBy;
use std::ops::Range;

use almandine_core::Access;
use bitflags::bitflags;

use crate::resp::parse_integer;

bitflags! {
    /// What a command does to a key, in the order in which COMMAND lists it.
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub struct KeyFlags: u16 {
        /// Only reads. Any other use locks the key for writing.
        const RO = 1 << 0;
        const RW = 1 << 1;
        const OW = 1 << 2;
        const RM = 1 << 3;
        const ACCESS = 1 << 4;
        const UPDATE = 1 << 5;
        const INSERT = 1 << 6;
        const DELETE = 1 << 7;
        const VARIABLE_FLAGS = 1 << 8;
    }
}

/// How the keys go on from a spec's first argument.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    /// That argument is the only key.
    One,
    /// That argument and the next.
    Two,
    /// That argument and every `step`th to the end.
    Rest { step: usize },
    /// That argument is the number of keys, which follow it at every `step`th.
    Counted { step: usize },
}

/// One run of keys.
#[derive(Debug, Clone, Copy)]
pub struct KeySpec {
    pub start: usize,
    pub extent: Extent,
    pub flags: KeyFlags,
}

impl KeySpec {
    /// One key, at argument `start`. The command's name is argument 0.
    pub const fn at(start: usize, flags: &[KeyFlags]) -> Self {
        match flags {
            [] => Self { start, extent: Extent::One, flags: KeyFlags::empty() },
            [first, rest @ ..] => {
                let spec = Self::at(start, rest);
                Self { flags: spec.flags.union(*first), ..spec }
            }
        }
    }

    pub const fn and_next(self) -> Self {
        Self { extent: Extent::Two, ..self }
    }

    pub const fn and_every(self, step: usize) -> Self {
        Self { extent: Extent::Rest { step }, ..self }
    }

    pub const fn counted(self, step: usize) -> Self {
        Self { extent: Extent::Counted { step }, ..self }
    }

    pub const fn access(&self) -> Access {
        if self.flags.contains(KeyFlags::RO) { Access::Read } else { Access::Write }
    }

    pub(super) const fn is_first_argument_alone(&self) -> bool {
        self.start == 1 && matches!(self.extent, Extent::One)
    }

    /// What this request does to the keys. `VARIABLE_FLAGS` marks a key and its new value, followed by options: unless
    /// GET is among them, the old value is overwritten unseen.
    pub fn flags_for(&self, arguments: &[&[u8]]) -> KeyFlags {
        let is_overwritten = self.flags.contains(KeyFlags::VARIABLE_FLAGS)
            && !arguments.iter().skip(self.start + 2).any(|option| option.eq_ignore_ascii_case(b"get"));
        if is_overwritten { KeyFlags::OW | KeyFlags::UPDATE } else { self.flags - KeyFlags::VARIABLE_FLAGS }
    }

    /// The places of the keys. `None` if a count is not a number, or promises more keys than there are.
    pub fn positions(&self, arguments: &[&[u8]]) -> Option<StepBy<Range<usize>>> {
        let first = arguments.get(self.start)?;
        match self.extent {
            Extent::One => Some((self.start..self.start + 1).step_by(1)),
            Extent::Two => (self.start + 1 < arguments.len()).then(|| (self.start..self.start + 2).step_by(1)),
            Extent::Rest { step } => Some((self.start..arguments.len()).step_by(step)),
            Extent::Counted { step } => {
                let count = usize::try_from(parse_integer(first)?).ok().filter(|&count| count > 0)?;
                let last = (count - 1).checked_mul(step)?.checked_add(self.start + 1)?;
                (last < arguments.len()).then(|| (self.start + 1..last + 1).step_by(step))
            }
        }
    }
}
