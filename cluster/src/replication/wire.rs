//! What a primary sends after its answer to PSYNC. docs/replication.md gives the bytes.

use std::collections::VecDeque;

use bytes::{Buf, Bytes, BytesMut};

/// The answer that says frames are to follow.
pub const ANSWER: &str = "+ALMANDINE 1";

const HEADER_BYTES: usize = 21;

/// The numbers are sent, so they never change.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// The stream goes on from the place in the payload.
    Resume = 1,
    /// A snapshot of that place follows, with about `number` keys.
    Snapshot = 2,
    Ops = 3,
    /// The snapshot is whole, and the stream goes on from it.
    Whole = 4,
    /// Whole entries, from the offset `number` on.
    Entries = 5,
    /// The primary lives, and would like the replica's log on disk up to `number`.
    Ping = 6,
    /// It is about to close the connection, for the reason in the payload.
    Abort = 7,
}

impl Kind {
    const ALL: [Self; 7] =
        [Self::Resume, Self::Snapshot, Self::Ops, Self::Whole, Self::Entries, Self::Ping, Self::Abort];
}

#[derive(Debug, PartialEq, Eq)]
pub struct Frame {
    pub kind: Kind,
    pub number: u64,
    pub payload: Bytes,
}

fn checksum<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    parts.into_iter().for_each(|part| hasher.update(part));
    hasher.finalize().to_le_bytes()
}

/// Adds a frame whose payload is `parts`, which are not copied.
pub fn write(kind: Kind, number: u64, parts: &[Bytes], out: &mut VecDeque<Bytes>) {
    let len: u64 = parts.iter().map(|part| part.len() as u64).sum();
    let mut header = [&[kind as u8][..], &number.to_le_bytes(), &len.to_le_bytes()].concat();
    header.extend(checksum([&header[..]].into_iter().chain(parts.iter().map(|part| &part[..]))));
    out.push_back(header.into());
    out.extend(parts.iter().filter(|part| !part.is_empty()).cloned());
}

/// Takes the first frame off `input`, if it is all there. No length reserves memory before its bytes have come.
pub fn read(input: &mut BytesMut) -> Result<Option<Frame>, &'static str> {
    const DAMAGED: &str = "the stream is damaged";
    let Some((header, rest)) = input.split_first_chunk::<HEADER_BYTES>() else { return Ok(None) };
    let mut fields = &header[..];
    let (code, number, len) = (fields.get_u8(), fields.get_u64_le(), fields.get_u64_le());
    let kind = Kind::ALL.into_iter().find(|&kind| kind as u8 == code).ok_or(DAMAGED)?;
    let Some(payload) = usize::try_from(len).ok().and_then(|len| rest.get(..len)) else { return Ok(None) };
    if checksum([&header[..HEADER_BYTES - 4], payload]) != fields {
        return Err(DAMAGED);
    }
    input.advance(HEADER_BYTES);
    Ok(Some(Frame { kind, number, payload: input.split_to(len as usize).freeze() }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_that_is_cut_or_changed_anywhere_is_never_read() {
        let mut parts = VecDeque::new();
        write(Kind::Entries, 88, &["ab".into(), "c".into()], &mut parts);
        let whole = parts.make_contiguous().concat();
        assert_eq!(
            read(&mut whole[..].into()),
            Ok(Some(Frame { kind: Kind::Entries, number: 88, payload: "abc".into() }))
        );
        for at in 0..whole.len() {
            assert_eq!(read(&mut whole[..at].into()), Ok(None));
            let mut changed = BytesMut::from(&whole[..]);
            changed[at] ^= 1;
            assert!(!matches!(read(&mut changed), Ok(Some(_))), "{at}");
        }
    }
}
