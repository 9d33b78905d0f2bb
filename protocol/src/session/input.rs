//! The bytes that a session has received and not yet run. Its memory follows them, and nothing else.

use std::io;

use crate::resp::Partial;

const SMALLEST_LANDING_BYTES: usize = 2 << 10;
const LARGEST_LANDING_BYTES: usize = 64 << 10;

/// The room that a busy connection keeps between requests.
const KEPT_BYTES: usize = 2 << 20;

/// The landing buffer is halved after this many receives in a row that used under a quarter of it.
const SMALL_RECEIVES: u32 = 16;

#[derive(Default)]
pub struct Input {
    bytes: Vec<u8>,
    /// The bytes before this have been run.
    start: usize,
    /// How far the request at `start` has been checked.
    pub partial: Partial,
    landing_bytes: usize,
    small_receives: u32,
}

impl Input {
    /// The buffer for the first receive.
    pub fn first_landing(&mut self) -> Box<[u8]> {
        self.landing_bytes = SMALLEST_LANDING_BYTES;
        vec![0; self.landing_bytes].into()
    }

    /// Takes in the first `len` bytes of `landing`, and returns the buffer for the next receive, sized to the traffic.
    pub fn append(&mut self, landing: Box<[u8]>, len: usize) -> io::Result<Box<[u8]>> {
        if self.start >= self.len() {
            self.bytes.drain(..self.start);
            self.start = 0;
        }
        self.bytes.try_reserve(len)?;
        self.bytes.extend_from_slice(&landing[..len]);

        self.small_receives = if len < landing.len() / 4 { self.small_receives + 1 } else { 0 };
        if len == landing.len() {
            self.landing_bytes = LARGEST_LANDING_BYTES.min(len * 4);
        } else if self.small_receives == SMALL_RECEIVES {
            self.landing_bytes = SMALLEST_LANDING_BYTES.max(landing.len() / 2);
            self.small_receives = 0;
        }
        Ok(if self.landing_bytes == landing.len() { landing } else { vec![0; self.landing_bytes].into() })
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len() - self.start
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity() + self.landing_bytes
    }

    /// As `capacity`, without the room beyond a long request, which has not been touched.
    #[inline]
    pub fn memory(&self) -> usize {
        self.capacity().min(self.bytes.len() + KEPT_BYTES)
    }

    #[inline]
    pub fn unread(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    /// Whether the request at the start may be complete by now.
    #[inline]
    pub fn is_worth_parsing(&mut self, max_bulk_bytes: usize) -> bool {
        self.len() > 0 && self.partial.is_worth_parsing(&self.bytes[self.start..], max_bulk_bytes)
    }

    /// The memory that is kept for input, but for the landing buffer, which the runtime has.
    #[inline]
    pub fn kept_bytes(&self) -> usize {
        self.bytes.capacity()
    }

    /// Gives back all memory that holds no input.
    pub fn shrink(&mut self) {
        self.bytes.drain(..self.start);
        self.bytes.shrink_to_fit();
        self.start = 0;
    }

    /// Drops the first `len` bytes, and gives back the room that a large request has left behind.
    #[inline]
    pub fn consume(&mut self, len: usize) {
        self.start += len;
        self.partial = Partial::default();
        if self.bytes.capacity() > KEPT_BYTES.max(4 * self.len()) {
            self.shrink();
        }
    }
}
