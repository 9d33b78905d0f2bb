//! A run of entries in one string of bytes.
//!
//! ```text
//! body:  | length of the names | names | entry | entry | ...
//! entry: | 2 × length of its strings, + 1 if it has its own names | millis - base millis | sequence | strings |
//! ```
//!
//! Numbers are LEB128, and a string is its length and its bytes. The names are those of the block's first entry. An
//! entry with the same names has only its values as its strings; any other has names and values in turn.
//!
//! A block ends exactly where Valkey would end a node, because `~` trims whole ones.

use std::ops::Range;

use almandine_core::coding::{Decoder, Encoder, Malformed};

use super::{Id, node_size};

const MAX_ENTRIES: u8 = 100;
const MAX_NODE_BYTES: usize = 4096;

/// What a block knows beside its body.
#[derive(Debug, Clone, Copy)]
pub struct Head {
    /// The first and the last ID that were added. Their entries may be gone.
    pub base: Id,
    pub top: Id,
    pub len: u8,
    /// How many entries were added.
    pub added: u8,
    /// The size that Valkey's node would have, which no deletion lowers. It stops at `MAX_NODE_BYTES`.
    pub node_bytes: u16,
}

#[derive(Debug, Clone, Copy)]
pub struct Block<B = Vec<u8>> {
    pub head: Head,
    pub body: B,
}

impl Block {
    /// A block that is ready for this entry.
    pub fn begin(id: Id, fields: &[&[u8]], capacity: usize) -> Self {
        let names = || fields.iter().copied().step_by(2);
        let mut body = Vec::with_capacity(capacity);
        body.put_number(names().map(string_bytes).sum::<usize>() as u64);
        names().for_each(|name| body.put_bytes(name));
        let node_bytes = node_size::of_head(fields).min(MAX_NODE_BYTES) as u16;
        Self { head: Head { base: id, top: id, len: 0, added: 0, node_bytes }, body }
    }

    /// A block from stored bytes, and the ID of its last entry. All other reading trusts a body.
    pub fn checked(
        base: Id,
        top: Id,
        added: usize,
        node_bytes: usize,
        body: &[u8],
    ) -> Result<(Self, Option<Id>), Malformed> {
        fn count_strings(bytes: &[u8]) -> Result<usize, Malformed> {
            let (mut from, mut count) = (Decoder(bytes), 0);
            while !from.is_empty() {
                from.bytes()?;
                count += 1;
            }
            if count > 0 { Ok(count) } else { Err(Malformed) }
        }
        let mut from = Decoder(body);
        let (names, mut len, mut last) = (count_strings(from.bytes()?)?, 0, None);
        while !from.is_empty() {
            let (shape, millis) = (from.size()?, base.millis.checked_add(from.number()?).ok_or(Malformed)?);
            let id = Id { millis, sequence: from.number()? };
            let strings = count_strings(from.take(shape / 2)?)?;
            let is_paired = if shape.is_multiple_of(2) { strings == names } else { strings.is_multiple_of(2) };
            if !is_paired || !(base..=top).contains(&id) || Some(id) <= last {
                return Err(Malformed);
            }
            (len, last) = (len + 1, Some(id));
        }
        if len > added || added > MAX_ENTRIES.into() || node_bytes > MAX_NODE_BYTES {
            return Err(Malformed);
        }
        let head = Head { base, top, len: len as u8, added: added as u8, node_bytes: node_bytes as u16 };
        Ok((Self { head, body: body.to_vec() }, last))
    }

    #[inline]
    pub fn has_room(&self, field_bytes: usize) -> bool {
        self.head.added < MAX_ENTRIES && usize::from(self.head.node_bytes) + field_bytes < MAX_NODE_BYTES
    }

    /// `fields` are names and values in turn.
    #[inline]
    pub fn push(&mut self, id: Id, fields: &[&[u8]]) {
        let mut names = Strings(self.borrowed().entries().names);
        let shares_names = fields.iter().step_by(2).all(|&name| names.next() == Some(name)) && names.0.is_empty();
        let skipped = usize::from(shares_names);
        let strings = || fields[skipped..].iter().copied().step_by(1 + skipped);

        let (mut bytes, mut node_bytes) =
            (0, node_size::of_framing(self.head.base, id, fields.len() / 2, shares_names));
        for string in strings() {
            bytes += string_bytes(string);
            node_bytes += node_size::of_string(string);
        }
        self.body.put_number((2 * bytes + 1 - skipped) as u64);
        self.body.put_number(id.millis - self.head.base.millis);
        self.body.put_number(id.sequence);
        self.body.reserve(bytes);
        strings().for_each(|string| self.body.put_bytes(string));

        let head = &mut self.head;
        head.node_bytes = (usize::from(head.node_bytes) + node_bytes).min(MAX_NODE_BYTES) as u16;
        (head.top, head.len, head.added) = (id, head.len + 1, head.added + 1);
    }

