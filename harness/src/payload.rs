//! The footer of Redis's files and payloads.

/// Redis's CRC-64, as it is stored.
pub fn checksum(bytes: &[u8]) -> [u8; 8] {
    let step = |sum: u64, _| sum >> 1 ^ ((sum & 1) * 0x95ac_9329_ac4b_c9b5);
    bytes.iter().fold(0, |sum, &byte| (0..8).fold(sum ^ u64::from(byte), step)).to_le_bytes()
}

/// What RESTORE takes, for a value's type and its bytes.
pub fn payload(body: &[u8], version: u16) -> Vec<u8> {
    let checked = [body, &version.to_le_bytes()].concat();
    [&checked[..], &checksum(&checked)].concat()
}
