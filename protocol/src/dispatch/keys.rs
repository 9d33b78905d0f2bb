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
        /// Reads and changes it.
        const RW = 1 << 1;
        /// Overwrites it unseen.
        const OW = 1 << 2;
        /// Removes it unseen.
        const RM = 1 << 3;
        /// Shows the client what it holds.
        const ACCESS = 1 << 4;
        /// Changes what it holds.
        const UPDATE = 1 << 5;
        /// Only adds to it.
        const INSERT = 1 << 6;
        /// Takes from it.
        const DELETE = 1 << 7;
        /// The flags depend on the arguments.
        const VARIABLE_FLAGS = 1 << 8;
        /// It is a shard channel, which only has a slot as a key does.
        const NOT_KEY = 1 << 9;
        /// The spec may miss keys.
        const INCOMPLETE = 1 << 10;
    }
}

impl KeyFlags {
    #[inline]
    pub(crate) const fn access(self) -> Access {
        if self.contains(Self::RO) { Access::Read } else { Access::Write }
    }
}

/// Reads a request of the right arity as its command does, and reports the place of each key and what is done to it.
pub type Finder = fn(&[&[u8]], &mut dyn FnMut(usize, KeyFlags));

/// How the keys go on from a spec's first argument.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    /// That argument is the only key.
    One,
    /// That argument and the next.
    Two,
    /// That argument and every `step`th to the end.
    Rest { step: usize },
    /// That argument and all after it but the last.
    AllButLast,
    /// The first half of the arguments from that one on.
    Half,
    /// That argument is the number of keys, which follow it at every `step`th.
    Counted { step: usize },
    /// Only the command can tell.
    Unknown,
}

/// One run of keys.
#[derive(Debug, Clone, Copy)]
pub struct KeySpec {
    pub(crate) start: usize,
    /// If there is one, the run begins after the first such word from `start` on.
    pub(crate) keyword: Option<&'static str>,
    pub(crate) extent: Extent,
    pub(crate) flags: KeyFlags,
}

impl KeySpec {
    /// One key, at argument `start`. The command's name is argument 0.
    pub const fn at(start: usize, flags: &[KeyFlags]) -> Self {
        match flags {
            [] => Self { start, keyword: None, extent: Extent::One, flags: KeyFlags::empty() },
            [first, rest @ ..] => {
                let spec = Self::at(start, rest);
                Self { flags: spec.flags.union(*first), ..spec }
            }
        }
    }

    /// Keys that no spec can describe. The command needs a `Finder`.
    pub(crate) const fn unknown(flags: &[KeyFlags]) -> Self {
        Self { extent: Extent::Unknown, ..Self::at(0, flags) }
    }

    /// One key, after the first `keyword` from argument `start` on. The command needs a `Finder`, since that word may
    /// also be a name.
    pub(crate) const fn after(keyword: &'static str, start: usize, flags: &[KeyFlags]) -> Self {
        Self { keyword: Some(keyword), ..Self::at(start, flags) }
    }

    /// As `after`, for a search backwards from the last argument but one, which COMMAND gives as a start of -2.
    pub(crate) const fn after_last(keyword: &'static str, flags: &[KeyFlags]) -> Self {
        let spec = Self::after(keyword, (-2_isize).cast_unsigned(), flags);
        Self { flags: spec.flags.union(KeyFlags::INCOMPLETE), ..spec }
    }

    /// And each argument after it but the last.
    pub const fn and_all_but_last(self) -> Self {
        Self { extent: Extent::AllButLast, ..self }
    }

    pub(crate) const fn and_half_the_rest(self) -> Self {
        Self { extent: Extent::Half, ..self }
    }

    /// And the next argument.
    pub const fn and_next(self) -> Self {
        Self { extent: Extent::Two, ..self }
    }

    /// And every `step`th argument after it.
    pub const fn and_every(self, step: usize) -> Self {
        Self { extent: Extent::Rest { step }, ..self }
    }

    /// That argument is no key but their number. They follow it at every `step`th.
    pub const fn counted(self, step: usize) -> Self {
        Self { extent: Extent::Counted { step }, ..self }
    }

    pub(super) const fn is_first_argument_alone(&self) -> bool {
        self.start == 1 && self.keyword.is_none() && matches!(self.extent, Extent::One)
    }

    /// The places of the keys. `None` if the spec cannot tell, as when a count promises more keys than there are.
    pub(crate) fn positions(&self, arguments: &[&[u8]]) -> Option<StepBy<Range<usize>>> {
        let (mut start, len) = (self.start, arguments.len());
        if let Some(keyword) = self.keyword {
            match (start..len - 1).find(|&at| arguments[at].eq_ignore_ascii_case(keyword.as_bytes())) {
                Some(at) => start = at + 1,
                None => return Some((0..0).step_by(1)),
            }
        }
        let first = arguments.get(start)?;
        let (places, step) = match self.extent {
            Extent::One => (start..start + 1, 1),
            Extent::Two => (start..start + 2, 1),
            Extent::Rest { step } => (start..len, step),
            Extent::AllButLast => (start..len - 1, 1),
            Extent::Half => (start..start + (len - start) / 2, 1),
            Extent::Counted { step } => {
                let count = usize::try_from(parse_integer(first)?).ok().filter(|&count| count > 0)?;
                (start + 1..(count - 1).checked_mul(step)?.checked_add(start + 2)?, step)
            }
            Extent::Unknown => return None,
        };
        (!places.is_empty() && places.end <= len).then(|| places.step_by(step))
    }
}
