//! Replies, written straight into the buffers that are sent.

use std::collections::VecDeque;
use std::mem;
use std::ops::Range;

use almandine_core::Record;
use almandine_core::runtime::Chunk;
use bytes::Bytes;

/// A buffer that has reached this size is queued, and a new one begun.
pub const CHUNK_BYTES: usize = 256 << 10;

/// A value of this size is sent from the store's own memory, not copied.
pub(super) const SHARED_BYTES: usize = 64 << 10;

/// The version of RESP that a client has asked for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Version {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}

/// A place in the replies, to go back to.
#[derive(Clone, Copy)]
pub struct Mark {
    len: usize,
    overflowed: bool,
}

/// One connection's unsent replies. Types that RESP2 lacks are written as their nearest there.
#[derive(Default)]
pub struct Reply {
    pub(crate) version: Version,
    /// Comes after all of `queue`.
    buffer: Vec<u8>,
    queue: VecDeque<Chunk>,
    queued_bytes: usize,
    /// The longest value that has been shared since nothing was last unsent.
    largest_shared_bytes: usize,
    /// A sent buffer, kept to be the next.
    spare: Vec<u8>,
    /// 0 is no limit.
    limit_bytes: usize,
    /// The same, for all but the longest shared value.
    memory_limit_bytes: usize,
    overflowed: bool,
}

impl Reply {
    /// The status `OK`.
    #[inline]
    pub fn ok(&mut self) {
        self.buffer.extend_from_slice(b"+OK\r\n");
    }

    #[inline]
    pub(crate) fn queued(&mut self) {
        self.buffer.extend_from_slice(b"+QUEUED\r\n");
    }

    /// A status. Line breaks become spaces.
    pub fn simple(&mut self, text: &str) {
        self.line(b'+', text.as_bytes());
    }

    /// `message` starts with its code, such as `ERR`. It may quote a client: line breaks become spaces.
    pub fn error(&mut self, message: &[u8]) {
        self.line(b'-', message);
    }

