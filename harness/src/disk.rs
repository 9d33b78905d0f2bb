//! A disk that does the worst that `Device` and `File` allow: it drops, reorders and tears what has not been synced, and
//! fails or stops at any call.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::{Arc, Mutex, MutexGuard};

use almandine_core::durable::{Device, File, Mode};
use fastrand::Rng;

const SECTOR: usize = 512;

/// Files by name.
pub type Image = BTreeMap<String, Vec<u8>>;

/// Is told whether the call is on a log that has its name, and so may be the scribe's.
type Meanwhile = Rc<dyn Fn(bool)>;

thread_local! {
    /// What the rest of the server does while this thread is in a call.
    pub static MEANWHILE: RefCell<Option<Meanwhile>> = const { RefCell::new(None) };
    /// Whether the simulation itself is reading, and so meets no fault.
    pub static IS_OBSERVING: Cell<bool> = const { Cell::new(false) };
    /// Is told of each fault that a call meets.
    pub static WITNESS: Cell<fn(&'static str)> = const { Cell::new(|_| ()) };
}

fn seen(situation: &'static str) {
    WITNESS.get()(situation);
}

/// How much of what has not been synced a power cut spares.
struct Luck<'a> {
    random: &'a mut Rng,
    percent: u8,
}

impl<'a> Luck<'a> {
    fn new(random: &'a mut Rng) -> Self {
        Self { percent: [0, 50, 50, 90, 99, 100][random.usize(..6)], random }
    }

    fn spares(&mut self) -> bool {
        self.random.u8(..100) < self.percent
    }
}

enum Change {
    /// From the start of a sector on.
    Write(usize, Vec<u8>),
    Resize(usize),
}

#[derive(Default)]
struct Inode {
    cached: Vec<u8>,
    lasting: Vec<u8>,
    unsynced: Vec<Change>,
    reserved: usize,
}

fn put(file: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    file.resize(file.len().max(offset + bytes.len()), 0);
    file[offset..][..bytes.len()].copy_from_slice(bytes);
}

fn apply(changes: &[Change], file: &mut Vec<u8>, mut happens: impl FnMut() -> bool) {
    for change in changes {
        match change {
            Change::Write(start, bytes) => {
                for (number, sector) in bytes.chunks(SECTOR).enumerate().filter(|_| happens()) {
                    put(file, start + number * SECTOR, sector);
                }
            }
            Change::Resize(len) if happens() => file.resize(*len, 0),
            Change::Resize(_) => {}
        }
    }
}

/// A file loses one name, gets one, or both.
struct Naming {
    inode: usize,
    from: Option<String>,
    to: Option<String>,
}

impl Naming {
    fn apply(&self, names: &mut BTreeMap<String, usize>) {
        names.retain(|name, inode| Some(name) != self.from.as_ref() || *inode != self.inode);
        names.extend(self.to.clone().map(|name| (name, self.inode)));
    }
}

/// What goes wrong.
#[derive(Default, Clone, Copy)]
pub struct Faults {
    /// One call in so many fails. 0 is none.
    pub error_odds: u32,
    /// As `error_odds`, for syncs and renames alone.
    pub commit_odds: u32,
    pub is_full: bool,
}

pub struct State {
    inodes: Vec<Inode>,
    names: BTreeMap<String, usize>,
    lasting_names: BTreeMap<String, usize>,
    unsynced_names: Vec<Naming>,
    random: Rng,
    pub faults: Faults,
    /// So many more calls happen. From then on the process is dead, and nothing changes.
    pub calls_left: u64,
    /// As `calls_left`, for syncs alone. Just before one, the most is at stake.
    pub syncs_left: u64,
    /// Before one call in so many, what a power cut would leave is added to `images`. 0 is none.
    pub image_odds: u32,
    pub images: Vec<Image>,
    pub errors: u64,
}

impl State {
    fn chance(&mut self, odds: u32) -> bool {
        odds > 0 && self.random.u32(..odds) == 0
    }

    fn error(&mut self, kind: io::ErrorKind) -> io::Error {
        self.errors += 1;
        kind.into()
    }

    fn may_fail(&mut self) -> io::Result<()> {
        if self.chance(self.faults.error_odds) { Err(self.error(io::ErrorKind::Other)) } else { Ok(()) }
    }

