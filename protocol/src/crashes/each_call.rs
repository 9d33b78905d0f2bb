//! One short story with `always`, and a fault at each of its calls in turn. It has the narrow windows that few seeds hit.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use almandine_core::durable::{Fsync, Policy, Purposes};

use super::disk::{Disk, Image, MEANWHILE};
use super::server::{self, Line, store_for, words};
use super::verdicts;
use crate::worker::Workplace;

#[derive(Debug, Clone, Copy)]
enum Fault {
    Kill,
    Error,
    /// The process dies a few calls after an error, in the middle of what it does about that.
    ErrorThenKill,
}

struct Story {
    disk: Disk,
    fault: Fault,
    /// Until the fault.
    calls: Cell<i64>,
    /// The client, and whether it has had its reply.
    line: RefCell<Option<(Line, bool)>>,
    acknowledged: Cell<i64>,
}

impl Story {
    fn expect_all_in(&self, image: &Image) {
        let meanwhile = MEANWHILE.take();
        let found = verdicts::recover(image).unwrap();
        let count = found.values().next().map_or(0, |contents| contents.parts[0].0.items()[1].text().parse().unwrap());
        assert!(count >= self.acknowledged.get(), "{count} of {} writes are there", self.acknowledged.get());
        MEANWHILE.set(meanwhile);
    }

    fn count(&self) {
        let Some((line, is_idle)) = &mut *self.line.borrow_mut() else { return };
        if *is_idle {
            line.send(&[words("INCR count")]);
        }
        let reply = line.run().1.pop();
        *is_idle = reply.is_some();
        if let Some(reply) = reply.filter(|reply| !reply.is_error() && !self.disk.is_dead()) {
            self.acknowledged.set(reply.integer());
            let image = self.disk.state().lasting_image();
            self.expect_all_in(&image);
        }
    }

    fn before_call(&self) {
        self.count();
        self.calls.update(|calls| calls - 1);
        let (mut state, is_due) = (self.disk.state(), self.calls.get() == 0);
        state.faults.error_odds = is_due.into();
        match self.fault {
            Fault::Kill if is_due => state.calls_left = 0,
            Fault::ErrorThenKill if is_due => state.calls_left = 4,
            _ => {}
        }
    }

    fn live(&self, saves: usize) {
        self.disk.state().calls_left = u64::MAX;
        let (store, policy) = (store_for(&self.disk).0, Policy { log: Some(Fsync::Always), ..Policy::default() });
        let Ok((service, mut keeper)) = server::open(store, &self.disk, policy) else { return };
        if keeper.recover().is_ok() {
            self.line.replace(Some((Line::at(&Workplace::without_executor(service.clone())), true)));
            for round in 0..2 {
                if round < saves {
                    service.durability.save(Purposes::default(), None);
                }
                keeper.tend(Instant::now() + Duration::from_secs(3600), &mut || ());
                self.count();
                service.durability.write_log(Instant::now());
                self.count();
            }
        }
        self.line.take();
        let image = self.disk.state().image();
        self.expect_all_in(&image);
    }
}

#[test]
fn no_single_fault_loses_an_acknowledged_write() {
    for (seed, fault) in
        (0..).zip([Fault::Kill, Fault::Error, Fault::ErrorThenKill, Fault::ErrorThenKill, Fault::ErrorThenKill])
    {
        for call in 1.. {
            println!("{fault:?} at call {call}");
            let disk = Disk::new(Image::new(), 1000 * seed + call as u64);
            let story = Rc::new(Story { disk, fault, calls: call.into(), line: None.into(), acknowledged: 0.into() });
            let shared = Rc::clone(&story);
            MEANWHILE.set(Some(Rc::new(move |_| shared.before_call())));
            [1, 0, 0].into_iter().for_each(|saves| story.live(saves));
            MEANWHILE.set(None);
            if story.calls.get() > 0 {
                assert!(call > 50 && story.acknowledged.get() > 5, "the story is too short");
                break;
            }
        }
    }
}
