//! Replies, and how they are read from the wire.

use std::fmt;
use std::io::{self, BufRead, ErrorKind, Read};

/// A RESP2 or RESP3 reply. Two values are equal only if their bytes on the wire are.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Value {
    Simple(Vec<u8>),
    Error(Vec<u8>),
    Integer(i64),
    Bulk(Vec<u8>),
    Array(Vec<Value>),
    /// RESP2's `$-1`.
    NullBulk,
    /// RESP2's `*-1`.
    NullArray,
    /// RESP3's `_`.
    Null,
    Boolean(bool),
    /// The number as it was written.
    Double(String),
    BigNumber(String),
    BulkError(Vec<u8>),
    /// The format, such as `txt`, and the text.
    Verbatim(String, Vec<u8>),
    Map(Vec<(Value, Value)>),
    Set(Vec<Value>),
    Push(Vec<Value>),
}

impl Value {
    pub fn ok() -> Self {
        Self::simple("OK")
    }

    pub fn simple(text: impl AsRef<[u8]>) -> Self {
        Self::Simple(text.as_ref().to_vec())
    }

    pub fn error(text: impl AsRef<[u8]>) -> Self {
        Self::Error(text.as_ref().to_vec())
    }

    pub fn bulk(bytes: impl AsRef<[u8]>) -> Self {
        Self::Bulk(bytes.as_ref().to_vec())
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null | Self::NullBulk | Self::NullArray)
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Self::Error(_) | Self::BulkError(_))
    }

    /// Panics unless this is an integer.
    #[track_caller]
    pub fn integer(&self) -> i64 {
        match self {
            Self::Integer(number) => *number,
            other => panic!("expected an integer, got {other:?}"),
        }
    }

    /// Panics unless this is a simple, bulk or verbatim string.
    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Simple(bytes) | Self::Bulk(bytes) | Self::Verbatim(_, bytes) => bytes,
            other => panic!("expected a string, got {other:?}"),
        }
    }

    /// [`Self::bytes`] as text, with invalid UTF-8 replaced.
    #[track_caller]
    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.bytes()).into_owned()
    }

    /// Panics unless this is an error.
    #[track_caller]
    pub fn error_text(&self) -> String {
        match self {
            Self::Error(bytes) | Self::BulkError(bytes) => String::from_utf8_lossy(bytes).into_owned(),
            other => panic!("expected an error, got {other:?}"),
        }
    }

    /// Panics unless this is an array, a set or a push.
    #[track_caller]
    pub fn items(&self) -> &[Value] {
        match self {
            Self::Array(items) | Self::Set(items) | Self::Push(items) => items,
            other => panic!("expected an array, got {other:?}"),
        }
    }

    /// The entries of a map, or of the flat array that stands for one in RESP2. Panics on anything else.
    #[track_caller]
    pub fn pairs(&self) -> Vec<(&Value, &Value)> {
        match self {
            Self::Map(entries) => entries.iter().map(|(name, value)| (name, value)).collect(),
            Self::Array(items) if items.len() % 2 == 0 => items.chunks(2).map(|pair| (&pair[0], &pair[1])).collect(),
            other => panic!("expected a map, got {other:?}"),
        }
    }

    /// Looks `name` up among [`Self::pairs`].
    #[track_caller]
    pub fn field(&self, name: &str) -> Option<&Value> {
        self.pairs().into_iter().find(|(key, _)| key.bytes() == name.as_bytes()).map(|(_, value)| value)
    }

    /// Reads one reply. Anything but strict RESP is an `InvalidData` error.
    pub fn read(input: &mut impl BufRead) -> io::Result<Self> {
        let mut line = Vec::new();
        input.read_until(b'\n', &mut line)?;
        if !line.ends_with(b"\n") {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        let malformed = || io::Error::new(ErrorKind::InvalidData, format!("malformed reply {}", printable(&line)));
        let (kind, rest) = line.strip_suffix(b"\r\n").and_then(<[u8]>::split_first).ok_or_else(malformed)?;
        if rest.contains(&b'\r') {
            return Err(malformed());
        }
        let text = || str::from_utf8(rest).map_err(|_| malformed());
        let number = || text()?.parse::<i64>().ok().filter(|n| n.to_string().as_bytes() == rest).ok_or_else(malformed);
        let length = || usize::try_from(number()?).map_err(|_| malformed());
        Ok(match (kind, rest) {
            (b'+', _) => Self::Simple(rest.to_vec()),
            (b'-', _) => Self::Error(rest.to_vec()),
            (b':', _) => Self::Integer(number()?),
            (b'$', b"-1") => Self::NullBulk,
            (b'*', b"-1") => Self::NullArray,
            (b'_', b"") => Self::Null,
            (b'#', b"t" | b"f") => Self::Boolean(rest == b"t"),
            (b',', _) => Self::Double(text()?.to_owned()),
            (b'(', _) => Self::BigNumber(text()?.to_owned()),
            (b'$', _) => Self::Bulk(read_body(input, length()?)?),
            (b'!', _) => Self::BulkError(read_body(input, length()?)?),
            (b'=', _) => match read_body(input, length()?)?.split_at_checked(3) {
                Some((format, [b':', text @ ..])) => {
                    Self::Verbatim(String::from_utf8_lossy(format).into_owned(), text.to_vec())
                }
                _ => return Err(malformed()),
            },
            (b'*', _) => Self::Array(read_items(input, length()?)?),
            (b'~', _) => Self::Set(read_items(input, length()?)?),
            (b'>', _) => Self::Push(read_items(input, length()?)?),
            (b'%', _) => Self::Map(
                (0..length()?).map(|_| Ok((Self::read(input)?, Self::read(input)?))).collect::<io::Result<_>>()?,
            ),
            _ => return Err(malformed()),
        })
    }
}