    fn may_fail_to_commit(&mut self) -> io::Result<()> {
        if self.chance(self.faults.commit_odds) { Err(self.error(io::ErrorKind::Other)) } else { self.may_fail() }
    }

    fn find(&self, name: &str) -> io::Result<usize> {
        self.names.get(name).copied().ok_or(io::ErrorKind::NotFound.into())
    }

    fn name(&mut self, inode: usize, from: Option<&str>, to: Option<&str>) {
        let naming = Naming { inode, from: from.map(Into::into), to: to.map(Into::into) };
        naming.apply(&mut self.names);
        self.unsynced_names.push(naming);
    }

    /// What a process sees.
    pub fn image(&self) -> Image {
        self.names.iter().map(|(name, &inode)| (name.clone(), self.inodes[inode].cached.clone())).collect()
    }

    /// What is left if a power cut spares nothing.
    pub fn lasting_image(&self) -> Image {
        self.lasting_names.iter().map(|(name, &inode)| (name.clone(), self.inodes[inode].lasting.clone())).collect()
    }

    /// One of the things that a power cut may leave.
    pub fn image_after_power_cut(&mut self) -> Image {
        let (mut names, mut luck) = (self.lasting_names.clone(), Luck::new(&mut self.random));
        self.unsynced_names.iter().filter(|_| luck.spares()).for_each(|naming| naming.apply(&mut names));
        let file = |(name, inode): (String, usize)| {
            let Inode { lasting, unsynced, .. } = &self.inodes[inode];
            let (mut bytes, mut luck) = (lasting.clone(), Luck::new(&mut self.random));
            apply(unsynced, &mut bytes, || luck.spares());
            (name, bytes)
        };
        names.into_iter().map(file).collect()
    }
}

#[derive(Clone)]
pub struct Disk(Arc<Mutex<State>>);

impl Disk {
    /// A sound disk on which all of `image` lasts.
    pub fn new(image: Image, seed: u64) -> Self {
        let names: BTreeMap<String, usize> = image.keys().cloned().zip(0..).collect();
        let inode = |bytes: Vec<u8>| Inode { cached: bytes.clone(), lasting: bytes, ..Inode::default() };
        Self(Arc::new(Mutex::new(State {
            inodes: image.into_values().map(inode).collect(),
            lasting_names: names.clone(),
            names,
            unsynced_names: Vec::new(),
            random: Rng::with_seed(seed),
            faults: Faults::default(),
            calls_left: u64::MAX,
            syncs_left: u64::MAX,
            image_odds: 0,
            images: Vec::new(),
            errors: 0,
        })))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub fn is_dead(&self) -> bool {
        self.state().calls_left == 0
    }

    fn call_to_sync(&self, is_on_log: bool) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.call(is_on_log)?;
        state.syncs_left -= 1;
        if state.syncs_left == 0 {
            state.calls_left = 0;
            return Err(io::Error::other("the process is dead"));
        }
        Ok(state)
    }

    fn call(&self, is_on_log: bool) -> io::Result<MutexGuard<'_, State>> {
        MEANWHILE.with_borrow(Clone::clone).inspect(|meanwhile| meanwhile(is_on_log));
        let mut state = self.state();
        state.calls_left = state.calls_left.saturating_sub(1);
        if state.calls_left == 0 {
            return Err(io::Error::other("the process is dead"));
        }
        let odds = state.image_odds;
        if state.chance(odds) {
            let image = state.image_after_power_cut();
            state.images.push(image);
        }
        Ok(state)
    }
}

impl Device for Disk {
    fn name(&self) -> String {
        "the simulated folder".into()
    }

    fn lock(&self) -> io::Result<()> {
        self.call(false)?.may_fail()
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let mut state = self.call(false)?;
        state.may_fail().map(|()| state.names.keys().cloned().collect())
    }

    fn open(&self, name: &str, mode: Mode) -> io::Result<Box<dyn File>> {
        let mut state = self.call(false)?;
        state.may_fail()?;
        if mode == Mode::Create {
            if state.names.contains_key(name) {
                return Err(io::ErrorKind::AlreadyExists.into());
            }
            let inode = state.inodes.len();
            state.inodes.push(Inode::default());
            state.name(inode, None, Some(name));
        }
        Ok(Box::new(Opened {
            disk: self.clone(),
            inode: state.find(name)?,
            mode,
            is_log: name.contains(".log"),
            is_segment: name.ends_with(".segment"),
        }))
    }

