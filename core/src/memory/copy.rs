//! Copying a few bytes, for which a call would cost more than the work.

/// So many bytes are copied with no call.
pub const SHORT_BYTES: usize = 32;

/// Both must have the same length.
#[inline(always)]
pub fn copy(to: &mut [u8], from: &[u8]) {
    assert!(to.len() == from.len());
    match from.len() {
        8..=16 => copy_ends::<8>(to, from),
        17..=SHORT_BYTES => copy_ends::<16>(to, from),
        4..8 => copy_ends::<4>(to, from),
        len @ 1..4 => [0, len / 2, len - 1].into_iter().for_each(|place| to[place] = from[place]),
        _ => to.copy_from_slice(from),
    }
}

/// The first `N` bytes and the last, which may overlap.
#[inline(always)]
fn copy_ends<const N: usize>(to: &mut [u8], from: &[u8]) {
    if let (Some(&first), Some(&last)) = (from.first_chunk::<N>(), from.last_chunk::<N>()) {
        to.first_chunk_mut().into_iter().for_each(|place| *place = first);
        to.last_chunk_mut().into_iter().for_each(|place| *place = last);
    }
}

#[cfg(test)]
#[test]
fn every_length_is_copied_whole() {
    for len in 0..=2 * SHORT_BYTES as u8 {
        let (from, mut to): (Vec<u8>, _) = ((1..=len).collect(), vec![0; len.into()]);
        copy(&mut to, &from);
        assert_eq!(to, from);
    }
}
