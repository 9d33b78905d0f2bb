//! Messages for many clients, encoded once for both versions of RESP.

use bytes::Bytes;

use super::Reply;
use super::reply::SHARED_BYTES;

/// An array of strings, which ends in a payload.
pub struct Push {
    /// All but the first byte, and but for the bytes of a payload that is shared.
    head: Vec<u8>,
    shared: Option<Bytes>,
}

impl Push {
    /// A large payload is copied to `shared`, unless an earlier message has left it there.
    pub fn new(parts: &[&[u8]], payload: &[u8], shared: &mut Option<Bytes>) -> Self {
        let is_large = payload.len() >= SHARED_BYTES;
        let bytes = parts.iter().map(|part| part.len() + 16).sum::<usize>() + if is_large { 0 } else { payload.len() };
        let mut head = Vec::with_capacity(bytes + 24);
        let line =
            |head: &mut Vec<u8>, text: &[u8]| [text, b"\r\n"].iter().for_each(|part| head.extend_from_slice(part));
        let number = |head: &mut Vec<u8>, number: usize| line(head, itoa::Buffer::new().format(number).as_bytes());
        number(&mut head, parts.len() + 1);
        for (position, part) in parts.iter().chain([&payload]).enumerate() {
            head.push(b'$');
            number(&mut head, part.len());
            if position < parts.len() || !is_large {
                line(&mut head, part);
            }
        }
        Self { head, shared: is_large.then(|| shared.get_or_insert_with(|| Bytes::copy_from_slice(payload)).clone()) }
    }

    #[inline]
    pub fn write(&self, reply: &mut Reply) {
        reply.encoded_push(&self.head);
        if let Some(payload) = &self.shared {
            reply.shared_body(payload.clone());
        }
    }
}
