use std::sync::Arc;

use almandine_core::model::{Epochs, Phase, Protected};

use crate::fixture::{Plain, check, insist, spawn};

#[test]
fn a_phase_change_waits_for_every_pin_of_the_phase_before() {
    check(4, || {
        let shared = Arc::new((Epochs::default(), Plain::default(), Plain::default()));
        let session = spawn({
            let shared = Arc::clone(&shared);
            move || {
                let (epochs, prepared, changed) = &*shared;
                let mut participant = epochs.register();
                for _ in 0..2 {
                    let pin = epochs.pin(&mut participant).unwrap();
                    match pin.phase() {
                        Phase::Rest => assert_eq!(changed.get(), 0),
                        Phase::Grow => assert_eq!(prepared.get(), 1),
                    }
                }
            }
        });
        let (epochs, prepared, changed) = &*shared;
        prepared.add(1);
        epochs.advance(Phase::Grow);
        changed.add(1);
        session.join().unwrap();
    });
}

#[test]
fn a_retired_value_outlives_its_readers() {
    /// Dropping it is a write, and leaves a mark.
    struct Value(Arc<Plain>);
    impl Drop for Value {
        fn drop(&mut self) {
            if !std::thread::panicking() {
                self.0.add(1);
            }
        }
    }

    check(4, || {
        let drops = Arc::new(Plain::default());
        let cell = Arc::new(Protected::new(Value(Arc::clone(&drops))));
        let (mut reading, mut writing) = (cell.epochs().register(), cell.epochs().register());
        let reader = spawn({
            let cell = Arc::clone(&cell);
            move || {
                let pin = cell.epochs().pin(&mut reading).unwrap();
                let drops = Arc::clone(&cell.get(&pin).0);
                assert_eq!(drops.get(), 0);
            }
        });
        cell.replace(&cell.epochs().pin(&mut writing).unwrap(), Value(Arc::default()));
        cell.epochs().reclaim();
        assert_eq!(drops.get(), 1);
        reader.join().unwrap();
    });
}

#[test]
fn behind_the_gate_there_is_no_other_pin() {
    check(3, || {
        let shared = Arc::new((Epochs::default(), Plain::default()));
        let (mut reading, mut writing) = (shared.0.register(), shared.0.register());
        let reader = spawn({
            let shared = Arc::clone(&shared);
            move || insist(|| shared.0.pin(&mut reading).map(|_pin| shared.1.get()))
        });
        insist(|| {
            let pin = shared.0.pin(&mut writing)?;
            let _gate = pin.close_gate()?;
            shared.1.add(1);
            shared.1.add(1);
            Ok(())
        });
        assert_ne!(reader.join().unwrap(), 1);
    });
}

#[test]
fn of_two_that_close_the_gate_only_one_is_behind_it() {
    check(3, || {
        let shared = Arc::new((Epochs::default(), Plain::default()));
        let closers = [(); 2].map(|()| {
            let (shared, mut participant) = (Arc::clone(&shared), shared.0.register());
            spawn(move || {
                let pin = shared.0.pin(&mut participant).ok()?;
                let entered = pin.close_gate().ok().map(|_gate| shared.1.add(1));
                assert!(shared.1.get() <= 2);
                entered
            })
        });
        let entered = closers.map(|closer| closer.join().unwrap()).iter().flatten().count();
        assert_eq!(shared.1.get(), entered as u64);
        assert!(shared.0.pin(&mut shared.0.register()).is_ok(), "the gate is open again");
    });
}