    pub(crate) fn line(&mut self, kind: u8, text: &[u8]) {
        self.buffer.push(kind);
        self.buffer.extend(text.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }));
        self.buffer.extend_from_slice(b"\r\n");
    }

    /// An integer.
    #[inline]
    pub fn integer(&mut self, number: i64) {
        self.header(b':', number);
    }

    /// A count or a length, as an integer.
    #[inline]
    pub fn count(&mut self, count: usize) {
        self.header(b':', count as i64);
    }

    #[inline]
    fn header(&mut self, kind: u8, number: i64) {
        match number {
            0..10 => self.buffer.extend_from_slice(&[kind, b'0' + number as u8, b'\r', b'\n']),
            10..100 => {
                let digits = [b'0' + number as u8 / 10, b'0' + number as u8 % 10];
                self.buffer.extend_from_slice(&[kind, digits[0], digits[1], b'\r', b'\n']);
            }
            _ => self.long_header(kind, number),
        }
    }

    fn long_header(&mut self, kind: u8, number: i64) {
        self.buffer.push(kind);
        self.buffer.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        self.buffer.extend_from_slice(b"\r\n");
    }

    /// A string of any bytes.
    #[inline(always)]
    pub fn bulk(&mut self, bytes: &[u8]) {
        if self.overflowed {
            return;
        }
        self.header(b'$', bytes.len() as i64);
        self.buffer.extend_from_slice(bytes);
        self.buffer.extend_from_slice(b"\r\n");
        self.cut_if_full();
    }

    /// A record's value as a bulk string.
    #[inline(always)]
    pub fn value(&mut self, record: Record<'_>) {
        let bytes = record.bytes();
        if bytes.len() < SHARED_BYTES { self.bulk(bytes) } else { self.shared_value(record, 0..bytes.len()) }
    }

    /// A part of a record's value as a bulk string.
    pub(crate) fn value_part(&mut self, record: Record<'_>, part: Range<usize>) {
        if part.len() < SHARED_BYTES { self.bulk(&record.bytes()[part]) } else { self.shared_value(record, part) }
    }

    /// A record's value, or null.
    #[inline(always)]
    pub fn value_or_null(&mut self, record: Option<Record<'_>>) {
        match record {
            Some(record) => self.value(record),
            None => self.null(),
        }
    }

    #[cold]
    fn shared_value(&mut self, record: Record<'_>, part: Range<usize>) {
        self.header(b'$', part.len() as i64);
        self.shared_body(record.to_bytes().slice(part));
    }

    /// The bytes of a bulk string whose length has been written, and its end.
    pub(super) fn shared_body(&mut self, bytes: Bytes) {
        self.cut();
        self.enqueue(Chunk::Shared(bytes));
        self.buffer.extend_from_slice(b"\r\n");
    }

    /// Bytes that are no reply.
    pub(crate) fn raw(&mut self, bytes: Bytes) {
        if bytes.len() < SHARED_BYTES {
            self.buffer.extend_from_slice(&bytes);
            return self.cut_if_full();
        }
        self.cut();
        self.enqueue(Chunk::Shared(bytes));
    }

    /// Text for people, such as INFO's.
    pub fn verbatim(&mut self, text: &[u8]) {
        self.verbatim_as(*b"txt", text);
    }

    pub(crate) fn bulks(&mut self, texts: impl ExactSizeIterator<Item = impl AsRef<[u8]>>) {
        self.array(texts.len());
        texts.for_each(|text| self.bulk(text.as_ref()));
    }

    pub(crate) fn verbatim_as(&mut self, format: [u8; 3], text: &[u8]) {
        if self.version == Version::Resp2 || self.overflowed {
            return self.bulk(text);
        }
        self.header(b'=', ("txt:".len() + text.len()) as i64);
        for part in [&format[..], b":", text, b"\r\n"] {
            self.buffer.extend_from_slice(part);
        }
        self.cut_if_full();
    }

    /// An integer of any size, already spelled out.
    pub(crate) fn big_number(&mut self, digits: &[u8]) {
        let digits: Vec<u8> =
            digits.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }).collect();
        if self.version == Version::Resp2 { self.bulk(&digits) } else { self.line(b'(', &digits) }
    }

    /// True or false, which in RESP2 are 1 and 0.
    pub fn boolean(&mut self, truth: bool) {
        match self.version {
            Version::Resp2 => self.integer(truth.into()),
            Version::Resp3 => self.line(b'#', if truth { b"t" } else { b"f" }),
        }
    }

    /// What stands for a missing value.
    #[inline]
    pub fn null(&mut self) {
        match self.version {
            Version::Resp2 => self.buffer.extend_from_slice(b"$-1\r\n"),
            Version::Resp3 => self.buffer.extend_from_slice(b"_\r\n"),
        }
    }

    /// What stands for a missing array.
    #[inline]
    pub fn null_array(&mut self) {
        match self.version {
            Version::Resp2 => self.buffer.extend_from_slice(b"*-1\r\n"),
            Version::Resp3 => self.null(),
        }
    }

    /// A floating-point number, already spelled out.
    #[inline]
    pub(crate) fn double_text(&mut self, text: &[u8]) {
        if self.version == Version::Resp2 { self.bulk(text) } else { self.line(b',', text) }
    }

    /// The start of an array, whose `len` elements must follow.
    #[inline]
    pub fn array(&mut self, len: usize) {
        self.cut_if_full();
        self.header(b'*', len as i64);
    }

    /// The start of a set, whose `len` elements must follow.
    pub fn set(&mut self, len: usize) {
        self.cut_if_full();
        self.header(if self.version == Version::Resp2 { b'*' } else { b'~' }, len as i64);
    }

    /// The start of a message that is no reply, whose `len` elements must follow.
    pub(crate) fn push(&mut self, len: usize) {
        self.cut_if_full();
        self.buffer.extend_from_slice(&[self.push_kind()]);
        self.buffer.extend_from_slice(itoa::Buffer::new().format(len).as_bytes());
        self.buffer.extend_from_slice(b"\r\n");
    }

    fn push_kind(&self) -> u8 {
        if self.version == Version::Resp2 { b'*' } else { b'>' }
    }

    /// Such a message, encoded but for its first byte.
    #[inline]
    pub(super) fn encoded_push(&mut self, rest: &[u8]) {
        self.cut_if_full();
        self.buffer.push(self.push_kind());
        self.buffer.extend_from_slice(rest);
    }

    /// The start of a map, whose `len` keys must follow, each with its value.
    pub fn map(&mut self, len: usize) {
        self.cut_if_full();
        match self.version {
            Version::Resp2 => self.header(b'*', 2 * len as i64),
            Version::Resp3 => self.header(b'%', len as i64),
        }
    }
}

