//! How a store is sized. The defaults fit any amount of data.

use crate::Error;
use crate::index::BUCKET_BYTES;
use crate::sync::sized;

/// The settings of a [`Store`](crate::Store). Sizes are powers of two.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// The size at which the index starts. It can double 18 times.
    pub index_bytes: usize,
    /// The size at which the index stops growing. It still takes more keys, but lookups slow down.
    pub index_max_bytes: Option<usize>,
    /// The index doubles once it has so many overflow buckets for a hundred main ones: 1 to 1000. The default, 29, is a little
    /// over six keys a bucket.
    pub index_resize_percent: usize,
    /// The size of a page of the log: the unit in which memory is taken and given back. It limits no key or value.
    pub page_bytes: usize,
    /// In place of a random one, for a store that is to recover records which stay on disk.
    pub(crate) hash_seed: Option<u64>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            index_bytes: sized(1 << 20, 2 * BUCKET_BYTES),
            index_max_bytes: None,
            index_resize_percent: 29,
            page_bytes: sized(2 << 20, 256),
            hash_seed: None,
        }
    }
}

impl Options {
    pub(crate) fn check(&self) -> Result<(), Error> {
        const MAX_INDEX_BYTES: usize = 256 << 30;
        check_size("the index size", self.index_bytes, BUCKET_BYTES, MAX_INDEX_BYTES)?;
        if let Some(bytes) = self.index_max_bytes {
            check_size("the largest index size", bytes, self.index_bytes, MAX_INDEX_BYTES)?;
        }
        if !(1..=1000).contains(&self.index_resize_percent) {
            let percent = self.index_resize_percent;
            return Err(Error::CannotOpen(format!("the index's threshold is {percent}%, and must be from 1 to 1000")));
        }
        check_size("the page size", self.page_bytes, sized(4096, 128), 1 << 30)
    }
}

fn check_size(what: &str, bytes: usize, least: usize, most: usize) -> Result<(), Error> {
    if bytes.is_power_of_two() && (least..=most).contains(&bytes) {
        return Ok(());
    }
    Err(Error::CannotOpen(format!("{what} is {bytes} bytes, and must be a power of two from {least} to {most}")))
}
