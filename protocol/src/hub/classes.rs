//! The value of `notify-keyspace-events`.

use std::fmt;
use std::str::FromStr;

bitflags::bitflags! {
    /// Which keyspace notifications are published, and on which of the two kinds of channel.
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct EventClasses: u16 {
        /// `g`
        const GENERIC = 1 << 0;
        /// `$`
        const STRING = 1 << 1;
        /// `l`
        const LIST = 1 << 2;
        /// `s`
        const SET = 1 << 3;
        /// `h`
        const HASH = 1 << 4;
        /// `z`
        const SORTED_SET = 1 << 5;
        /// `x`
        const EXPIRED = 1 << 6;
        /// `e`
        const EVICTED = 1 << 7;
        /// `t`
        const STREAM = 1 << 8;
        /// `d`
        const MODULE = 1 << 9;
        /// `n`
        const NEW = 1 << 10;
        /// `K`
        const KEYSPACE = 1 << 11;
        /// `E`
        const KEYEVENT = 1 << 12;
        /// `m`
        const MISS = 1 << 13;
    }
}

/// In the order of the bits.
const LETTERS: &str = "g$lshzxetdnKEm";

/// What `A` stands for.
const USUAL: EventClasses = EventClasses::from_bits_truncate(EventClasses::NEW.bits() - 1);

impl FromStr for EventClasses {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        let class = |letter: char| match letter {
            'A' => Some(USUAL),
            _ => LETTERS.find(letter).map(|bit| Self::from_bits_truncate(1 << bit)),
        };
        text.chars().map(class).collect::<Option<_>>().ok_or("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.")
    }
}

impl fmt::Display for EventClasses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (start, rest) = if self.contains(USUAL) { ("A", self.difference(USUAL)) } else { ("", *self) };
        f.write_str(start)?;
        let mut letters = LETTERS.char_indices().filter(|(bit, _)| rest.bits() & 1 << bit != 0);
        letters.try_for_each(|(_, letter)| write!(f, "{letter}"))
    }
}
