//! Replies, written straight into the buffers that are sent.

use std::collections::VecDeque;
use std::mem;
use std::ops::Range;

use almandine_core::Record;
use almandine_core::runtime::Chunk;

/// A buffer that has reached this size is queued, and a new one begun.
pub const CHUNK_BYTES: usize = 256 << 10;

/// A value of this size is sent from the store's own memory, not copied.
const SHARED_BYTES: usize = 64 << 10;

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
    pub version: Version,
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
    #[inline]
    pub fn ok(&mut self) {
        self.buffer.extend_from_slice(b"+OK\r\n");
    }

    #[inline]
    pub fn queued(&mut self) {
        self.buffer.extend_from_slice(b"+QUEUED\r\n");
    }

    /// A status of our own, with no line break in it.
    pub fn simple(&mut self, text: &str) {
        self.line(b'+', text.as_bytes());
    }

    /// `message` starts with its code, such as `ERR`. It may quote a client: line breaks become spaces.
    pub fn error(&mut self, message: &[u8]) {
        self.line(b'-', message);
    }

    fn line(&mut self, kind: u8, text: &[u8]) {
        self.buffer.push(kind);
        self.buffer.extend(text.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }));
        self.buffer.extend_from_slice(b"\r\n");
    }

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
    pub fn value_part(&mut self, record: Record<'_>, part: Range<usize>) {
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
        self.cut();
        self.enqueue(Chunk::Shared(record.to_bytes().slice(part)));
        self.buffer.extend_from_slice(b"\r\n");
    }

    /// Text for people, such as INFO's.
    pub fn verbatim(&mut self, text: &[u8]) {
        if self.version == Version::Resp2 || self.overflowed {
            return self.bulk(text);
        }
        self.header(b'=', ("txt:".len() + text.len()) as i64);
        for part in [b"txt:", text, b"\r\n"] {
            self.buffer.extend_from_slice(part);
        }
    }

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
    pub fn double_text(&mut self, text: &[u8]) {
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
    pub fn len(&self) -> usize {
        self.queued_bytes + self.buffer.len()
    }

    #[inline]
    pub fn mark(&self) -> Mark {
        Mark { len: self.len(), overflowed: self.overflowed }
    }

    /// Forgets what was written after `mark`. Nothing may have been taken since.
    #[cold]
    pub fn rewind(&mut self, Mark { len, overflowed }: Mark) {
        while self.queued_bytes > len {
            let chunk = self.queue.pop_back().expect("queued bytes are in the queue");
            self.queued_bytes -= chunk.len();
            self.buffer = if let Chunk::Owned(buffer) = chunk { buffer } else { Vec::new() };
        }
        self.buffer.truncate(len - self.queued_bytes);
        self.overflowed = overflowed;
    }

    /// Adds replies that were written elsewhere.
    pub fn append(&mut self, other: Self) {
        if !other.queue.is_empty() {
            self.cut();
            other.queue.into_iter().for_each(|chunk| self.enqueue(chunk));
        }
        self.buffer.extend_from_slice(&other.buffer);
        self.overflowed |= other.overflowed;
    }

    /// Past this many waiting bytes, all further ones are dropped, even in the middle of one reply. 0 is no limit.
    pub fn set_limit(&mut self, bytes: usize) {
        self.limit_bytes = bytes;
    }

    /// As `set_limit`, for the bytes without the longest value that is sent from the store's memory.
    pub fn set_memory_limit(&mut self, bytes: usize) {
        self.memory_limit_bytes = bytes;
    }

    /// Whether replies have been dropped, so that the connection must close.
    #[inline]
    pub fn has_overflowed(&self) -> bool {
        self.overflowed
    }

    #[inline]
    pub fn cut_if_full(&mut self) {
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
    pub fn capacity(&self) -> usize {
        self.buffer.capacity() + self.spare.capacity() + self.queue.capacity() * size_of::<Chunk>()
    }

    #[inline]
    pub fn largest_shared_bytes(&self) -> usize {
        self.largest_shared_bytes
    }

    /// Gives back all memory that holds no reply.
    pub fn shrink(&mut self) {
        self.buffer.shrink_to_fit();
        self.queue.shrink_to_fit();
        self.spare = Vec::new();
    }

    /// The next bytes to send.
    #[inline]
    pub fn take(&mut self) -> Option<Chunk> {
        if let Some(chunk) = self.queue.pop_front() {
            self.queued_bytes -= chunk.len();
            return Some(chunk);
        }
        (!self.buffer.is_empty()).then(|| Chunk::Owned(mem::replace(&mut self.buffer, mem::take(&mut self.spare))))
    }

    /// Takes a sent chunk back, to use its buffer again.
    #[inline]
    pub fn recycle(&mut self, chunk: Chunk) {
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
