//! Where buckets live: an array that grows by segments, and a pool of overflow buckets in another.

use super::bucket::Bucket;
use crate::Error;
use crate::memory::Directory;
use crate::sync::{Mutex, Ordering, sized};

/// One huge page.
const SEGMENT_BUCKETS: usize = sized(1 << 15, 2);
pub const MAX_BUCKETS: usize = sized(1 << 32, 8);

/// Buckets by number. A bucket never moves, and lives as long as the array.
pub struct Buckets(Directory<Bucket>);

impl Buckets {
    pub fn new() -> Result<Self, Error> {
        Directory::new(MAX_BUCKETS / SEGMENT_BUCKETS, SEGMENT_BUCKETS).map(Self)
    }

    /// Makes sure that this bucket exists.
    pub fn reserve(&self, number: usize) -> Result<(), Error> {
        self.0.ensure(number / SEGMENT_BUCKETS)
    }

    pub fn reserve_first(&self, count: usize) -> Result<(), Error> {
        (0..count).step_by(SEGMENT_BUCKETS).try_for_each(|number| self.reserve(number))
    }

    #[inline]
    pub fn get(&self, number: usize) -> &Bucket {
        &self.0.get(number / SEGMENT_BUCKETS).expect("a bucket is reserved before its use")[number % SEGMENT_BUCKETS]
    }
}

pub struct OverflowPool {
    buckets: Buckets,
    numbers: Mutex<Numbers>,
    in_use: std::sync::atomic::AtomicUsize,
    spare: std::sync::atomic::AtomicUsize,
}

#[derive(Default)]
struct Numbers {
    /// The highest number handed out. Number 0 means "none", and is never used.
    highest: u32,
    returned: Vec<u32>,
}

impl OverflowPool {
    pub fn new() -> Result<Self, Error> {
        Ok(Self { buckets: Buckets::new()?, numbers: Mutex::default(), in_use: 0.into(), spare: 0.into() })
    }

    pub fn in_use(&self) -> usize {
        self.in_use.load(Ordering::Relaxed)
    }

    /// Those that have been given back, and keep their memory.
    pub fn spare(&self) -> usize {
        self.spare.load(Ordering::Relaxed)
    }

    #[inline]
    pub fn after(&self, bucket: &Bucket) -> Option<&Bucket> {
        let number = bucket.overflow.load(Ordering::Acquire);
        (number != 0).then(|| self.buckets.get(number as usize))
    }

    /// Makes sure that a bucket follows `last`. It may race with other calls of itself.
    #[cold]
    pub fn extend(&self, last: &Bucket) -> Result<(), Error> {
        let number = self.take()?;
        if last.overflow.compare_exchange(0, number, Ordering::AcqRel, Ordering::Acquire).is_err() {
            self.give_back(number);
        }
        Ok(())
    }

    /// Takes back every bucket after `last`. They must be empty, and their main bucket latched for writing.
    pub fn truncate(&self, last: &Bucket) {
        let mut number = last.overflow.swap(0, Ordering::AcqRel);
        while number != 0 {
            let next = self.buckets.get(number as usize).overflow.swap(0, Ordering::AcqRel);
            self.give_back(number);
            number = next;
        }
    }

    fn take(&self) -> Result<u32, Error> {
        let mut numbers = self.numbers.lock();
        let number = match numbers.returned.pop() {
            Some(number) => {
                self.spare.fetch_sub(1, Ordering::Relaxed);
                number
            }
            None => {
                let number = numbers.highest.checked_add(1).ok_or(Error::OutOfMemory)?;
                self.buckets.reserve(number as usize)?;
                numbers.highest = number;
                number
            }
        };
        self.in_use.fetch_add(1, Ordering::Relaxed);
        Ok(number)
    }

    fn give_back(&self, number: u32) {
        self.spare.fetch_add(1, Ordering::Relaxed);
        self.numbers.lock().returned.push(number);
        self.in_use.fetch_sub(1, Ordering::Relaxed);
    }
}
