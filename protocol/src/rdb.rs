//! The parts of Redis's RDB format that FUNCTION DUMP and FUNCTION RESTORE have: strings, and a footer with a version and a checksum.

use almandine_core::coding::{Decoder, Malformed};

const CHECKSUM: crc::Crc<u64> = crc::Crc::<u64>::new(&crc::CRC_64_REDIS);

/// What is written here, which Redis 7.2 and Valkey both read, and the latest that is read: Valkey 9's.
const VERSION: u16 = 11;
const LATEST_VERSION: u16 = 80;

pub fn put_string(to: &mut Vec<u8>, bytes: &[u8]) {
    match bytes.len() {
        len @ ..0x40 => to.push(len as u8),
        len @ ..0x4000 => to.extend((len as u16 | 0x4000).to_be_bytes()),
        len => to.extend([0x80].into_iter().chain((len as u32).to_be_bytes())),
    }
    to.extend_from_slice(bytes);
}

fn length(from: &mut Decoder<'_>) -> Result<usize, Malformed> {
    let (high, rest) = match from.byte()? {
        first @ ..0x40 => (first, 0),
        first @ ..0x80 => (first & 0x3f, 1),
        0x80 => (0, 4),
        0x81 => (0, 8),
        _ => return Err(Malformed),
    };
    Ok(from.take(rest)?.iter().fold(high.into(), |number, &byte| number << 8 | usize::from(byte)))
}

/// A string that is not stored as an integer, of `most` bytes at most.
pub fn string(from: &mut Decoder<'_>, most: usize) -> Result<Vec<u8>, Malformed> {
    const COMPRESSED: u8 = 0xc3;
    let is_compressed = from.0.first() == Some(&COMPRESSED);
    from.take(is_compressed.into())?;
    let stored_len = length(from)?;
    let len = if is_compressed { length(from)? } else { stored_len };
    let stored = from.take(stored_len).ok().filter(|_| len <= most).ok_or(Malformed)?;
    if is_compressed { expand(Decoder(stored), len) } else { Ok(stored.to_vec()) }
}

/// LZF: runs of literal bytes, and copies from up to 8 KB back.
fn expand(mut from: Decoder<'_>, len: usize) -> Result<Vec<u8>, Malformed> {
    let mut bytes = Vec::new();
    while let Some(control) = from.byte().ok().filter(|_| bytes.len() <= len).map(usize::from) {
        let count = match control >> 5 {
            0 => {
                bytes.extend_from_slice(from.take(control + 1)?);
                continue;
            }
            7 => 7 + usize::from(from.byte()?),
            count => count,
        };
        let distance = ((control & 0x1f) << 8 | usize::from(from.byte()?)) + 1;
        let start = bytes.len().checked_sub(distance).ok_or(Malformed)?;
        (start..start + count + 2).for_each(|at| bytes.push(bytes[at]));
    }
    if bytes.len() == len { Ok(bytes) } else { Err(Malformed) }
}

pub fn seal(payload: &mut Vec<u8>) {
    payload.extend(VERSION.to_le_bytes());
    payload.extend(CHECKSUM.checksum(payload).to_le_bytes());
}

/// The payload without its footer, if that is right.
pub fn unseal(payload: &[u8]) -> Option<&[u8]> {
    let (checked, checksum) = payload.split_last_chunk()?;
    let (body, version) = checked.split_last_chunk()?;
    (u16::from_le_bytes(*version) <= LATEST_VERSION && u64::from_le_bytes(*checksum) == CHECKSUM.checksum(checked))
        .then_some(body)
}