/// The session's side: limits, and taking chunks to send.
impl Reply {
    /// The bytes that wait to be taken.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.queued_bytes + self.buffer.len()
    }

    #[inline]
    pub(crate) fn mark(&self) -> Mark {
        Mark { len: self.len(), overflowed: self.overflowed }
    }

    /// Whether just one whole reply follows `mark`. One that has filled a chunk is taken on trust.
    pub(crate) fn has_one_since(&self, mark: Mark) -> bool {
        let Some(start) = mark.len.checked_sub(self.queued_bytes) else { return true };
        super::Framer::default().whole(&self.buffer[start..]) == Some(self.buffer.len() - start)
    }

    /// Forgets what was written after `mark`. Nothing may have been taken since.
    #[cold]
    pub(crate) fn rewind(&mut self, Mark { len, overflowed }: Mark) {
        while self.queued_bytes > len {
            let chunk = self.queue.pop_back().expect("queued bytes are in the queue");
            self.queued_bytes -= chunk.len();
            self.buffer = if let Chunk::Owned(buffer) = chunk { buffer } else { Vec::new() };
        }
        self.buffer.truncate(len - self.queued_bytes);
        self.overflowed = overflowed;
    }

    /// Takes over the replies that were written elsewhere.
    pub(crate) fn append(&mut self, other: &mut Self) {
        if !other.queue.is_empty() {
            self.cut();
            other.queue.drain(..).for_each(|chunk| self.enqueue(chunk));
            (other.queued_bytes, other.largest_shared_bytes) = (0, 0);
        }
        if self.buffer.is_empty() && self.buffer.capacity() <= other.buffer.capacity() {
            mem::swap(&mut self.buffer, &mut other.buffer);
        }
        self.buffer.append(&mut other.buffer);
        self.overflowed |= mem::take(&mut other.overflowed);
        self.cut_if_full();
    }

    /// Moves all that has been written to `bytes`, in place of what that held.
    pub(crate) fn move_to(&mut self, bytes: &mut Vec<u8>) {
        bytes.clear();
        self.queue.drain(..).for_each(|chunk| bytes.extend_from_slice(&chunk));
        bytes.append(&mut self.buffer);
        (self.queued_bytes, self.largest_shared_bytes, self.overflowed) = (0, 0, false);
    }

    /// Takes on the version and the limits of `other`.
    pub(crate) fn follow(&mut self, other: &Self) {
        (self.version, self.limit_bytes) = (other.version, other.limit_bytes);
        self.memory_limit_bytes = other.memory_limit_bytes;
    }

    /// Past this many waiting bytes, all further ones are dropped, even in the middle of one reply. 0 is no limit.
    pub(crate) fn set_limit(&mut self, bytes: usize) {
        self.limit_bytes = bytes;
    }

    /// As `set_limit`, for the bytes without the longest value that is sent from the store's memory.
    pub(crate) fn set_memory_limit(&mut self, bytes: usize) {
        self.memory_limit_bytes = bytes;
    }

    /// Whether replies have been dropped, so that the connection must close.
    #[inline]
    pub(crate) fn has_overflowed(&self) -> bool {
        self.overflowed
    }

    #[inline]
    pub(crate) fn cut_if_full(&mut self) {
        if self.buffer.len() >= CHUNK_BYTES {
            self.cut();
        }
    }

    #[cold]
    fn cut(&mut self) {
        let full = mem::replace(&mut self.buffer, mem::take(&mut self.spare));
        self.enqueue(Chunk::Owned(full));
    }

    fn enqueue(&mut self, chunk: Chunk) {
        if !self.overflowed && !chunk.is_empty() {
            if let Chunk::Shared(bytes) = &chunk {
                self.largest_shared_bytes = self.largest_shared_bytes.max(bytes.len());
            }
            self.queued_bytes += chunk.len();
            self.queue.push_back(chunk);
            self.overflowed = (1..self.queued_bytes).contains(&self.limit_bytes)
                || (1..self.queued_bytes.saturating_sub(self.largest_shared_bytes)).contains(&self.memory_limit_bytes);
        }
    }

    /// The memory that is kept for replies.
    #[inline]
    pub(crate) fn capacity(&self) -> usize {
        self.buffer.capacity() + self.spare.capacity() + self.queue.capacity() * size_of::<Chunk>()
    }

    #[inline]
    pub(crate) fn largest_shared_bytes(&self) -> usize {
        self.largest_shared_bytes
    }

    /// Gives back all memory that holds no reply.
    pub(crate) fn shrink(&mut self) {
        self.buffer.shrink_to_fit();
        self.queue.shrink_to_fit();
        self.spare = Vec::new();
    }

    /// The next bytes to send.
    #[inline]
    pub(crate) fn take(&mut self) -> Option<Chunk> {
        if let Some(chunk) = self.queue.pop_front() {
            self.queued_bytes -= chunk.len();
            return Some(chunk);
        }
        (!self.buffer.is_empty()).then(|| Chunk::Owned(mem::replace(&mut self.buffer, mem::take(&mut self.spare))))
    }

    /// Takes a sent chunk back, to use its buffer again.
    #[inline]
    pub(crate) fn recycle(&mut self, chunk: Chunk) {
        if self.queue.is_empty() {
            self.largest_shared_bytes = 0;
        }
        let Chunk::Owned(mut buffer) = chunk else { return };
        if buffer.capacity() <= 2 * CHUNK_BYTES {
            buffer.clear();
            *(if self.buffer.capacity() == 0 { &mut self.buffer } else { &mut self.spare }) = buffer;
        }
    }
}
