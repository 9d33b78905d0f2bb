//! Epochs, and the state machine that they protect.
//!
//! A thread touches the store only inside a [`Pin`], which is short and never spans an await. Whoever changes
//! something that pins rely on then calls [`Epochs::synchronize`], which returns once every pin that could have missed
//! the change has ended. A thread that is not pinned holds nothing up. Four things stand on that:
//!
//! - phases: the driver moves the machine on with [`Epochs::advance`], and a pin keeps the phase that it entered in;
//! - regimes: checkpoints and the operation log change what transactions do with [`Epochs::change_regime`];
//! - reclamation: what is [retired](Pin::retire) is dropped when no pin can still see it;
//! - the [`Gate`]: one pin shuts all others out, for the few operations that concern the whole store.

mod licence;
mod protected;
mod state;
mod turns;

use std::mem;
use std::sync::Arc;

use crossbeam_utils::CachePadded;
pub use licence::Licence;
use licence::Office;
pub use protected::Protected;
use state::State;
pub use state::{Phase, Regime, Version};
use turns::Turns;

use crate::Busy;
use crate::sync::{AtomicU64, Mutex, Ordering, Patience, fence};

/// What a thread announces outside a pin. Epochs start above it.
const UNPINNED: u64 = 0;

/// In an announcement: the pin is a long one, and may be waiting for the very thread that would wait for it.
const LINGERS: u64 = 1 << 63;

/// The epoch in which one thread pinned. Written by that thread (Release), read by waiters (Acquire).
type Announcement = Arc<CachePadded<AtomicU64>>;

pub struct Epochs {
    /// A [`State`]. Every change is a read-modify-write with Release, which pins pair with by an Acquire load.
    state: CachePadded<AtomicU64>,
    announcements: Mutex<Vec<Announcement>>,
    retired: Mutex<Vec<Box<dyn Send>>>,
    turns: Turns,
    office: Office,
}

/// One session's right to pin.
pub struct Participant(Announcement);

impl Default for Epochs {
    fn default() -> Self {
        let state = CachePadded::new(AtomicU64::new(State::FIRST.0));
        let (announcements, retired, turns, office) = Default::default();
        Self { state, announcements, retired, turns, office }
    }
}

impl Epochs {
    pub fn register(&self) -> Participant {
        let announcement = Arc::new(CachePadded::new(AtomicU64::new(UNPINNED)));
        self.announcements.lock().push(Arc::clone(&announcement));
        Participant(announcement)
    }

    pub fn unregister(&self, participant: &Participant) {
        self.announcements.lock().retain(|announcement| !Arc::ptr_eq(announcement, &participant.0));
    }

    /// Enters the current epoch. Fails if the gate stays closed for more than a moment.
    #[inline]
    pub fn pin<'a>(&'a self, participant: &'a mut Participant) -> Result<Pin<'a>, Busy> {
        let announcement: &AtomicU64 = &participant.0;
        let mut patience = Patience::short();
        loop {
            let before = State(self.state.load(Ordering::Relaxed));
            if !before.is_closed() {
                announcement.store(before.epoch(), Ordering::Release);
                // Pairs with the fences in `synchronize` and `close_gate`: either they see this announcement, or the
                // next load sees their change.
                fence(Ordering::SeqCst);
                let state = State(self.state.load(Ordering::Acquire));
                if !state.is_closed() {
                    return Ok(Pin { epochs: self, announcement, phase: state.phase() });
                }
                announcement.store(UNPINNED, Ordering::Release);
            }
            if !patience.wait() {
                self.turns.turned_away();
                return Err(Busy);
            }
        }
    }

    /// Returns once every pin that began before this call has ended. The caller must not be pinned.
    pub fn synchronize(&self) {
        let ended = State(self.state.fetch_add(State::ONE_EPOCH, Ordering::AcqRel)).epoch();
        fence(Ordering::SeqCst);
        for announcement in self.snapshot() {
            let mut patience = Patience::short();
            while (UNPINNED + 1..=ended).contains(&(announcement.load(Ordering::Acquire) & !LINGERS)) {
                patience.wait_or_sleep();
            }
        }
    }

    /// Moves the machine to `phase`, and returns once no pin is left in the phase before. Only the driver calls it.
    pub fn advance(&self, phase: Phase) {
        let before = State(self.state.load(Ordering::Relaxed)).phase();
        self.state.fetch_xor(State::phase_change(before, phase), Ordering::AcqRel);
        self.synchronize();
    }

