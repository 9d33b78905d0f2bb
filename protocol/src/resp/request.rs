//! Requests: arrays of bulk strings, and inline commands.
//!
//! The parser borrows arguments from the bytes that it is given, and allocates nothing for a length that a client has
//! only announced. What it makes of a stream does not depend on how the stream was split.

use super::{inline, parse_integer};

/// The longest inline command, or line that holds a length.
const MAX_LINE_BYTES: usize = 64 << 10;
const MAX_ARGUMENTS: i64 = i32::MAX as i64;

/// Why a connection's bytes are not RESP. There is no finding the next request, so the connection closes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ProtocolError {
    InlineTooLong,
    UnbalancedQuotes,
    CountTooLong,
    InvalidCount,
    LengthTooLong,
    InvalidLength,
    ExpectedBulk(u8),
    InvalidLineEnd,
    /// This and the rest are not the parser's findings, but the session's.
    RequestTooLong,
    GuestCount,
    GuestLength,
}

impl ProtocolError {
    /// The error reply, in Redis's words where it has them.
    pub fn message(self) -> Vec<u8> {
        let cause: &[u8] = match self {
            Self::InlineTooLong => b"too big inline request",
            Self::UnbalancedQuotes => b"unbalanced quotes in request",
            Self::CountTooLong => b"too big mbulk count string",
            Self::InvalidCount => b"invalid multibulk length",
            Self::LengthTooLong => b"too big bulk count string",
            Self::InvalidLength => b"invalid bulk length",
            Self::ExpectedBulk(got) => &[&b"expected '$', got '"[..], &[got, b'\'']].concat(),
            Self::InvalidLineEnd => b"invalid CRLF in request",
            Self::RequestTooLong => b"the request is longer than client-query-buffer-limit",
            Self::GuestCount => b"unauthenticated multibulk length",
            Self::GuestLength => b"unauthenticated bulk length",
        };
        [b"ERR Protocol error: ", cause].concat()
    }
}

/// What the input starts with. `len` is how many of its bytes that takes.
#[derive(Debug, PartialEq, Eq)]
pub enum Parsed<'a, T> {
    /// A request, whose arguments have been added to the list. `name` is what `resolve` made of the first.
    Request {
        name: T,
        len: usize,
    },
    /// An inline request with quotes. Its arguments are not slices of the input: [`unquote`](super::unquote) has them.
    Quoted {
        line: &'a [u8],
        len: usize,
    },
    /// An empty line or array, which gets no reply.
    Blank {
        len: usize,
    },
    /// The start of a request.
    Incomplete(Partial),
    Invalid(ProtocolError),
}

/// How much of an incomplete request is known to be sound, so that a long one is not parsed again for each packet.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Partial {
    /// Where the next argument starts.
    checked: usize,
    missing_arguments: usize,
}

impl Partial {
    /// Checks the arguments that have come since. False while the request is still incomplete.
    #[inline]
    pub fn is_worth_parsing(&mut self, input: &[u8], max_bulk_bytes: usize) -> bool {
        while self.missing_arguments > 0 {
            match bulk(&input[self.checked..], max_bulk_bytes) {
                Ok((_, rest)) => self.checked = input.len() - rest.len(),
                Err(Stop::Incomplete) => return false,
                Err(Stop::Invalid(_)) => return true,
            }
            self.missing_arguments -= 1;
        }
        true
    }
}

enum Stop {
    Incomplete,
    Invalid(ProtocolError),
}

impl From<ProtocolError> for Stop {
    fn from(error: ProtocolError) -> Self {
        Self::Invalid(error)
    }
}

/// The first bytes of a request that has been seen before, up to the end of its name, and what they came to.
#[derive(Clone, Copy)]
struct Prediction<T> {
    head: u128,
    mask: u128,
    head_len: u8,
    name_len: u8,
    count: u8,
    name: T,
}

