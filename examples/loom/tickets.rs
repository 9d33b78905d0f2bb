//! A loom test of an embedder's own use of the store. It needs `almandine-core`, `loom` with its feature `futures`, and
//! `RUSTFLAGS="--cfg loom" cargo test --release`. The store then has loom's atomics, tiny sizes and no threads.

use almandine_core::{Error, Options, Session, Store};
use loom::future::block_on;
use loom::thread;

/// Takes the ticket, if nobody has.
async fn claim(session: &mut Session, buyer: &[u8]) -> Result<bool, Error> {
    session
        .modify(
            b"ticket",
            |entry| if entry.get().is_some() { Ok(false) } else { entry.set(buyer, None).map(|()| true) },
        )
        .await
}

/// The same with a fault: another may come between the two steps.
async fn claim_carelessly(session: &mut Session, buyer: &[u8]) -> Result<bool, Error> {
    let is_free = session.read(b"ticket", |_| ()).await?.is_none();
    if is_free {
        session.upsert(b"ticket", buyer, None).await?;
    }
    Ok(is_free)
}

/// loom's own stacks are too small for a store.
fn spawn<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> thread::JoinHandle<T> {
    thread::Builder::new().stack_size(1 << 15).spawn(work).unwrap()
}

fn sell(claim: fn(&mut Session, &[u8]) -> bool) {
    let mut model = loom::model::Builder::new();
    (model.preemption_bound, model.max_branches) = (Some(2), 100_000);
    model.check(move || {
        let sale = spawn(move || {
            let store = Store::open(Options::default()).unwrap();
            let buyers = [b"a", b"b"]
                .map(|buyer| (store.session(), buyer))
                .map(|(mut session, buyer)| spawn(move || claim(&mut session, buyer)));
            buyers.map(|buyer| buyer.join().unwrap())
        });
        let [first, second] = sale.join().unwrap();
        assert!(first != second, "one buyer gets the ticket");
    });
}

#[test]
fn one_buyer_gets_the_ticket() {
    sell(|session, buyer| block_on(claim(session, buyer)).unwrap());
}

#[test]
#[should_panic = "one buyer gets the ticket"]
fn loom_finds_the_race_in_a_read_and_then_a_write() {
    sell(|session, buyer| block_on(claim_carelessly(session, buyer)).unwrap());
}
