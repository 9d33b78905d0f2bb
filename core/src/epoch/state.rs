//! The state machine's one word: the epoch, the phase, the regime and the gate.

/// What the driver is doing that sessions must allow for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    /// The index has a fixed size, a power of two.
    Rest = 0,
    /// Buckets are being split, so a key's bucket may change until it is latched.
    Grow = 1,
}

/// The lowest bit of the store's version, which each checkpoint moves on. No more than two are ever in use together.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Version(pub bool);

/// What the disk and the observer ask of a transaction. It is read once the transaction has its latches, and holds to its end.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Regime(u16);

impl Regime {
    const VERSION: Self = Self(1 << 2);
    /// A checkpoint of the version before is running.
    pub const CUTS: Self = Self(1 << 3);
    /// Writes go to the operation log.
    pub const LOGS: Self = Self(1 << 4);
    /// Nothing may be shown to a client before it is on disk. Only with `LOGS`.
    pub const COMMITS: Self = Self(1 << 5);
    /// Writes wait, since the store is closing.
    pub const PAUSES: Self = Self(1 << 6);
    /// A key may be on disk. It stays so for good.
    pub const SPILLS: Self = Self(1 << 7);
    /// The store's observer is told of each change. Nobody waits for this one to take hold.
    pub const OBSERVED: Self = Self(1 << 8);
    const DEMANDS: u16 =
        Self::CUTS.0 | Self::LOGS.0 | Self::COMMITS.0 | Self::PAUSES.0 | Self::SPILLS.0 | Self::OBSERVED.0;

    #[inline]
    pub fn has(self, part: Self) -> bool {
        self.0 & part.0 != 0
    }

    #[inline]
    pub fn with(self, part: Self, is_on: bool) -> Self {
        Self(if is_on { self.0 | part.0 } else { self.0 & !part.0 })
    }

    /// Whether it asks anything at all.
    #[inline]
    pub fn is_witnessed(self) -> bool {
        self.0 & Self::DEMANDS != 0
    }

    #[inline]
    pub fn version(self) -> Version {
        Version(self.has(Self::VERSION))
    }

    pub fn in_next_version(self) -> Self {
        Self(self.0 ^ Self::VERSION.0)
    }
}

#[derive(Clone, Copy)]
pub struct State(pub u64);

impl State {
    pub const CLOSED: u64 = 1;
    const PHASE_SHIFT: u32 = 1;
    const EPOCH_SHIFT: u32 = 9;
    pub const ONE_EPOCH: u64 = 1 << Self::EPOCH_SHIFT;
    pub const FIRST: Self = Self(Self::ONE_EPOCH);

    #[inline]
    pub fn epoch(self) -> u64 {
        self.0 >> Self::EPOCH_SHIFT
    }

    #[inline]
    pub fn is_closed(self) -> bool {
        self.0 & Self::CLOSED != 0
    }

    #[inline]
    pub fn phase(self) -> Phase {
        match self.0 >> Self::PHASE_SHIFT & 1 {
            0 => Phase::Rest,
            _ => Phase::Grow,
        }
    }

    #[inline]
    pub fn regime(self) -> Regime {
        Regime(self.0 as u16 & (Regime::DEMANDS | Regime::VERSION.0))
    }

    /// The bits to flip to go from one regime to another, leaving the rest alone.
    pub fn regime_change(from: Regime, to: Regime) -> u64 {
        (from.0 ^ to.0).into()
    }

    /// The bits to flip to go from one phase to another, leaving the rest alone.
    pub fn phase_change(from: Phase, to: Phase) -> u64 {
        (from as u64 ^ to as u64) << Self::PHASE_SHIFT
    }
}
