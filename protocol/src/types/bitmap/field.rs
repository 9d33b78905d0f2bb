//! Integers of any width, at any bit of a string, with their highest bit first.

/// What becomes of a value that a field cannot hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Debug, Clone, Copy)]
pub struct Field {
    pub is_signed: bool,
    /// From 1 to 64, or to 63 if unsigned.
    pub width: u32,
    pub offset: u64,
}

impl Field {
    /// The first bit after the field.
    #[inline]
    pub fn end(self) -> u64 {
        self.offset + u64::from(self.width)
    }

    /// The 16 bytes from the field's first on, and how far the field is from their end.
    #[inline]
    fn window(self, bytes: &[u8]) -> (u128, u32) {
        let rest = bytes.get((self.offset / 8) as usize..).unwrap_or_default();
        let window = rest.first_chunk().copied().unwrap_or_else(|| {
            let mut padded = [0; 16];
            padded[..rest.len()].copy_from_slice(rest);
            padded
        });
        (u128::from_be_bytes(window), 128 - self.width - (self.offset % 8) as u32)
    }

    #[inline]
    pub fn get(self, bytes: &[u8]) -> i64 {
        let (window, shift) = self.window(bytes);
        self.wrap((window >> shift) as i64)
    }

    /// The field must be within `bytes`.
    #[inline]
    pub fn set(self, bytes: &mut [u8], value: i64) {
        let (window, shift) = self.window(bytes);
        let mask = ((1 << self.width) - 1) << shift;
        let window = window & !mask | (value as u128) << shift & mask;
        let part = &mut bytes[super::bytes_of(self.offset..self.end())];
        part.copy_from_slice(&window.to_be_bytes()[..part.len()]);
    }

    /// What the field holds once `value` is assigned to it. `None` if that fails.
    ///
    /// As in Valkey, a value counts as too high if it is further below the field's highest than an `i64` can say, and
    /// so does any negative one for an unsigned field.
    pub fn assigned(self, value: i64, overflow: Overflow) -> Option<i64> {
        let is_far_below = self.width < 64 && self.highest().checked_sub(value).is_none();
        let counts_as_high = if self.is_signed { is_far_below } else { value < 0 };
        self.fit(if counts_as_high { (value as u64).into() } else { value.into() }, overflow)
    }

    /// What the field holds once `increment` is added to `value`. `None` if that fails.
    pub fn incremented(self, value: i64, increment: i64, overflow: Overflow) -> Option<i64> {
        self.fit(i128::from(value) + i128::from(increment), overflow)
    }

    fn highest(self) -> i64 {
        i64::MAX >> (63 + u32::from(self.is_signed) - self.width)
    }

    fn fit(self, value: i128, overflow: Overflow) -> Option<i64> {
        let lowest = if self.is_signed { !self.highest() } else { 0 };
        let nearest = value.clamp(lowest.into(), self.highest().into());
        match overflow {
            Overflow::Wrap => Some(self.wrap(value as i64)),
            Overflow::Saturate => Some(nearest as i64),
            Overflow::Fail => (nearest == value).then_some(nearest as i64),
        }
    }

    /// The value of the low bits alone.
    #[inline]
    fn wrap(self, bits: i64) -> i64 {
        let spare = 64 - self.width;
        if self.is_signed { bits << spare >> spare } else { ((bits as u64) << spare >> spare) as i64 }
    }
}