const PREDICTIONS: usize = 64;
const HEAD_BYTES: usize = size_of::<u128>();

/// Parses requests. `T` is what a command's name stands for.
///
/// Clients repeat a few commands, so the parser remembers how recent requests began. One comparison then replaces
/// reading the count, reading the name and looking it up.
pub struct Parser<T> {
    predictions: [Option<Prediction<T>>; PREDICTIONS],
}

impl<T: Copy> Parser<T> {
    pub fn new() -> Self {
        Self { predictions: [None; PREDICTIONS] }
    }

    /// Parses the first request of `input`. Only a `Request` adds to `arguments`. `resolve` must always give the same
    /// answer for a name.
    #[inline]
    pub fn parse<'a>(
        &mut self,
        input: &'a [u8],
        max_bulk_bytes: usize,
        arguments: &mut Vec<&'a [u8]>,
        resolve: impl FnOnce(&[u8]) -> T,
    ) -> Parsed<'a, T> {
        let start = arguments.len();
        if let Some(head) = head_of(input)
            && let Some(known) = &self.predictions[prediction_for(head)]
            && head & known.mask == known.head
        {
            let (head, mut rest) = input.split_at(known.head_len.into());
            arguments.push(&head[head.len() - 2 - usize::from(known.name_len)..head.len() - 2]);
            let all_there = (1..known.count).all(|_| {
                short_bulk(rest, max_bulk_bytes).is_some_and(|(argument, after)| {
                    arguments.push(argument);
                    rest = after;
                    true
                })
            });
            if all_there {
                return Parsed::Request { name: known.name, len: input.len() - rest.len() };
            }
            arguments.truncate(start);
        }
        self.parse_in_full(input, max_bulk_bytes, arguments, resolve)
    }

    #[inline(never)]
    fn parse_in_full<'a>(
        &mut self,
        input: &'a [u8],
        max_bulk_bytes: usize,
        arguments: &mut Vec<&'a [u8]>,
        resolve: impl FnOnce(&[u8]) -> T,
    ) -> Parsed<'a, T> {
        let (start, mut partial) = (arguments.len(), Partial::default());
        let is_array = input.first() == Some(&b'*');
        let len = if is_array {
            array(input, max_bulk_bytes, arguments, &mut partial)
        } else {
            match until(b'\n', input, ProtocolError::InlineTooLong) {
                Ok(line) if inline::has_quotes(line) => return Parsed::Quoted { line, len: line.len() + 1 },
                line => line.inspect(|line| arguments.extend(inline::words(line))).map(|line| line.len() + 1),
            }
        };
        match (len, arguments.get(start)) {
            (Ok(len), None) => Parsed::Blank { len },
            (Ok(len), Some(first)) => {
                let name = resolve(first);
                if is_array {
                    self.remember(input, first.len(), arguments.len() - start, name);
                }
                Parsed::Request { name, len }
            }
            (Err(stop), _) => {
                arguments.truncate(start);
                match stop {
                    Stop::Incomplete => Parsed::Incomplete(partial),
                    Stop::Invalid(error) => Parsed::Invalid(error),
                }
            }
        }
    }

    fn remember(&mut self, input: &[u8], name_len: usize, count: usize, name: T) {
        let head_len = "*1\r\n$1\r\n\r\n".len() + name_len;
        if let Some(head) = head_of(input).filter(|_| count < 10 && head_len <= HEAD_BYTES) {
            let mask = u128::MAX >> (8 * (HEAD_BYTES - head_len));
            let (head_len, name_len, count) = (head_len as u8, name_len as u8, count as u8);
            let prediction = Prediction { head: head & mask, mask, head_len, name_len, count, name };
            self.predictions[prediction_for(head)] = Some(prediction);
        }
    }
}

#[inline]
fn head_of(input: &[u8]) -> Option<u128> {
    input.first_chunk().copied().map(u128::from_le_bytes)
}