    /// Says whether the entry was there.
    pub fn remove(&mut self, id: Id) -> bool {
        let mut entries = self.borrowed().entries_from(id);
        let start = entries.place_in(&self.body);
        let is_there = entries.next().is_some_and(|entry| entry.id == id);
        if is_there {
            self.cut(start..entries.place_in(&self.body), 1);
        }
        is_there
    }

    /// Removes at most `most` entries from the front, while their IDs are below `bound`. Says how many.
    pub fn trim(&mut self, most: usize, bound: Option<Id>) -> usize {
        let mut entries = self.borrowed().entries();
        let start = entries.place_in(&self.body);
        let (mut end, mut count) = (start, 0);
        while count < most && entries.next().is_some_and(|entry| bound.is_none_or(|bound| entry.id < bound)) {
            (end, count) = (entries.place_in(&self.body), count + 1);
        }
        self.cut(start..end, count as u8);
        count
    }

    fn cut(&mut self, bytes: Range<usize>, entries: u8) {
        self.body.drain(bytes);
        self.head.len -= entries;
        if self.body.len() < self.body.capacity() / 3 {
            self.body.shrink_to(self.body.len() * 3 / 2);
        }
    }

    #[inline]
    pub fn borrowed(&self) -> Block<&[u8]> {
        Block { head: self.head, body: &self.body }
    }
}

impl<'a> Block<&'a [u8]> {
    #[inline]
    pub fn entries(self) -> Entries<'a> {
        let mut rest = self.body;
        Entries { names: take_string(&mut rest), rest, base_millis: self.head.base.millis }
    }

    #[inline]
    pub fn entries_from(self, start: Id) -> Entries<'a> {
        let mut entries = self.entries();
        let mut ahead = entries;
        while ahead.next().is_some_and(|entry| entry.id < start) {
            entries = ahead;
        }
        entries
    }
}

/// The entries of a block from some place on.
#[derive(Clone, Copy, Default)]
pub struct Entries<'a> {
    names: &'a [u8],
    rest: &'a [u8],
    base_millis: u64,
}

impl Entries<'_> {
    fn place_in(&self, body: &[u8]) -> usize {
        body.len() - self.rest.len()
    }

    /// How many bytes are still to be read.
    pub fn bytes_left(&self) -> usize {
        self.rest.len()
    }

    /// Goes on to where `bytes_left` said this.
    pub fn with_bytes_left(self, bytes: usize) -> Self {
        Self { rest: &self.rest[self.rest.len() - bytes..], ..self }
    }
}

impl<'a> Iterator for Entries<'a> {
    type Item = Entry<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Entry<'a>> {
        if self.rest.is_empty() {
            return None;
        }
        let shape = take_number(&mut self.rest) as usize;
        let id = Id { millis: self.base_millis + take_number(&mut self.rest), sequence: take_number(&mut self.rest) };
        let strings = self.rest.split_off(..shape / 2)?;
        Some(Entry { id, names: if shape.is_multiple_of(2) { self.names } else { &[] }, strings })
    }
}

#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub id: Id,
    /// Empty if they are among `strings`.
    names: &'a [u8],
    strings: &'a [u8],
}

impl<'a> Entry<'a> {
    /// Each name with its value.
    #[inline]
    pub fn fields(self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone {
        let (mut names, mut strings) = (Strings(self.names), Strings(self.strings));
        std::iter::from_fn(move || Some((names.next().or_else(|| strings.next())?, strings.next()?)))
    }
}

#[derive(Clone)]
struct Strings<'a>(&'a [u8]);

impl<'a> Iterator for Strings<'a> {
    type Item = &'a [u8];

    #[inline(always)]
    fn next(&mut self) -> Option<&'a [u8]> {
        (!self.0.is_empty()).then(|| take_string(&mut self.0))
    }
}

#[inline(always)]
fn take_number(bytes: &mut &[u8]) -> u64 {
    let (mut number, mut shift) = (0, 0);
    while let Some(&byte) = bytes.split_off_first() {
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            break;
        }
        shift += 7;
    }
    number
}

#[inline(always)]
fn string_bytes(string: &[u8]) -> usize {
    (string.len() | 1).ilog2() as usize / 7 + 1 + string.len()
}

#[inline(always)]
fn take_string<'a>(bytes: &mut &'a [u8]) -> &'a [u8] {
    let len = take_number(bytes) as usize;
    let string;
    (string, *bytes) = bytes.split_at(len);
    string
}
