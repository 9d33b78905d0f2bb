//! A client's text as Valkey's C functions see it.

/// The text up to its first NUL.
#[inline]
pub fn until_nul(text: &[u8]) -> &[u8] {
    &text[..memchr::memchr(0, text).unwrap_or(text.len())]
}
