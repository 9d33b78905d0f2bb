//! The one object that says which files the bucket has, and which objects they are made of. docs/storage.md gives its text.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::io;

use crate::bucket::Bucket;

pub const MANIFEST: &str = "manifest";
pub const PIECES: &str = "pieces/";
const FORMAT: u64 = 1;

/// One request reads so much of a piece at most.
const READ_BYTES: u64 = 4 << 20;

/// The start of an object that never changes, as the next part of a file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Piece {
    pub id: u64,
    pub len: u64,
}

impl Piece {
    pub fn name(self, file: &str) -> String {
        format!("{PIECES}{file}.{:016x}", self.id)
    }
}

/// A file: its pieces, and then zeros.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Stored {
    pub size: u64,
    /// The checksum of its first bytes, which tells it from another that has had its name.
    pub lead: u32,
    pub pieces: Vec<Piece>,
}

impl Stored {
    /// Where the pieces end.
    pub fn len(&self) -> u64 {
        self.pieces.iter().map(|piece| piece.len).sum()
    }

    /// Keeps only the bytes before `end`.
    pub fn cut(&mut self, mut end: u64) {
        self.pieces.retain_mut(|piece| {
            piece.len = piece.len.min(end);
            end -= piece.len;
            piece.len > 0
        });
    }

    pub fn read(&self, bucket: &Bucket, name: &str, mut offset: u64, mut buffer: &mut [u8]) -> io::Result<()> {
        if offset + buffer.len() as u64 > self.size {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        for piece in &self.pieces {
            while offset < piece.len && !buffer.is_empty() {
                let end = piece.len.min(offset + READ_BYTES.min(buffer.len() as u64));
                let bytes = bucket
                    .get_range(&piece.name(name), offset..end)
                    .map_err(|failure| io::Error::other(failure.to_string()))?;
                buffer.split_off_mut(..bytes.len()).expect("no more was asked for").copy_from_slice(&bytes);
                offset = end;
            }
            offset = offset.saturating_sub(piece.len);
        }
        buffer.fill(0);
        Ok(())
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Manifest {
    /// The folder that the bucket belongs to, and the process that has written this.
    pub owner: u64,
    pub writer: u64,
    /// Higher in each that is written, so that no two have the same ETag.
    pub serial: u64,
    pub files: BTreeMap<String, Stored>,
}

impl Manifest {
    /// The bucket's own and its ETag, if it has one.
    pub fn fetch(bucket: &Bucket) -> Result<Option<(Self, String)>, String> {
        bucket.get(MANIFEST)?.map(|object| Ok((Self::read(&object.bytes)?, object.etag))).transpose()
    }

    pub fn piece_names(&self) -> impl Iterator<Item = String> {
        self.files.iter().flat_map(|(name, stored)| stored.pieces.iter().map(|piece| piece.name(name)))
    }

    pub fn text(&self) -> String {
        let mut text = format!("almandine {FORMAT:x} {:x} {:x} {:x}\n", self.owner, self.writer, self.serial);
        for (name, Stored { size, lead, pieces }) in &self.files {
            let _ = write!(text, "{name} {size:x} {lead:x}");
            pieces.iter().for_each(|Piece { id, len }| _ = write!(text, " {id:x} {len:x}"));
            text.push('\n');
        }
        format!("{text}{:08x}\n", crc32fast::hash(text.as_bytes()))
    }

    fn read(bytes: &[u8]) -> Result<Self, String> {
        const DAMAGED: &str = "the bucket's manifest is damaged, or is not Almandine's";
        let (text, checksum) = bytes.split_at(bytes.len().saturating_sub("01234567\n".len()));
        let text = str::from_utf8(text)
            .ok()
            .filter(|text| checksum == format!("{:08x}\n", crc32fast::hash(text.as_bytes())).as_bytes());
        let mut lines = text.ok_or(DAMAGED)?.lines().map(|line| {
            let (name, numbers) = line.split_once(' ')?;
            Some((name, numbers.split(' ').map(|word| u64::from_str_radix(word, 16).ok()).collect::<Option<Vec<_>>>()?))
        });
        let first = lines.next().flatten().filter(|(name, _)| *name == "almandine").ok_or(DAMAGED)?.1;
        let mut manifest = match first[..] {
            [FORMAT, owner, writer, serial] => Self { owner, writer, serial, files: BTreeMap::new() },
            [newer, ..] if newer > FORMAT => {
                return Err(format!(
                    "the bucket has format version {newer}, and this release reads up to version {FORMAT}"
                ));
            }
            _ => return Err(DAMAGED.into()),
        };
        for line in lines {
            let (name, numbers) = line.filter(|(name, _)| is_data(name)).ok_or(DAMAGED)?;
            let (&[size, lead], rest) = numbers.split_first_chunk().ok_or(DAMAGED)?;
            let (pairs, []) = rest.as_chunks() else { return Err(DAMAGED.into()) };
            let pieces: Vec<Piece> = pairs.iter().map(|&[id, len]| Piece { id, len }).collect();
            pieces.iter().try_fold(size, |left, piece| left.checked_sub(piece.len)).ok_or(DAMAGED)?;
            manifest.files.insert(name.into(), Stored { size, lead: lead as u32, pieces });
        }
        Ok(manifest)
    }
}

/// The kind of one of the store's files that has its final name.
fn kind_of(name: &str) -> Option<&str> {
    let (digits, kind) = name.strip_prefix("almandine-")?.split_once('.')?;
    (digits.bytes().all(|digit| digit.is_ascii_digit()) && ["checkpoint", "log", "segment"].contains(&kind))
        .then_some(kind)
}

pub fn is_data(name: &str) -> bool {
    kind_of(name).is_some()
}

pub fn is_a(kind: &str, name: &str) -> bool {
    kind_of(name) == Some(kind)
}

/// The bucket may hold other objects too.
pub fn is_piece(name: &str) -> bool {
    let parts = name.strip_prefix(PIECES).and_then(|name| name.rsplit_once('.'));
    parts.is_some_and(|(file, id)| is_data(file) && id.len() == 16 && id.bytes().all(|digit| digit.is_ascii_hexdigit()))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every release must read this.
    const TEXT: &str = "almandine 1 a1 b2 3\nalmandine-00000007.log 2000 5e c3 1000 d4 9\n84f86ed6\n";

    #[test]
    fn the_first_format_is_read_and_written() {
        let manifest = Manifest::read(TEXT.as_bytes()).unwrap();
        assert_eq!((manifest.owner, manifest.writer, manifest.text()), (0xa1, 0xb2, TEXT.into()));
        let names =
            ["pieces/almandine-00000007.log.00000000000000c3", "pieces/almandine-00000007.log.00000000000000d4"];
        assert_eq!(manifest.piece_names().collect::<Vec<_>>(), names);
    }

    #[test]
    fn any_damage_is_found_and_no_name_leaves_the_folder() {
        for at in 0..TEXT.len() {
            let mut bytes = TEXT.as_bytes().to_vec();
            bytes[at] ^= 1;
            assert!(Manifest::read(&bytes).is_err() && Manifest::read(&TEXT.as_bytes()[..at]).is_err(), "{at}");
        }
        let files = [("almandine-1.log/../../other".to_owned(), Stored::default())].into();
        assert!(Manifest::read(Manifest { files, ..Manifest::default() }.text().as_bytes()).is_err());
    }
}
