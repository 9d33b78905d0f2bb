//! One process on the folder, from its recovery to its end.
//!
//! It has one thread. What the others would do happens between the steps of a checkpoint, and inside calls to the disk.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use almandine_core::durable::{Closing, Fsync, Keeper, Policy, Standing};
use almandine_core::simulation::Driver;
use almandine_core::tier::Figures;
use almandine_core::{Cap, Eviction, UnixMillis};
use fastrand::Rng;

use super::clients::Clients;
use super::disk::{Disk, Faults, MEANWHILE};
use super::model::Model;
use super::requests::Requests;
use super::server::{self, LEVELS, store_for};
use super::{pass_time, seen, trace, verdicts};
use crate::Service;

/// What outlasts a process.
pub struct World {
    pub model: RefCell<Model>,
    pub requests: RefCell<Requests>,
    pub random: RefCell<Rng>,
    pub has_faults: bool,
    pub cap: Cap,
    pub spills: bool,
}

impl World {
    pub fn below(&self, limit: usize) -> usize {
        self.random.borrow_mut().usize(..limit)
    }

    fn pick<T: Copy>(&self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    fn policy(&self) -> Policy {
        Policy {
            save_points: self
                .pick(&[None, None, Some(40), Some(400)])
                .map(|changes| (Duration::ZERO, changes))
                .into_iter()
                .collect(),
            log: LEVELS[self.pick(&[0, 0, 1, 2, 3, 3, 3])].1,
            stops_writes: self.below(2) == 0,
            log_growth_percent: self.pick(&[0, 100]),
            log_min_bytes: 8 << 10,
            older_checkpoints: self.pick(&[0, 1, 1, 2]),
            spills: self.spills && self.below(8) > 0,
            segment_bytes: Some(self.pick(&[8, 8, 16, 40]) << 10),
        }
    }

    fn faults(&self) -> Faults {
        match self.below(10) {
            0 if self.has_faults => Faults { error_odds: self.pick(&[4, 15, 50]), ..Faults::default() },
            1 if self.has_faults => Faults { commit_odds: self.pick(&[1, 3, 8]), ..Faults::default() },
            2 if self.has_faults => Faults { is_full: true, ..Faults::default() },
            _ => Faults::default(),
        }
    }
}

struct Life {
    world: Rc<World>,
    disk: Disk,
    service: Arc<Service>,
    driver: RefCell<Driver>,
    /// Once the store has recovered.
    clients: RefCell<Option<Clients>>,
    /// Far ahead of the real time, which thus decides nothing.
    now: Cell<Instant>,
    is_writing_log: Cell<bool>,
    /// Whether nothing new is to happen.
    is_calm: Cell<bool>,
}

/// Runs a process until the disk stops it, or its time is up. True if it has closed, with all its data on disk.
pub fn live(world: &Rc<World>, disk: &Disk) -> bool {
    let policy = world.policy();
    trace(|| format!("a process starts on {:?} with {policy:?}", disk.state().image().keys()));
    let errors = {
        let mut state = disk.state();
        let most_calls = world.pick(&[40, 150, 400, usize::MAX, usize::MAX, usize::MAX, usize::MAX]);
        (state.faults, state.calls_left, state.image_odds) = (world.faults(), 1 + world.below(most_calls) as u64, 25);
        state.syncs_left = 1 + world.below(world.pick(&[6, 20, usize::MAX, usize::MAX, usize::MAX])) as u64;
        state.errors
    };
    let (store, driver) = store_for(disk);
    let recovered = server::open_with_cap(store, disk, policy, world.cap).and_then(|(service, mut keeper)| {
        let life = Rc::new(Life {
            world: Rc::clone(world),
            disk: disk.clone(),
            service,
            driver: driver.into(),
            clients: None.into(),
            now: Cell::new(Instant::now() + Duration::from_secs(86_400)),
            is_writing_log: false.into(),
            is_calm: false.into(),
        });
        let shared = Rc::clone(&life);
        MEANWHILE.set(Some(Rc::new(move |is_on_log| shared.meanwhile(!is_on_log))));
        keeper.recover().map(|()| (life, keeper))
    });
    let has_closed = match recovered {
        _ if disk.is_dead() => (seen("a recovery is cut short"), false).1,
        Err(refusal) => {
            assert!(disk.state().errors > errors, "{refusal}");
            (seen("a recovery meets an error"), false).1
        }
        Ok((life, mut keeper)) => life.serve(&mut keeper),
    };
    MEANWHILE.set(None);
    judge_images(world, disk);
    has_closed
}

/// Recovers from what power cuts would have left. Nothing has been written or promised since.
fn judge_images(world: &World, disk: &Disk) {
    let (images, meanwhile) = (std::mem::take(&mut disk.state().images), MEANWHILE.take());
    for image in images {
        trace(|| format!("a power cut would leave {:?}", image.keys()));
        let found = verdicts::recover(&image).unwrap_or_else(|refusal| panic!("{refusal}"));
        world.model.borrow().judge(&found, UnixMillis::now().0, true);
        seen("a power cut is judged");
    }
    MEANWHILE.set(meanwhile);
}

impl Life {
    fn serve(&self, keeper: &mut Keeper) -> bool {
        judge_images(&self.world, &self.disk);
        self.admit_clients();
        for _ in 0..self.world.pick(&[3, 30, 100, 200]) {
            match self.world.below(10) {
                _ if self.disk.is_dead() => return false,
                0 => self.tend(keeper),
                _ => self.step(true),
            }
        }
        let statistics = self.service.store.session().batch().unwrap().lock_nothing().statistics();
        if statistics.compacted_pages > 0 {
            seen("the log is compacted");
        }
        if statistics.expired_keys > 0 {
            seen("a key expires");
        }
        if statistics.evicted_keys > 0 {
            seen("a key is evicted");
        }
        let figures = self.figures();
        for (situation, has_occurred) in [
            ("a segment is compacted", figures.compacted_bytes > 0),
            ("a read of a record fails", figures.failed_reads > 0),
            ("the tier cannot write", figures.error.is_some()),
        ] {
            has_occurred.then(|| seen(situation));
        }
        if self.world.below(3) == 0 {
            self.mend(keeper);
        }
        self.world.below(3) == 0 && self.close(keeper)
    }

