use super::Hash;
use crate::types::containers::tests::{Model, Stored, name, with_seeds};

#[test]
fn a_hash_agrees_with_a_map() {
    for (choices, longest, has_deadlines) in [(5, 300, false), (60, 30, false), (60, 200, false), (2500, 40, true)] {
        with_seeds(2, |random| {
            let (mut hash, mut model, mut order) = (Stored::<Hash>::new(), Model::new(), Vec::new());
            for step in 0..8000 {
                let (name, value) = (name(random, choices), vec![random.u8(..); random.usize(..longest)]);
                let old = model.get(&name).map(|&(_, deadline)| deadline);
                match random.u8(..10) {
                    0 | 1 => {
                        model.remove(&name);
                        order.retain(|other| *other != name);
                        assert_eq!(hash.edit(|draft| draft.remove(&name)), (old.is_some(), old.is_some()));
                    }
                    2 | 3 if has_deadlines => hash.play_with_deadlines(&mut model, &name, random),
                    choice => {
                        let keeps = choice == 9;
                        let outcome = hash.edit(|draft| match keeps {
                            true => draft.set_keeping_deadline(&name, &value),
                            false => draft.set(&name, &value),
                        });
                        assert_eq!(outcome, (old.is_none(), true));
                        order.extend(old.is_none().then(|| name.clone()));
                        model.insert(name, (value, old.flatten().filter(|_| keeps)));
                    }
                }
                if step % 400 == 0 {
                    assert!(model.iter().all(|(name, (value, _))| hash.view().get(name) == Some(value)));
                    hash.check_names(&model.keys().collect::<Vec<_>>(), random);
                    hash.check_deadlines(&model);
                    match hash.large() {
                        Some(large) => large.fields.check(),
                        None => assert!(hash.view().elements().map(|(name, _)| name).eq(&order)),
                    }
                }
            }
            assert_eq!(hash.large().is_some(), choices * longest > 4096);
            hash.check_emptying(&model.keys().collect::<Vec<_>>());
        });
    }
}
