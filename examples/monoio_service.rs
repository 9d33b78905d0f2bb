//! The store inside a monoio service, with a thread for each core: each moves money between accounts, and none is lost.

use std::error::Error;
use std::thread;

use almandine::store::{self, Access, Database, Options, Record, Session, Store};

const ACCOUNTS: [&[u8]; 2] = [b"checking", b"savings"];

fn balance(record: Option<Record<'_>>) -> i64 {
    record.and_then(|record| record.bytes().try_into().ok()).map_or(0, i64::from_le_bytes)
}

/// One transaction on two keys.
async fn transfer(session: &mut Session, from: &[u8], to: &[u8], amount: i64) -> Result<(), store::Error> {
    let [from, to] = [from, to].map(|name| session.store().key(Database::default(), name));
    session
        .transact(&[(from, Access::Write), (to, Access::Write)], |transaction| {
            [(from, -amount), (to, amount)].into_iter().try_for_each(|(key, change)| {
                let changed = balance(transaction.read(key)?) + change;
                transaction.upsert(key, &changed.to_le_bytes(), None)
            })
        })
        .await
}

fn serve(mut session: Session, amount: i64) -> Result<(), Box<dyn Error + Send + Sync>> {
    monoio::RuntimeBuilder::<monoio::FusionDriver>::new().build()?.block_on(async {
        for _ in 0..1000 {
            transfer(&mut session, ACCOUNTS[0], ACCOUNTS[1], amount).await?;
        }
        Ok(())
    })
}

fn main() -> Result<(), Box<dyn Error + Send + Sync>> {
    // The store alone, with no server around it.
    let store = Store::open(Options::default())?;
    let threads = [3, -1]
        .map(|amount| (store.session(), amount))
        .map(|(session, amount)| thread::spawn(move || serve(session, amount)));
    threads.into_iter().try_for_each(|thread| thread.join().expect("it does not panic"))?;

    let mut session = store.session();
    for (account, expected) in ACCOUNTS.into_iter().zip([-2000, 2000]) {
        let found = futures::executor::block_on(session.read(account, |record| balance(Some(record))))?;
        assert_eq!(found, Some(expected));
    }
    Ok(())
}
