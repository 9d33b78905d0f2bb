//! Numbered databases, and the spaces behind them.
//!
//! A record's header names a space, and each database points at one. Swapping two databases swaps two pointers.
//! Clearing one points it at an unused space and retires the old one, whose records the driver then sweeps away.

use std::mem;

use crate::sync::{AtomicBool, AtomicU16, Mutex, Ordering, sized};

/// One of a store's separate sets of keys.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Database(u16);

impl Database {
    /// How many databases a store has.
    pub const COUNT: usize = sized(16, 2);

    /// The database with this number, if there is one. The default is number 0.
    pub fn new(number: usize) -> Option<Self> {
        (number < Self::COUNT).then_some(Self(number as u16))
    }

    /// Every database, in order.
    pub fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT as u16).map(Self)
    }

    /// The database's number.
    #[inline]
    pub fn number(self) -> usize {
        usize::from(self.0)
    }

    /// Where the keys that are to replace this one's are gathered. No client can name it.
    #[inline]
    pub(crate) fn shadow(self) -> Self {
        Self(self.0 + Self::COUNT as u16)
    }
}

/// The owner of a record, as its header names it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Space(pub u16);

impl Space {
    pub const BITS: u32 = 10;
    pub const COUNT: usize = sized(1 << Self::BITS, 4);

    #[inline]
    pub fn number(self) -> usize {
        usize::from(self.0) % Self::COUNT
    }
}

pub struct Spaces {
    /// Changed only behind the gate, whose closing and opening order it against every reader. The shadows follow the
    /// databases, and only one session uses them.
    of_database: [AtomicU16; 2 * Database::COUNT],
    /// Set behind the gate. Cleared before `pool` hands the space out again, when no record names it.
    retired: Box<[AtomicBool]>,
    pool: Mutex<Pool>,
    /// Only estimates go by it.
    has_shadows: AtomicBool,
}

struct Pool {
    unused: Vec<Space>,
    unswept: Vec<Space>,
}

impl Spaces {
    pub fn new() -> Self {
        let unused = (Database::COUNT as u16..Space::COUNT as u16).rev().map(Space).collect();
        Self {
            of_database: std::array::from_fn(|number| AtomicU16::new(number as u16)),
            retired: (0..Space::COUNT).map(|_| AtomicBool::new(false)).collect(),
            pool: Mutex::new(Pool { unused, unswept: Vec::new() }),
            has_shadows: AtomicBool::new(false),
        }
    }

    #[inline]
    pub fn of(&self, database: Database) -> Space {
        Space(self.of_database[database.number() % (2 * Database::COUNT)].load(Ordering::Relaxed))
    }

    pub fn database_of(&self, space: Space) -> Option<Database> {
        Database::all().find(|&database| self.of(database) == space)
    }

    pub fn is_retired(&self, space: Space) -> bool {
        self.retired[space.number()].load(Ordering::Relaxed)
    }

    /// Whether any space still awaits the end of its sweep.
    pub fn has_retired(&self) -> bool {
        let pool = self.pool.lock();
        pool.unused.len() + Database::COUNT * (1 + usize::from(self.has_shadows.load(Ordering::Relaxed))) < Space::COUNT
    }

    pub fn set_retired(&self, space: Space, retired: bool) {
        self.retired[space.number()].store(retired, Ordering::Relaxed);
    }

    pub fn swap(&self, first: Database, second: Database) {
        let (of_first, of_second) = (self.of(first), self.of(second));
        self.of_database[first.number()].store(of_second.0, Ordering::Relaxed);
        self.of_database[second.number()].store(of_first.0, Ordering::Relaxed);
    }

    /// Gives `database` an empty space. False if every other space still awaits its sweep.
    pub fn renew(&self, database: Database) -> bool {
        let mut pool = self.pool.lock();
        let Some(fresh) = pool.unused.pop() else { return false };
        let old = self.of(database);
        self.of_database[database.number()].store(fresh.0, Ordering::Relaxed);
        self.set_retired(old, true);
        pool.unswept.push(old);
        true
    }

    /// Gives each shadow an empty space. False if too many still await their sweep.
    pub fn open_shadows(&self) -> bool {
        let unused = &mut self.pool.lock().unused;
        let Some(rest) = unused.len().checked_sub(Database::COUNT) else { return false };
        for (database, space) in Database::all().zip(unused.drain(rest..)) {
            self.of_database[database.shadow().number()].store(space.0, Ordering::Relaxed);
        }
        self.has_shadows.store(true, Ordering::Relaxed);
        true
    }

    /// The spaces of the databases, and of their shadows while those are open.
    pub fn in_use(&self) -> impl Iterator<Item = Space> {
        let count = Database::COUNT * (1 + usize::from(self.has_shadows.load(Ordering::Relaxed)));
        self.of_database[..count].iter().map(|space| Space(space.load(Ordering::Relaxed)))
    }

    /// Gives up the shadows' spaces, and whatever they hold.
    pub fn close_shadows(&self, is_empty: impl Fn(Space) -> bool) {
        self.has_shadows.store(false, Ordering::Relaxed);
        for space in Database::all().map(|database| self.of(database.shadow())) {
            if is_empty(space) {
                self.pool.lock().unused.push(space);
            } else {
                self.set_retired(space, true);
                self.pool.lock().unswept.push(space);
            }
        }
    }

    /// The spaces that a sweep which starts now will empty.
    pub fn take_unswept(&self) -> Vec<Space> {
        mem::take(&mut self.pool.lock().unswept)
    }

    pub fn recycle(&self, swept: Vec<Space>) {
        for &space in &swept {
            self.set_retired(space, false);
        }
        self.pool.lock().unused.extend(swept);
    }
}
