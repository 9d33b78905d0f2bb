//! Writing a value of any type.

use std::io::{self, Write};

use almandine_core::Record;

use super::packings::{Dialect, is_disputed};
use super::{code, stream};
use crate::dispatch::view_of;
use crate::types::hash::Hash;
use crate::types::list::{End, List};
use crate::types::set::Set;
use crate::types::sorted_set::{Direction, SortedSet};
use crate::types::stream::{Id, Stream};
use crate::types::{Collection, Form, Type, View};

/// What [`Source`](super::Source) reads.
pub trait Put: Write {
    fn put_number(&mut self, number: u64) -> io::Result<()> {
        match number {
            ..0x40 => self.write_all(&[number as u8]),
            0x40..0x4000 => self.write_all(&(number as u16 | 0x4000).to_be_bytes()),
            0x4000..0x1_0000_0000 => self.write_all(&(number | 0x80 << 32).to_be_bytes()[3..]),
            _ => self.write_all(&[0x81]).and_then(|()| self.write_all(&number.to_be_bytes())),
        }
    }

    fn put_count(&mut self, count: usize) -> io::Result<()> {
        self.put_number(count as u64)
    }

    fn put_string(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.put_count(bytes.len()).and_then(|()| self.write_all(bytes))
    }

    fn put_time(&mut self, time: i64) -> io::Result<()> {
        self.write_all(&time.to_le_bytes())
    }
}

impl<W: Write> Put for W {}

/// A key's value, of one of Redis's types.
#[derive(Clone, Copy)]
pub enum Stored<'a> {
    String(&'a [u8]),
    List(View<'a, List>),
    Set(View<'a, Set>),
    SortedSet(View<'a, SortedSet>),
    Hash(View<'a, Hash>),
    Stream(View<'a, Stream>),
}

impl<'a> Stored<'a> {
    /// `None` for a value of an extension's type.
    pub fn of(record: Record<'a>) -> Option<Self> {
        Some(match Type::ALL.get(usize::from(record.kind().0))? {
            Type::String => Self::String(record.bytes()),
            Type::List => Self::List(view_of(Some(record)).ok()?),
            Type::Set => Self::Set(view_of(Some(record)).ok()?),
            Type::SortedSet => Self::SortedSet(view_of(Some(record)).ok()?),
            Type::Hash => Self::Hash(view_of(Some(record)).ok()?),
            Type::Stream => Self::Stream(view_of(Some(record)).ok()?),
            Type::Custom => return None,
        })
    }

    /// Whether a field or a member has an expiry.
    pub fn has_expiring_elements(self) -> bool {
        match self {
            Self::Hash(Form::Large(hash)) => hash.next_expiry().is_some(),
            Self::SortedSet(Form::Large(set)) => set.next_expiry().is_some(),
            _ => false,
        }
    }

    /// Whether it is a stream that Redis 7 and Valkey 9.1 cannot both read from the same bytes.
    pub fn is_disputed(self) -> bool {
        let Self::Stream(stream) = self else { return false };
        let mut fields = stream.log().range(Id::ZERO..=Id::MAX).flat_map(|entry| entry.fields());
        fields.any(|(name, value)| is_disputed(name) || is_disputed(value))
    }

    /// Its type in Redis 7.0.
    pub(super) fn code(self) -> u8 {
        match self {
            Self::String(_) => code::STRING,
            Self::List(_) => code::LIST,
            Self::Set(_) => code::SET,
            Self::SortedSet(_) => code::SORTED_SET,
            Self::Hash(_) => code::HASH,
            Self::Stream(_) => code::STREAM_2,
        }
    }

    /// Writes what follows that code.
    pub(super) fn write(self, to: &mut impl Write, dialect: Dialect) -> io::Result<()> {
        match self {
            Self::String(bytes) => to.put_string(bytes),
            Self::List(list) => {
                to.put_count(list.len())?;
                list.walk(End::Left).try_for_each(|element| to.put_string(element))
            }
            Self::Set(set) => {
                to.put_count(set.len())?;
                set.members().try_for_each(|member| to.put_string(member.as_ref()))
            }
            // From the top down, since Redis then inserts each member at the head of its skip list.
            Self::SortedSet(set) => {
                to.put_count(set.len())?;
                set.range(0..set.len(), Direction::Descending)
                    .try_for_each(|(name, score)| to.put_string(name).and_then(|()| to.write_all(&score.to_le_bytes())))
            }
            Self::Hash(hash) => {
                to.put_count(hash.len())?;
                hash.elements().try_for_each(|(name, value)| to.put_string(name).and_then(|()| to.put_string(value)))
            }
            Self::Stream(stream) => stream::write(to, stream, dialect),
        }
    }
}
