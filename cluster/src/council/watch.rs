//! Failure detection, which is foca's: each node probes one other in each period, and what it finds spreads on the probes.

use std::collections::BTreeMap;
use std::num::{NonZeroU8, NonZeroUsize};
use std::time::Duration;

use foca::{
    AccumulatingRuntime, Config, Foca, Identity, Member, NoCustomBroadcast, OwnedNotification, PeriodicParams,
    PostcardCodec, Timer,
};
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use serde::{Deserialize, Serialize};

use super::{Id, PERIOD};

/// A node takes the next generation when it hears that it has been declared down, and at each start.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Face(pub Id, pub u64);

impl Identity for Face {
    type Addr = Id;

    fn renew(&self) -> Option<Self> {
        Some(Self(self.0, self.1.checked_add(1)?))
    }

    fn addr(&self) -> Id {
        self.0
    }

    fn win_addr_conflict(&self, other: &Self) -> bool {
        self.1 > other.1
    }
}

type Swim = Foca<Face, PostcardCodec, Xoshiro256PlusPlus, NoCustomBroadcast>;

pub struct Watch {
    swim: Swim,
    runtime: AccumulatingRuntime<Face>,
    /// By their time, and then in the order of their making.
    timers: BTreeMap<(u64, u64), Timer<Face>>,
    last_timer: u64,
    /// Those that have been declared down, and when this node heard of it.
    pub down: BTreeMap<Id, u64>,
    /// Those that have left a probe of this node's unanswered, for the caller to take.
    pub missed: Vec<Id>,
    /// The same for what is to be sent.
    pub packets: Vec<(Id, Vec<u8>)>,
}

fn config(timeout: u64, members: usize) -> Config {
    let count = |count| NonZeroUsize::new(count).expect("it is not 0");
    Config {
        probe_period: Duration::from_millis(PERIOD),
        probe_rtt: Duration::from_millis(PERIOD * 2 / 5),
        max_transmissions: NonZeroU8::MIN.saturating_add(2 + (members + 1).ilog2() as u8),
        // A suspect has been silent for one period already.
        suspect_to_down_after: Duration::from_millis(timeout - PERIOD),
        remove_down_after: None,
        notify_down_members: true,
        periodic_gossip: Some(PeriodicParams { frequency: Duration::from_millis(PERIOD / 2), num_members: count(3) }),
        ..Config::simple()
    }
}

impl Watch {
    pub fn new(own: Face, timeout: u64, seed: u64) -> Self {
        let swim = Foca::new(own, config(timeout, 1), Xoshiro256PlusPlus::seed_from_u64(seed), PostcardCodec);
        let (runtime, timers, last_timer, down, missed, packets) = Default::default();
        Self { swim, runtime, timers, last_timer, down, missed, packets }
    }

    pub fn generation(&self) -> u64 {
        self.swim.identity().1
    }

    pub fn configure(&mut self, timeout: u64, members: usize) {
        self.swim.set_config(config(timeout, members)).expect("the periods stay");
    }

    /// An error of foca's is about one packet or one late timer, and changes nothing.
    fn run(
        &mut self,
        now: u64,
        work: impl FnOnce(&mut Swim, &mut AccumulatingRuntime<Face>) -> Result<(), foca::Error>,
    ) {
        work(&mut self.swim, &mut self.runtime).unwrap_or_else(|error| tracing::debug!("foca says: {error}"));
        while let Some((Face(to, _), packet)) = self.runtime.to_send() {
            self.packets.push((to, packet.into()));
        }
        while let Some((after, timer)) = self.runtime.to_schedule() {
            if let Timer::ChangeSuspectToDown { member_id: Face(id, _), .. } = timer {
                self.missed.push(id);
            }
            self.last_timer += 1;
            self.timers.insert((now + after.as_millis() as u64, self.last_timer), timer);
        }
        while let Some(notification) = self.runtime.to_notify() {
            match notification {
                OwnedNotification::MemberUp(Face(id, _)) => _ = self.down.remove(&id),
                OwnedNotification::MemberDown(Face(id, _)) => _ = self.down.entry(id).or_insert(now),
                _ => {}
            }
        }
    }

    /// Has a node probed from now on, or with `is_member` false, no longer.
    pub fn enrol(&mut self, face: Face, is_member: bool, now: u64) {
        let member = if is_member { Member::alive(face) } else { Member::down(face) };
        self.run(now, |swim, runtime| swim.apply_many([member].into_iter(), false, runtime));
    }

    /// For a node that is down here and yet speaks. Its reply has foca tell it so.
    pub fn rouse(&mut self, face: Face, now: u64) {
        self.run(now, |swim, runtime| swim.announce(face, runtime));
    }

    pub fn receive(&mut self, packet: &[u8], now: u64) {
        self.run(now, |swim, runtime| swim.handle_data(packet, runtime));
    }

    pub fn tick(&mut self, now: u64) {
        while let Some(due) = self.timers.first_entry().filter(|timer| timer.key().0 <= now) {
            let timer = due.remove();
            self.run(now, |swim, runtime| swim.handle_timer(timer, runtime));
        }
    }
}
