use super::Hash;
use crate::types::View;
use crate::types::containers::tests::{Model, Stored, by_name, name, with_seeds};
use crate::types::stored::Observed;

impl Observed for Hash {
    fn observe(view: View<'_, Self>) -> impl PartialEq + std::fmt::Debug {
        by_name(view, move |name| (view.get(name), view.deadline(name)))
    }
}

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

#[test]
fn changes_have_the_documented_bytes() {
    let mut hash = Stored::<Hash>::new();
    hash.edit(|hash| {
        hash.set(b"a", b"1");
        hash.set(b"b", b"");
        hash.set_deadline(b"a", 258);
        hash.set_deadline(b"b", 1);
        hash.set_keeping_deadline(b"a", b"23");
        hash.set(b"b", b"4");
        hash.remove(b"b");
        hash.remove(b"c");
    });
    let journal: [&[u8]; 2] = [
        b"\x01\x01a\x011\x01\x01b\0\x03\x01a\x02\x01\0\0\0\0\0\0\x03\x01b\x01\0\0\0\0\0\0\0",
        b"\x01\x01a\x0223\x04\x01b\x01\x01b\x014\x02\x01b",
    ];
    assert_eq!(hash.journal, journal.concat());
    assert_eq!(hash.description(), b"\x01\x01a\x0223\x03\x01a\x02\x01\0\0\0\0\0\0");
    for nonsense in [&b"\x10"[..], b"\x01\x01a", b"\x02\x01b", b"\x03\x01b\0\0\0\0\0\0\0\0", b"\x04\x01b"] {
        assert!(hash.refuses(nonsense), "{nonsense:?}");
    }
}