    /// After an I/O error, it may have happened all the same.
    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.call(false)?;
        let (outcome, inode) = (state.may_fail_to_commit(), state.find(from)?);
        if outcome.is_ok() || state.random.bool() {
            state.name(inode, Some(from), Some(to));
        }
        outcome
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut state = self.call(false)?;
        let (outcome, inode) = (state.may_fail(), state.find(name)?);
        if outcome.is_ok() || state.random.bool() {
            state.name(inode, Some(name), None);
        }
        outcome
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.call_to_sync(false)?;
        state.may_fail_to_commit().inspect_err(|_| seen("a sync of the folder fails"))?;
        state.lasting_names = state.names.clone();
        state.unsynced_names.clear();
        Ok(())
    }
}

struct Opened {
    disk: Disk,
    inode: usize,
    mode: Mode,
    is_log: bool,
    is_segment: bool,
}

impl Opened {
    fn change(&self) -> io::Result<MutexGuard<'_, State>> {
        assert_ne!(self.mode, Mode::Read);
        self.disk.call(self.is_log)
    }
}

impl File for Opened {
    fn size(&self) -> io::Result<u64> {
        let mut state = self.disk.call(self.is_log)?;
        state.may_fail().map(|()| state.inodes[self.inode].cached.len() as u64)
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        // A segment may be read inside a transaction, which the other steps would have to wait for.
        let meanwhile = if self.is_segment { MEANWHILE.take() } else { MEANWHILE.with_borrow(Clone::clone) };
        let called = match IS_OBSERVING.get() {
            true => Ok(self.disk.state()),
            false => self.disk.call(self.is_log).and_then(|mut state| state.may_fail().map(|()| state)),
        };
        MEANWHILE.set(meanwhile);
        let state = called?;
        let bytes = state.inodes[self.inode].cached.get(offset as usize..offset as usize + buffer.len());
        buffer.copy_from_slice(bytes.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (mut state, offset) = (self.change()?, offset as usize);
        let Inode { cached, reserved, .. } = &state.inodes[self.inode];
        let room = cached.len().max(*reserved).next_multiple_of(4096).saturating_sub(offset);
        let (len, outcome) = match state.may_fail() {
            Err(error) => (state.random.usize(..=bytes.len()), Err(error)),
            Ok(()) if state.faults.is_full && room < bytes.len() => {
                seen("a write finds the disk full");
                (room, Err(state.error(io::ErrorKind::StorageFull)))
            }
            Ok(()) => (bytes.len(), Ok(())),
        };
        if len > 0 {
            let Inode { cached, unsynced, .. } = &mut state.inodes[self.inode];
            put(cached, offset, &bytes[..len]);
            let sectors = offset / SECTOR * SECTOR..(offset + len).next_multiple_of(SECTOR).min(cached.len());
            unsynced.push(Change::Write(sectors.start, cached[sectors].to_vec()));
        }
        outcome
    }

    fn reserve(&self, range: Range<u64>) -> io::Result<()> {
        let mut state = self.change()?;
        state.may_fail()?;
        if state.faults.is_full && range.end as usize > state.inodes[self.inode].reserved {
            return Err(state.error(io::ErrorKind::StorageFull));
        }
        let reserved = &mut state.inodes[self.inode].reserved;
        *reserved = (*reserved).max(range.end as usize);
        Ok(())
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        let mut state = self.change()?;
        state.may_fail()?;
        let Inode { cached, unsynced, reserved, .. } = &mut state.inodes[self.inode];
        cached.resize(len as usize, 0);
        unsynced.push(Change::Resize(len as usize));
        *reserved = 0;
        Ok(())
    }

    /// What a failed one has dropped can still be read, and no later one writes it.
    fn sync(&self) -> io::Result<()> {
        let mut state = self.disk.call_to_sync(self.is_log)?;
        let outcome = state.may_fail_to_commit().inspect_err(|_| seen("a sync of a file fails"));
        let State { inodes, random, .. } = &mut *state;
        let (Inode { cached, lasting, unsynced, .. }, mut luck) = (&mut inodes[self.inode], Luck::new(random));
        apply(&std::mem::take(unsynced), lasting, || outcome.is_ok() || luck.spares());
        if outcome.is_ok() {
            lasting.resize(cached.len(), 0);
        }
        outcome
    }
}