    fn figures(&self) -> Figures {
        self.service.store.session().batch().unwrap().lock_nothing().tier_figures().unwrap_or_default()
    }

    fn admit_clients(&self) {
        let figures = self.figures();
        if figures.cold_keys > 0 {
            seen(if figures.spilled_bytes > 0 { "a recovery spills" } else { "a recovery leaves keys on disk" });
        }
        let evicts = self.world.cap.eviction != Eviction::Never;
        let (mut clients, mut model) = (Clients::new(&self.service, evicts), self.world.model.borrow_mut());
        let moment = model.judge(&clients.observer.read_all(), UnixMillis::now().0, false);
        trace(|| format!("it has recovered moment {moment} of {}", model.moment()));
        seen(if moment < model.moment() {
            "a crash loses writes that were not promised"
        } else {
            "a crash loses nothing"
        });
        model.go_back_to(moment);
        if self.service.durability.status().log_error.is_some() {
            seen("a process starts with a log that it cannot write");
            clients.unsure_until = moment;
        }
        self.clients.replace(Some(clients));
    }

    fn tend(&self, keeper: &mut Keeper) {
        trace(|| "the keeper looks for work".into());
        keeper.tend(self.now.get(), &mut || {
            let index_bytes = || self.service.store.session().batch().unwrap().lock_nothing().statistics().index_bytes;
            let before = (self.world.model.borrow().moment(), index_bytes(), self.figures().spilled_bytes);
            self.meanwhile(true);
            if self.world.model.borrow().moment() > before.0 {
                seen("a client writes during a walk");
            }
            if self.figures().spilled_bytes > before.2 {
                seen("keys are spilled during a walk");
            }
            if index_bytes() > before.1 {
                seen("the index grows during a walk");
            }
        });
        trace(|| format!("the keeper leaves {:?}", self.disk.state().image().keys()));
    }

    fn meanwhile(&self, may_write_log: bool) {
        if !self.is_calm.get() {
            (0..self.world.pick(&[0, 0, 0, 0, 0, 0, 1, 1, 2, 5])).for_each(|_| self.step(may_write_log));
        }
    }

