//! Reading the server's own replies, for callers in the same process.

use super::parse_integer;

/// A whole value, or the start of one that has others in it.
#[derive(Clone, Copy)]
pub enum Token<'a> {
    Null,
    Status(&'a [u8]),
    Error(&'a [u8]),
    Integer(i64),
    Double(f64),
    Boolean(bool),
    BigNumber(&'a [u8]),
    Bulk(&'a [u8]),
    Verbatim {
        format: &'a [u8],
        text: &'a [u8],
    },
    Array(usize),
    Set(usize),
    Push(usize),
    /// With so many pairs.
    Map(usize),
}

impl<'a> Token<'a> {
    /// `None`, with nothing read, if it is not all there.
    #[inline]
    pub fn read(from: &mut &'a [u8]) -> Option<Self> {
        let end = memchr::memchr(b'\n', from)?;
        let ((&kind, line), mut rest) = (from[..end].strip_suffix(b"\r")?.split_first()?, &from[end + 1..]);
        let len = || usize::try_from(parse_integer(line)?).ok();
        let mut body = |len: usize| rest.split_off(..len + 2).map(|body| &body[..len]);
        let token = match (kind, line) {
            (b'_', _) | (b'$' | b'*', b"-1") => Self::Null,
            (b'+', _) => Self::Status(line),
            (b'-', _) => Self::Error(line),
            (b':', _) => Self::Integer(parse_integer(line)?),
            (b',', _) => Self::Double(str::from_utf8(line).ok()?.parse().ok()?),
            (b'#', _) => Self::Boolean(line == b"t"),
            (b'(', _) => Self::BigNumber(line),
            (b'$', _) => Self::Bulk(body(len()?)?),
            (b'=', _) => body(len()?).map(|body| Self::Verbatim { format: &body[..3], text: &body[4..] })?,
            (b'*', _) => Self::Array(len()?),
            (b'~', _) => Self::Set(len()?),
            (b'>', _) => Self::Push(len()?),
            (b'%', _) => Self::Map(len()?),
            _ => return None,
        };
        *from = rest;
        Some(token)
    }

    /// How many values are directly inside it.
    pub fn inner(self) -> usize {
        match self {
            Self::Array(len) | Self::Set(len) | Self::Push(len) => len,
            Self::Map(pairs) => 2 * pairs,
            _ => 0,
        }
    }
}
