//! A reply as a value.

use super::{Reply, Token};

/// What a command has replied, in the types of RESP3.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// A missing value or array.
    Null,
    /// A status, such as `OK`.
    Status(String),
    /// An error inside another value, as in EXEC's reply. It starts with its code.
    Error(String),
    /// An integer.
    Integer(i64),
    /// A floating-point number.
    Double(f64),
    /// True or false.
    Boolean(bool),
    /// A string, or the digits of a big number.
    Bytes(Vec<u8>),
    /// An array or a set.
    Array(Vec<Value>),
    /// Names and their values.
    Map(Vec<(Value, Value)>),
    /// A message that is no reply: from a channel, or about a tracked key.
    Push(Vec<Value>),
}

impl Value {
    /// `None` if it is not all there.
    #[doc(hidden)]
    pub fn read(from: &mut &[u8]) -> Option<Self> {
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        let items = |from: &mut &[u8], len: usize| (0..len).map(|_| Self::read(from)).collect::<Option<_>>();
        Some(match Token::read(from)? {
            Token::Null => Self::Null,
            Token::Status(status) => Self::Status(text(status)),
            Token::Error(error) => Self::Error(text(error)),
            Token::Integer(number) => Self::Integer(number),
            Token::Double(number) => Self::Double(number),
            Token::Boolean(truth) => Self::Boolean(truth),
            Token::Bulk(bytes) | Token::BigNumber(bytes) | Token::Verbatim { text: bytes, .. } => {
                Self::Bytes(bytes.into())
            }
            Token::Array(len) | Token::Set(len) => Self::Array(items(from, len)?),
            Token::Push(len) => Self::Push(items(from, len)?),
            Token::Map(pairs) => {
                Self::Map((0..pairs).map(|_| Self::read(from).zip(Self::read(from))).collect::<Option<_>>()?)
            }
        })
    }

    /// The bytes of a string or a status.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Bytes(bytes) => Some(bytes),
            Self::Status(text) => Some(text.as_bytes()),
            _ => None,
        }
    }

    /// An integer, or a string that spells one.
    pub fn as_integer(&self) -> Option<i64> {
        if let Self::Integer(number) = self { Some(*number) } else { super::parse_integer(self.as_bytes()?) }
    }
}

impl Reply {
    /// Passes on what another command has replied.
    pub fn forward(&mut self, value: &Value) {
        match value {
            Value::Null => self.null(),
            Value::Status(text) => self.simple(text),
            Value::Error(text) => self.error(text.as_bytes()),
            Value::Integer(number) => self.integer(*number),
            Value::Double(number) => self.double(*number),
            Value::Boolean(truth) => self.boolean(*truth),
            Value::Bytes(bytes) => self.bulk(bytes),
            Value::Array(items) | Value::Push(items) => {
                self.array(items.len());
                items.iter().for_each(|item| self.forward(item));
            }
            Value::Map(pairs) => {
                self.map(pairs.len());
                pairs.iter().flat_map(|(name, value)| [name, value]).for_each(|item| self.forward(item));
            }
        }
    }
}

/// Finds the end of a reply that comes in parts, and looks at each part once.
#[doc(hidden)]
#[derive(Default)]
pub struct Framer {
    checked: usize,
    /// The values still to come, less one.
    missing: usize,
}

#[doc(hidden)]
impl Framer {
    /// The length of the reply that `bytes` begin with, once it is all there. The next call is then for another.
    pub fn whole(&mut self, bytes: &[u8]) -> Option<usize> {
        loop {
            let mut rest = &bytes[self.checked..];
            let missing = self.missing.saturating_add(Token::read(&mut rest)?.inner());
            self.checked = bytes.len() - rest.len();
            match missing.checked_sub(1) {
                Some(missing) => self.missing = missing,
                None => return Some(std::mem::take(self).checked),
            }
        }
    }
}