    fn step(&self, may_write_log: bool) {
        let world = &*self.world;
        judge_images(world, &self.disk);
        match world.below(40) {
            _ if self.disk.is_dead() => {}
            0..4 => self.drive(),
            4..7 => pass_time(world.pick(&[1, 1, 5, 30, 200])),
            7 if world.below(2) == 0 => self.disk.state().faults = world.faults(),
            8..13 if may_write_log && !self.is_writing_log.get() => self.write_log(),
            13..21 if world.spills => {
                // The scribe may be in the middle of a call, and the spiller's own calls must not start it again.
                let was_writing = self.is_writing_log.replace(self.is_writing_log.get() || !may_write_log);
                self.spill();
                self.is_writing_log.set(was_writing);
            }
            _ => {
                if let Some(clients) = &mut *self.clients.borrow_mut() {
                    let (requests, random) = (&mut world.requests.borrow_mut(), &mut world.random.borrow_mut());
                    clients.step(&mut world.model.borrow_mut(), requests, random);
                }
            }
        }
    }

    /// Nothing is evicted before the recovered data has been judged.
    fn drive(&self) {
        let mut clients = self.clients.borrow_mut();
        let evicts = self.world.cap.eviction != Eviction::Never;
        if clients.is_some() || !evicts {
            self.driver.borrow_mut().step();
        }
        if let Some(clients) = clients.as_mut().filter(|_| evicts) {
            clients.observe_all(&mut self.world.model.borrow_mut());
        }
    }

    fn spill(&self) {
        trace(|| "the spiller takes some steps".into());
        self.now.update(|now| now + Duration::from_millis(self.world.pick(&[0, 0, 300])));
        (0..self.world.pick(&[1, 3, 30])).all(|_| self.service.durability.spill(self.now.get()));
    }

    /// The level that is in force, unless the log has failed.
    fn level(&self) -> Option<Fsync> {
        let is_sound = !self.disk.is_dead() && self.service.durability.status().log_error.is_none();
        self.clients.borrow().as_ref()?.level.filter(|_| is_sound)
    }

    /// One step of the scribe hands all writes to the system. With `everysec`, one a second later has them on disk.
    fn write_log(&self) {
        let (level, moment) = (self.level(), self.world.model.borrow().moment());
        let mut holds = level.is_some();
        let pauses = self.world.pick(&[&[1][..], &[1], &[150], &[1, 1000]]);
        for &millis in pauses {
            trace(|| "the scribe takes a step".into());
            self.now.update(|now| now + Duration::from_millis(millis));
            self.is_writing_log.set(true);
            self.service.durability.write_log(self.now.get());
            self.is_writing_log.set(false);
            holds &= self.level() == level;
        }
        judge_images(&self.world, &self.disk);
        if holds {
            self.world.model.borrow_mut().promise_unless_power_fails(moment);
            if level == Some(Fsync::EverySecond) && pauses.len() == 2 {
                seen("a second passes with everysec");
                self.world.model.borrow_mut().promise(moment);
            }
        }
    }

    /// Once the disk is sound again, every request gets its reply, and writes are taken.
    fn mend(&self, keeper: &mut Keeper) {
        let (durability, was_refusing) =
            (&self.service.durability, self.service.durability.standing() != Standing::Open);
        self.is_calm.set(true);
        self.disk.state().faults = Faults::default();
        let is_mended = (0..if self.world.cap == Cap::default() { 6 } else { 200 }).any(|_| {
            self.tend(keeper);
            self.drive();
            self.spill();
            self.write_log();
            self.disk.is_dead()
                || (self.clients.borrow_mut().as_mut().unwrap().wind_down(&mut self.world.model.borrow_mut())
                    && durability.standing() == Standing::Open)
        });
        let usage = self.service.store.session().batch().unwrap().lock_nothing().usage();
        assert!(is_mended, "the server is stuck: {:?}", (durability.status(), self.world.cap, usage, self.figures()));
        if was_refusing {
            seen("writes are taken again");
        }
        self.is_calm.set(false);
    }

    fn close(&self, keeper: &mut Keeper) -> bool {
        let (durability, (done, outcome)) = (&self.service.durability, mpsc::channel());
        let (saves, policy) = (self.world.pick(&[None, None, Some(true)]), durability.policy());
        trace(|| format!("it is told to close, and whether to save: {saves:?}"));
        durability
            .close(Closing { saves, is_forced: false }, Box::new(move |closed| done.send(closed.is_ok()).unwrap()));
        self.tend(keeper);
        judge_images(&self.world, &self.disk);
        let keeps = saves.is_some() || policy.log.is_some() || !policy.save_points.is_empty();
        let has_kept = outcome.try_recv().unwrap() && keeps && !self.disk.is_dead();
        if has_kept {
            seen("a process closes");
            let mut model = self.world.model.borrow_mut();
            let moment = model.moment();
            model.promise(moment);
        }
        has_kept
    }
}
