use std::sync::Arc;

use almandine_core::Access;
use almandine_core::model::Latch;

use crate::fixture::{Plain, check, spawn};

/// Each thread tries once, so the paths that give up are covered too.
fn contend(accesses: &[Access]) {
    let shared = Arc::new((Latch::default(), Plain::default()));
    let attempt = |&access| {
        let shared = Arc::clone(&shared);
        spawn(move || {
            let (latch, value) = &*shared;
            latch.acquire(access).ok()?;
            match access {
                Access::Read => assert!(value.get() <= 2),
                _ => value.add(1),
            }
            latch.release(access);
            Some(access)
        })
    };
    let threads: Vec<_> = accesses.iter().map(attempt).collect();
    let writes = threads.into_iter().filter_map(|thread| thread.join().unwrap()).filter(|&got| got == Access::Write);
    assert_eq!(writes.count() as u64, shared.1.get());
    assert!(shared.0.acquire(Access::Write).is_ok(), "nobody has left a count behind");
}

#[test]
fn the_latch_keeps_two_writers_and_a_reader_apart() {
    check(3, || contend(&[Access::Write, Access::Write, Access::Read]));
}

#[test]
fn the_latch_keeps_a_writer_from_two_readers() {
    check(3, || contend(&[Access::Read, Access::Write, Access::Read]));
}
