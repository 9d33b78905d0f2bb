//! The tight limits on a request from a client that has yet to log in.

use super::{ProtocolError, parse_integer};

const ARGUMENTS: i64 = 10;
const ARGUMENT_BYTES: i64 = 16 << 10;

/// The part of the input that may be parsed: no more than its first request, which may be the one that lifts the limits.
pub fn guest_request(input: &[u8]) -> Result<&[u8], ProtocolError> {
    // Whatever is incomplete or malformed is left for the parser to judge.
    let mut len = 0;
    let number_after = |len: &mut usize, sign: u8| {
        let rest = input.get(*len..)?;
        *len += memchr::memchr(b'\n', rest).map_or(rest.len(), |end| end + 1);
        parse_integer(rest[..memchr::memchr(b'\r', rest)?].strip_prefix(&[sign])?)
    };
    if !input.starts_with(b"*") {
        return Ok(input.split_inclusive(|&byte| byte == b'\n').next().unwrap_or_default());
    }
    let Some(count) = number_after(&mut len, b'*') else { return Ok(input) };
    if count > ARGUMENTS {
        return Err(ProtocolError::GuestCount);
    }
    for _ in 0..count {
        match number_after(&mut len, b'$') {
            Some(bytes @ 0..=ARGUMENT_BYTES) => len += bytes as usize + 2,
            Some(1..) => return Err(ProtocolError::GuestLength),
            _ => return Ok(input),
        }
    }
    Ok(&input[..len.min(input.len())])
}