/// Mixes the count, the name's length and its first four letters.
#[inline]
fn prediction_for(head: u128) -> usize {
    let mixed = (head as u64 ^ u64::from((head >> 64) as u32) << 20).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed >> (u64::BITS - PREDICTIONS.ilog2())) as usize
}

fn array<'a>(
    input: &'a [u8],
    max_bulk_bytes: usize,
    arguments: &mut Vec<&'a [u8]>,
    partial: &mut Partial,
) -> Result<usize, Stop> {
    let line = until(b'\r', input, ProtocolError::CountTooLong)?;
    let mut rest = line_end(&input[line.len()..])?;
    let count = parse_integer(&line[1..]).filter(|&count| count <= MAX_ARGUMENTS).ok_or(ProtocolError::InvalidCount)?;
    for missing_arguments in (1..=count.max(0) as usize).rev() {
        *partial = Partial { checked: input.len() - rest.len(), missing_arguments };
        let argument;
        (argument, rest) = bulk(rest, max_bulk_bytes)?;
        arguments.push(argument);
    }
    Ok(input.len() - rest.len())
}

/// A whole and sound bulk string of under 10,000 bytes, and what follows it. `None` leaves the verdict to `bulk`.
#[inline(always)]
fn short_bulk(input: &[u8], max_bytes: usize) -> Option<(&[u8], &[u8])> {
    let number = |digits: &[u8]| digits.iter().fold(0, |value, digit| value * 10 + usize::from(digit - b'0'));
    let (len, body) = match *input {
        [b'$', a @ b'0'..=b'9', b'\r', b'\n', ref body @ ..] => (number(&[a]), body),
        [b'$', a @ b'1'..=b'9', b @ b'0'..=b'9', b'\r', b'\n', ref body @ ..] => (number(&[a, b]), body),
        [b'$', a @ b'1'..=b'9', b @ b'0'..=b'9', c @ b'0'..=b'9', ref body @ ..] => match *body {
            [b'\r', b'\n', ref body @ ..] => (number(&[a, b, c]), body),
            [d @ b'0'..=b'9', b'\r', b'\n', ref body @ ..] => (number(&[a, b, c, d]), body),
            _ => return None,
        },
        _ => return None,
    };
    let (argument, rest) = body.split_at_checked(len).filter(|_| len <= max_bytes)?;
    Some((argument, rest.strip_prefix(b"\r\n")?))
}

#[inline]
fn bulk(input: &[u8], max_bytes: usize) -> Result<(&[u8], &[u8]), Stop> {
    if let Some(found) = short_bulk(input, max_bytes) {
        return Ok(found);
    }
    let line = until(b'\r', input, ProtocolError::LengthTooLong)?;
    let digits = line.strip_prefix(b"$").ok_or(ProtocolError::ExpectedBulk(input[0]))?;
    let body = line_end(&input[line.len()..])?;
    let len = parse_integer(digits).and_then(|len| usize::try_from(len).ok()).filter(|&len| len <= max_bytes);
    let (argument, rest) = body.split_at_checked(len.ok_or(ProtocolError::InvalidLength)?).ok_or(Stop::Incomplete)?;
    Ok((argument, line_end(rest)?))
}

fn until(end: u8, input: &[u8], too_long: ProtocolError) -> Result<&[u8], Stop> {
    match memchr::memchr(end, &input[..input.len().min(MAX_LINE_BYTES + 1)]) {
        Some(len) => Ok(&input[..len]),
        None if input.len() > MAX_LINE_BYTES => Err(too_long.into()),
        None => Err(Stop::Incomplete),
    }
}

fn line_end(input: &[u8]) -> Result<&[u8], Stop> {
    match input {
        [b'\r', b'\n', rest @ ..] => Ok(rest),
        [] | [_] => Err(Stop::Incomplete),
        _ => Err(ProtocolError::InvalidLineEnd.into()),
    }
}

#[cfg(test)]
mod tests;
