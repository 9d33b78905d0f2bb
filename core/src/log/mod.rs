//! The hybrid log: pages of slots, each holding one record.
//!
//! ```text
//! begin            read_only_until                  tail
//!   |--- read-only ---|------------ mutable ----------|
//! ```
//!
//! In the mutable region a record changes in place, and its slot is reused when it dies. In the read-only region only
//! headers change: an update copies the record to a higher address. Compaction makes the oldest pages read-only, moves
//! their live records out, and frees them. A slot keeps its size until its page is freed, so a page can be walked
//! from header to header, up to the first zero.

mod address;
mod class;
mod free;

pub use address::{Address, PackedAddress, WORD_BYTES};
pub use class::SizeClass;
use crossbeam_utils::CachePadded;
use free::Depot;
pub use free::FreeSlots;

use crate::Error;
use crate::epoch::Pin;
use crate::memory::{Directory, Word};
use crate::sync::{AtomicU64, Ordering, sized};

/// No record starts a page, so that no address packs to zero. A whole cache line keeps small records inside lines.
const PAGE_LEAD_BYTES: usize = sized(64, 8);

/// The most pages in memory at one time.
const MAX_PAGES: usize = sized(1 << 20, 4);

pub struct Log {
    pages: Directory<Word>,
    page_bits: u32,
    max_slot_bytes: usize,
    /// The start of the oldest page. Raised by the driver (Release) once no chain leads below it and the page has left
    /// the directory; loaded (Acquire) before that place in the directory is used again.
    begin: AtomicU64,
    /// First address that may still be changed in place. Raised only by the driver, which then synchronizes.
    read_only_until: AtomicU64,
    depot: Depot,
    /// The end of the newest slot. Its page is in the directory first (Release; allocators load with Acquire).
    tail: CachePadded<AtomicU64>,
}

impl Log {
    /// An empty log whose first page is at or after `start`.
    pub fn new(page_bytes: usize, start: Address) -> Result<Self, Error> {
        let start = start.0.next_multiple_of(page_bytes as u64);
        let max_slot_bytes = SizeClass::MAX_BYTES.min(page_bytes / 2);
        let max_pages = MAX_PAGES.min((PackedAddress::SPAN_BYTES / 2 / page_bytes as u64) as usize);
        Ok(Self {
            pages: Directory::new(max_pages, page_bytes / WORD_BYTES)?,
            page_bits: page_bytes.ilog2(),
            max_slot_bytes,
            begin: AtomicU64::new(start),
            read_only_until: AtomicU64::new(start),
            depot: Depot::new(usize::from(SizeClass::fitting(max_slot_bytes).0) + 1),
            tail: CachePadded::new(AtomicU64::new(start)),
        })
    }

    #[inline]
    pub fn page_bytes(&self) -> usize {
        1 << self.page_bits
    }

    #[inline]
    pub fn max_slot_bytes(&self) -> usize {
        self.max_slot_bytes
    }

    #[inline]
    pub fn begin(&self) -> Address {
        Address(self.begin.load(Ordering::Acquire))
    }

    #[inline]
    pub fn read_only_until(&self) -> Address {
        Address(self.read_only_until.load(Ordering::Relaxed))
    }

    pub fn tail(&self) -> Address {
        Address(self.tail.load(Ordering::Acquire))
    }

    /// The length of the log.
    pub fn bytes(&self) -> u64 {
        let begin = self.begin();
        self.tail().0 - begin.0
    }

    #[inline]
    pub fn is_mutable(&self, address: Address) -> bool {
        address >= self.read_only_until()
    }

    #[inline]
    pub fn unpack(&self, packed: PackedAddress) -> Address {
        packed.unpack(self.begin())
    }

    #[inline]
    fn page_number(&self, address: Address) -> usize {
        (address.0 >> self.page_bits) as usize
    }

    #[inline]
    fn offset(&self, address: Address) -> usize {
        address.0 as usize & (self.page_bytes() - 1)
    }

    /// The start of the page that `address` is in.
    pub fn page_start(&self, address: Address) -> Address {
        Address(address.0 - self.offset(address) as u64)
    }

    /// The first slot of the page that starts at `page`.
    pub fn first_slot(&self, page: Address) -> Address {
        page.plus(PAGE_LEAD_BYTES)
    }

    /// The words from `address` to the end of its page, which must be in memory.
    #[inline]
    pub fn words_from(&self, address: Address) -> &[Word] {
        &self.pages.get(self.page_number(address)).expect("the page is in memory")[self.offset(address) / WORD_BYTES..]
    }

    /// The words of the page that starts at `page`, or none if it has been freed. They last as long as the caller's pin.
    #[inline]
    pub fn page(&self, page: Address) -> &[Word] {
        // In this order, since a later page may have taken a freed one's place in the directory.
        self.pages.get(self.page_number(page)).filter(|_| self.begin() <= page).unwrap_or_default()
    }

    /// Where to prefetch a record. The address may be out of date.
    #[inline]
    pub fn pointer_to(&self, packed: PackedAddress) -> *const u8 {
        // The directory spans less than a packed address does, so the low bits are enough.
        let address = packed.unpack(Address(0));
        let page = self.pages.get(self.page_number(address)).map_or(std::ptr::null(), <[Word]>::as_ptr);
        page.wrapping_add(self.offset(address) / WORD_BYTES).cast()
    }

    /// A new slot at the tail, all zeros. One that does not fit in the tail's page starts the next.
    #[inline]
    pub fn allocate(&self, bytes: usize) -> Result<Address, Error> {
        debug_assert!(bytes <= self.max_slot_bytes && bytes.is_multiple_of(WORD_BYTES));
        let mut tail = self.tail();
        loop {
            let offset = self.offset(tail);
            let start = if offset != 0 && offset + bytes <= self.page_bytes() { tail } else { self.open_page(tail)? };
            match self.tail.compare_exchange(tail.0, start.plus(bytes).0, Ordering::AcqRel, Ordering::Acquire) {
                Ok(_) => return Ok(start),
                Err(moved) => tail = Address(moved),
            }
        }
    }

    /// The first slot of the first page at or after `tail`.
    ///
    /// `tail` may be stale, but the page cannot have been freed since: that waits for the caller's pin.
    #[cold]
    fn open_page(&self, tail: Address) -> Result<Address, Error> {
        let page = Address(tail.0.next_multiple_of(self.page_bytes() as u64));
        if self.page_number(page) - self.page_number(self.begin()) >= self.pages.capacity() {
            return Err(Error::OutOfMemory);
        }
        self.pages.ensure(self.page_number(page))?;
        Ok(self.first_slot(page))
    }

    /// Makes the pages below `boundary` read-only, from the driver's next synchronization on.
    pub fn freeze_until(&self, boundary: Address) {
        debug_assert!(self.offset(boundary) == 0 && boundary <= self.tail());
        self.read_only_until.fetch_max(boundary.0, Ordering::Relaxed);
    }

    /// Frees the oldest page. It must be read-only, and hold no live record.
    #[allow(unsafe_code)]
    pub fn free_first_page(&self, pin: &Pin<'_>) {
        let begin = self.begin();
        assert!(!self.is_mutable(begin));
        // SAFETY: a log is reached only through the store's `Protected`, so each borrow of a page is inside a pin.
        unsafe { self.pages.retire(self.page_number(begin), pin) };
        self.begin.store(begin.plus(self.page_bytes()).0, Ordering::Release);
    }

    /// Forgets the free slots that have become read-only.
    pub fn discard_frozen_slots(&self) {
        self.depot.discard_below(self.read_only_until());
    }
}
