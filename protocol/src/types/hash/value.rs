//! A field's value in a large hash.

use crate::types::containers::Payload;

/// What fits beside a length and a tag, in the room that a boxed slice and a tag take anyway.
const INLINE_BYTES: usize = 22;

#[derive(Clone)]
pub enum Value {
    Inline { len: u8, bytes: [u8; INLINE_BYTES] },
    Boxed(Box<[u8]>),
}

impl Default for Value {
    fn default() -> Self {
        Self::new(b"")
    }
}

impl Payload for Value {
    #[inline]
    fn heap_bytes(&self) -> usize {
        if let Self::Boxed(bytes) = self { bytes.len() } else { 0 }
    }
}

impl Value {
    #[inline]
    pub fn new(value: &[u8]) -> Self {
        let mut bytes = [0; INLINE_BYTES];
        let Some(room) = bytes.get_mut(..value.len()) else { return Self::Boxed(value.into()) };
        room.copy_from_slice(value);
        Self::Inline { len: value.len() as u8, bytes }
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Inline { len, bytes } => &bytes[..usize::from(*len)],
            Self::Boxed(bytes) => bytes,
        }
    }

    #[inline]
    pub fn set(&mut self, value: &[u8]) {
        match self {
            Self::Boxed(bytes) if bytes.len() == value.len() => bytes.copy_from_slice(value),
            _ => *self = Self::new(value),
        }
    }
}