fn read_items(input: &mut impl BufRead, count: usize) -> io::Result<Vec<Value>> {
    (0..count).map(|_| Value::read(input)).collect()
}

fn read_body(input: &mut impl BufRead, length: usize) -> io::Result<Vec<u8>> {
    let mut body = Vec::with_capacity(length.min(1 << 20) + 2);
    if input.take(length as u64 + 2).read_to_end(&mut body)? < length + 2 {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    if !body.ends_with(b"\r\n") {
        return Err(io::Error::new(ErrorKind::InvalidData, format!("no CRLF ends the string {}", printable(&body))));
    }
    body.truncate(length);
    Ok(body)
}

/// `bytes` in quotes with escapes. Of a long string it shows the ends and the length.
pub fn printable(bytes: &[u8]) -> String {
    if bytes.len() <= 400 {
        return format!("\"{}\"", bytes.escape_ascii());
    }
    let (head, tail) = (&bytes[..60], &bytes[bytes.len() - 20..]);
    format!("\"{}\"...\"{}\" ({} bytes)", head.escape_ascii(), tail.escape_ascii(), bytes.len())
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Simple(text) => write!(f, "simple {}", printable(text)),
            Self::Error(text) => write!(f, "error {}", printable(text)),
            Self::Integer(number) => write!(f, "{number}"),
            Self::Bulk(bytes) => f.write_str(&printable(bytes)),
            Self::Array(items) => write!(f, "{items:?}"),
            Self::NullBulk => f.write_str("null bulk"),
            Self::NullArray => f.write_str("null array"),
            Self::Null => f.write_str("null"),
            Self::Boolean(truth) => write!(f, "{truth}"),
            Self::Double(number) => write!(f, "double {number}"),
            Self::BigNumber(number) => write!(f, "big number {number}"),
            Self::BulkError(text) => write!(f, "bulk error {}", printable(text)),
            Self::Verbatim(format, text) => write!(f, "verbatim {format} {}", printable(text)),
            Self::Map(entries) => f.debug_map().entries(entries.iter().map(|(name, value)| (name, value))).finish(),
            Self::Set(items) => write!(f, "set {items:?}"),
            Self::Push(items) => write!(f, "push {items:?}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(mut wire: &[u8]) -> io::Result<Value> {
        Value::read(&mut wire)
    }

    #[test]
    fn reply_types_stay_apart() {
        let wire = b"*9\r\n+a\r\n$1\r\na\r\n=5\r\ntxt:a\r\n$-1\r\n*-1\r\n_\r\n~1\r\n#t\r\n%1\r\n:-1\r\n,1.5\r\n-E\r\n";
        assert_eq!(
            format!("{:?}", read(wire).unwrap()),
            r#"[simple "a", "a", verbatim txt "a", null bulk, null array, null, set [true], {-1: double 1.5}, error "E"]"#
        );
    }

    #[test]
    fn sloppy_framing_is_refused() {
        for wire in [&b"+a\n"[..], b"-a\rb\r\n", b":+1\r\n", b":01\r\n", b"$1\r\nabc\r\n", b"$-2\r\n", b"?\r\n"] {
            assert_eq!(read(wire).unwrap_err().kind(), ErrorKind::InvalidData, "{}", printable(wire));
        }
    }

    #[test]
    fn a_cut_reply_is_an_early_end() {
        let wire = b"*2\r\n$3\r\nabc\r\n:1\r\n";
        for end in 0..wire.len() {
            assert_eq!(read(&wire[..end]).unwrap_err().kind(), ErrorKind::UnexpectedEof);
        }
    }
}
