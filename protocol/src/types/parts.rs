//! Cutting the description of a collection into parts.

/// A part ends with the record that takes it to this size.
const PART_BYTES: usize = if cfg!(test) { 2 << 10 } else { 256 << 10 };

pub struct Parts<'a> {
    bytes: Vec<u8>,
    part: &'a mut dyn FnMut(&[u8]),
}

impl Parts<'_> {
    /// Gives `part` all that `write` writes, which must not be nothing.
    #[inline]
    pub fn of(part: &mut dyn FnMut(&[u8]), write: impl FnOnce(&mut Parts<'_>)) {
        let mut parts = Parts { bytes: Vec::new(), part };
        write(&mut parts);
        (parts.part)(&parts.bytes);
    }

    /// Where the next record goes. It is empty if that record begins a part.
    #[inline]
    pub fn room(&mut self) -> &mut Vec<u8> {
        self.room_after(0)
    }

    /// As `room`, where a new part would have to repeat so many bytes of names. They must not be most of it.
    #[inline]
    pub fn room_after(&mut self, repeated: usize) -> &mut Vec<u8> {
        if self.bytes.len() >= PART_BYTES.max(2 * repeated) {
            (self.part)(&self.bytes);
            self.bytes.clear();
        }
        &mut self.bytes
    }
}
