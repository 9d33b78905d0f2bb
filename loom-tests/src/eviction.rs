use almandine_core::{Cap, Eviction, Order};

use crate::fixture::{self, check, get, insist, names, set, spawn};

/// The hand changes a record's header under a latch for reading, as a reader does, and removes the record later.
#[test]
fn an_eviction_comes_wholly_before_or_after_a_read_and_a_write() {
    check(2, || {
        let (store, _driver) = fixture::store(2);
        let [name] = names(&store, 0);
        let (mut evicting, mut using) = (store.session(), store.session());
        set(&mut using, &name, 1);
        store.set_cap(Cap { eviction: Eviction::AnyKey(Order::LeastRecent), ..Cap::default() });
        let user = spawn(move || {
            let seen = get(&mut using, &name);
            set(&mut using, &name, 2);
            seen
        });
        insist(|| evicting.batch()?.lock_nothing().evict(Eviction::AnyKey(Order::LeastRecent), 1));
        let (seen, left) = (user.join().unwrap(), get(&mut evicting, &name));
        let statistics = fixture::statistics(&mut evicting);
        assert!(matches!(
            (seen, left, statistics.evicted_keys),
            (Some(1), Some(2), _) | (None, Some(2), 1) | (Some(1), None, 1)
        ));
        assert_eq!(statistics.databases[0].keys, left.iter().count() as u64);
    });
}
