//! Naming a state of the data by the writes that have led to it.
//!
//! A *history* is a sequence of entries that one store has begun and that no other adds to. An *offset* is a place in it.
//! Two stores at one offset of one history hold the same. Whoever goes on from a history that it has not begun, or that it may
//! have forgotten the end of, begins a new one, and remembers where that has branched off.

use std::fmt;

use crate::coding::{Decoder, Encoder, Malformed};

/// So many earlier histories are remembered.
const ANCESTORS: usize = 8;

/// Random. As text it is 40 hexadecimal digits.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct HistoryId([u8; 20]);

impl HistoryId {
    fn random() -> Self {
        let mut bytes = [0; 20];
        getrandom::fill(&mut bytes).expect("the system has given random bytes since the store opened");
        Self(bytes)
    }

    /// `None` for any other text.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let (pairs, []) = text.as_chunks() else { return None };
        let digit = |digit: u8| char::from(digit).to_digit(16);
        let bytes: Option<Vec<u8>> =
            pairs.iter().map(|&[high, low]| Some((digit(high)? << 4 | digit(low)?) as u8)).collect();
        bytes?.try_into().ok().map(Self)
    }
}

impl fmt::Display for HistoryId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

/// An offset in a history, and where that has come from.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Place {
    /// The history.
    pub id: HistoryId,
    /// Each entry counts as 8 bytes and its operations, rounded up to a multiple of 8.
    pub offset: u64,
    /// Earlier histories, the latest first, each with the offset up to which it is the same as this one.
    pub ancestors: Vec<(HistoryId, u64)>,
}

impl Place {
    /// In a new history that goes on from none.
    pub fn fresh(offset: u64) -> Self {
        Self { id: HistoryId::random(), offset, ancestors: Vec::new() }
    }

    /// The same state, in a new history.
    pub fn forked(&self) -> Self {
        let earlier = [(self.id, self.offset)].into_iter().chain(self.ancestors.iter().copied());
        let ancestors = earlier.map(|(id, until)| (id, until.min(self.offset))).take(ANCESTORS).collect();
        Self { ancestors, ..Self::fresh(self.offset) }
    }

    /// Whether the way here has led through that place.
    pub fn has_passed(&self, id: HistoryId, offset: u64) -> bool {
        offset <= self.offset
            && (id == self.id || self.ancestors.iter().any(|&(old, until)| old == id && offset <= until))
    }

    /// The oldest history that this place is in, which others are most likely to know.
    pub fn oldest_id(&self) -> HistoryId {
        self.ancestors.iter().rfind(|&&(_, until)| self.offset <= until).map_or(self.id, |&(id, _)| id)
    }

    /// Pairs of an id and a word: the place itself, and then its ancestors.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for (id, offset) in [(self.id, self.offset)].iter().chain(&self.ancestors) {
            bytes.extend(id.0);
            bytes.put_word(*offset as i64);
        }
        bytes
    }

    /// The reverse of `encode`.
    pub fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let (mut from, mut pairs) = (Decoder(bytes), Vec::new());
        while !from.is_empty() && pairs.len() <= ANCESTORS {
            let id = HistoryId(from.take(20)?.try_into().map_err(|_| Malformed)?);
            pairs.push((id, u64::try_from(from.word()?).ok().filter(|&offset| offset < 1 << 62).ok_or(Malformed)?));
        }
        let (&(id, offset), ancestors) = pairs.split_first().ok_or(Malformed)?;
        Ok(Self { id, offset, ancestors: ancestors.to_vec() })
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_branch_shares_only_what_came_before_it() {
        let first = Place::fresh(80);
        let second = Place { offset: 160, ..first.forked() };
        assert!(second.has_passed(first.id, 80) && second.has_passed(second.id, 160));
        assert!(
            !second.has_passed(first.id, 88) && !second.has_passed(second.id, 168) && !first.has_passed(second.id, 80)
        );

        // A replica that is promoted before it has come to its primary's own branch.
        let behind = Place { offset: 40, ..second.clone() };
        let third = Place { offset: 400, ..behind.forked() };
        assert!(third.has_passed(first.id, 40) && third.has_passed(second.id, 40) && !third.has_passed(first.id, 48));
        assert_eq!((behind.oldest_id(), second.oldest_id()), (first.id, second.id));
        assert_eq!(Place::decode(&third.encode()), Ok(third.clone()));
        assert_eq!(HistoryId::parse(third.id.to_string().as_bytes()), Some(third.id));
    }
}
