//! The IDs of entries.

/// A time in milliseconds, and a sequence number within it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id {
    pub millis: u64,
    pub sequence: u64,
}

impl Id {
    /// No entry has it.
    pub const ZERO: Self = Self { millis: 0, sequence: 0 };
    pub const MAX: Self = Self { millis: u64::MAX, sequence: u64::MAX };

    #[inline]
    fn number(self) -> u128 {
        u128::from(self.millis) << 64 | u128::from(self.sequence)
    }

    #[inline]
    fn numbered(number: u128) -> Self {
        Self { millis: (number >> 64) as u64, sequence: number as u64 }
    }

    #[inline]
    pub fn next(self) -> Option<Self> {
        self.number().checked_add(1).map(Self::numbered)
    }

    pub fn previous(self) -> Option<Self> {
        self.number().checked_sub(1).map(Self::numbered)
    }

    pub(super) fn to_bytes(self) -> [u8; 16] {
        self.number().to_le_bytes()
    }

    pub(super) fn from_bytes(bytes: [u8; 16]) -> Self {
        Self::numbered(u128::from_le_bytes(bytes))
    }
}

/// The ID that a new entry asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum NewId {
    /// The first free one from this time on.
    From(u64),
    /// The first free one at this time.
    At(u64),
    Exactly(Id),
}

impl NewId {
    /// `None` if there is no such ID after `last`.
    #[inline]
    pub fn after(self, last: Id) -> Option<Id> {
        match self {
            Self::From(millis) | Self::At(millis) if millis > last.millis => Some(Id { millis, sequence: 0 }),
            Self::From(_) => last.next(),
            Self::At(millis) => last.next().filter(|id| id.millis == millis && last.millis == millis),
            Self::Exactly(id) => (id > last).then_some(id),
        }
    }
}
