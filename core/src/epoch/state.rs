//! The state machine's one word: the epoch, the phase and the gate.

/// What the driver is doing that sessions must allow for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    /// The index has a fixed size, a power of two.
    Rest = 0,
    /// Buckets are being split, so a key's bucket may change until it is latched.
    Grow = 1,
}

#[derive(Clone, Copy)]
pub struct State(pub u64);

impl State {
    pub const CLOSED: u64 = 1;
    const PHASE_SHIFT: u32 = 1;
    const EPOCH_SHIFT: u32 = 8;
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
        match (self.0 % Self::ONE_EPOCH) >> Self::PHASE_SHIFT {
            0 => Phase::Rest,
            _ => Phase::Grow,
        }
    }

    /// The bits to flip to go from one phase to another, leaving the epoch and the gate alone.
    pub fn phase_change(from: Phase, to: Phase) -> u64 {
        (from as u64 ^ to as u64) << Self::PHASE_SHIFT
    }
}