    /// A caller that has a latch sees a regime no older than the latch's last holder did.
    #[inline]
    pub fn regime(&self) -> Regime {
        State(self.state.load(Ordering::Acquire)).regime()
    }

    /// Returns once no transaction is left in the regime before. One thread at a time may call it.
    pub fn change_regime(&self, change: impl FnOnce(Regime) -> Regime) {
        let before = self.regime();
        let bits = State::regime_change(before, change(before));
        self.office.while_unlicensed(|| _ = self.state.fetch_xor(bits, Ordering::AcqRel));
        self.synchronize();
    }

    /// As `change_regime`, at one moment for all: no transaction is running.
    pub fn change_regime_behind(&self, _: &Gate<'_>, change: impl FnOnce(Regime) -> Regime) {
        let before = self.regime();
        self.state.fetch_xor(State::regime_change(before, change(before)), Ordering::AcqRel);
    }

    /// It holds for every transaction that takes a latch afterwards.
    pub fn set_observed(&self, is_on: bool) {
        let bit = State::regime_change(Regime::default(), Regime::OBSERVED);
        match is_on {
            true => self.state.fetch_or(bit, Ordering::AcqRel),
            false => self.state.fetch_and(!bit, Ordering::AcqRel),
        };
    }

    /// `Busy` while another has it, or the regime is about to change.
    pub fn licence(&self) -> Result<Licence<'_>, Busy> {
        self.office.issue()
    }

    /// Drops all that was retired before this call. The caller must not be pinned.
    pub fn reclaim(&self) {
        let retired = mem::take(&mut *self.retired.lock());
        if !retired.is_empty() {
            self.synchronize();
        }
        drop(retired);
    }

    /// Whether someone has just failed to close the gate because of a pin that lingers.
    #[inline]
    pub fn is_gate_claimed(&self) -> bool {
        self.turns.is_claimed()
    }

    /// A copy, so that nobody waits for a pin while holding the lock.
    fn snapshot(&self) -> Vec<Announcement> {
        self.announcements.lock().clone()
    }
}

/// A stay in one epoch and one phase.
pub struct Pin<'a> {
    epochs: &'a Epochs,
    announcement: &'a AtomicU64,
    phase: Phase,
}

impl Pin<'_> {
    #[inline]
    pub fn phase(&self) -> Phase {
        self.phase
    }

    /// Has whoever would close the gate give up at once, for the rest of this pin.
    pub fn linger(&self) {
        self.announcement.store(self.announcement.load(Ordering::Relaxed) | LINGERS, Ordering::Release);
    }

    /// Leaves `garbage` for the driver to drop, after this pin and all that overlap it.
    pub fn retire(&self, garbage: impl Send + 'static) {
        self.epochs.retired.lock().push(Box::new(garbage));
    }

    /// How many things wait for the driver to drop them.
    pub fn retired_count(&self) -> usize {
        self.epochs.retired.lock().len()
    }

    /// Shuts out new pins and waits for the others to end.
    ///
    /// After a failure the caller must end this pin before it waits: the gate's holder may be waiting for it.
    pub fn close_gate(&self) -> Result<Gate<'_>, Busy> {
        if !self.epochs.turns.may_close()
            || State(self.epochs.state.fetch_or(State::CLOSED, Ordering::AcqRel)).is_closed()
        {
            return Err(Busy);
        }
        let gate = Gate(self.epochs);
        fence(Ordering::SeqCst);
        let mut patience = Patience::long();
        for announcement in self.epochs.snapshot() {
            let other: &AtomicU64 = &announcement;
            while !std::ptr::eq(other, self.announcement) {
                match other.load(Ordering::Acquire) {
                    UNPINNED => break,
                    epoch if epoch & LINGERS != 0 => {
                        self.epochs.turns.claim();
                        return Err(Busy);
                    }
                    _ if !patience.wait() => return Err(Busy),
                    _ => {}
                }
            }
        }
        self.epochs.turns.end_claim();
        Ok(gate)
    }
}

impl Drop for Pin<'_> {
    #[inline]
    fn drop(&mut self) {
        self.announcement.store(UNPINNED, Ordering::Release);
    }
}

/// Proof that the pin which made it is the only one.
pub struct Gate<'a>(&'a Epochs);

impl Drop for Gate<'_> {
    fn drop(&mut self) {
        self.0.turns.opening();
        self.0.state.fetch_and(!State::CLOSED, Ordering::Release);
    }
}
