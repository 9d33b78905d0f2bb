use std::collections::BTreeSet;

use super::Set;
use crate::types::containers::tests::{Stored, by_name, name, with_seeds};
use crate::types::stored::Observed;
use crate::types::{Draft, Form, View};

impl Observed for Set {
    fn observe(view: View<'_, Self>) -> impl PartialEq + std::fmt::Debug {
        by_name(view, |_| ())
    }
}

#[test]
fn a_set_agrees_with_a_tree() {
    // How many integers and how many other names there are to choose from, and whether that takes the large form.
    for (integers, others, is_large) in
        [(3, 2, false), (500, 0, false), (90, 9, false), (300, 1, true), (900, 0, true), (9, 5000, true)]
    {
        with_seeds(2, |random| {
            let (mut set, mut model) = (Stored::<Set>::new(), BTreeSet::new());
            for step in 0..8000 {
                let name = match random.i64(0..integers + others as i64) {
                    number if number >= integers => name(random, others),
                    number => ((number - integers / 2) << [0, 0, 0, 12, 50][number as usize % 5]).to_string().into(),
                };
                let (outcome, has_changed) = match random.u8(..4) {
                    0 => (set.edit(|draft| draft.remove(&name)), model.remove(&name)),
                    _ => (set.edit(|draft| draft.insert(&name)), model.insert(name.clone())),
                };
                assert_eq!(outcome, (has_changed, has_changed));
                assert_eq!(set.view().contains(&name), model.contains(&name));
                if step % 400 == 0 {
                    set.check_names(&model.iter().collect::<Vec<_>>(), random);
                    set.large().into_iter().for_each(|large| large.members.check());
                }
            }
            assert_eq!(set.large().is_some(), is_large);
            set.check_emptying(&model.iter().collect::<Vec<_>>());
        });
    }
}

#[test]
fn integers_stay_in_order_as_they_widen() {
    let numbers = [7, -32768, 32767, 32768, i64::from(i32::MIN), 1 << 31, i64::MIN, i64::MAX];
    for len in 1..=numbers.len() {
        let draft: Draft<'_, Set> = numbers[..len].iter().map(i64::to_string).collect();
        let expected = BTreeSet::from_iter(&numbers[..len]).into_iter().map(|number| number.to_string().into_bytes());
        assert!(draft.view().members().map(|member| member.as_ref().to_vec()).eq(expected));
    }
}

#[test]
fn packed_integers_have_the_documented_bytes() {
    let draft: Draft<'_, Set> = ["258", "-2"].into_iter().collect();
    assert!(matches!(draft.view(), Form::Packed(b"\0\x02\xfe\xff\x02\x01")));
}

#[test]
fn every_member_is_drawn_about_equally_often() {
    fastrand::seed(1);
    let mut draft: Draft<'_, Set> = (0..220).map(|number| format!("m{number}")).collect();
    (200..220).for_each(|number| assert!(draft.remove(format!("m{number}").as_bytes())));
    for count in [1, 10, 100] {
        let mut times = [0; 200];
        for _ in 0..80_000 / count {
            draft.view().sample(count, |(member, ())| {
                times[str::from_utf8(&member.as_ref()[1..]).unwrap().parse::<usize>().unwrap()] += 1;
            });
        }
        assert!(times.iter().all(|times| (300..500).contains(times)), "{times:?}");
    }
}

#[test]
fn changes_have_the_documented_bytes() {
    let mut set = Stored::<Set>::new();
    set.edit(|set| {
        [&b"12"[..], b"12", &[0; 256]].into_iter().for_each(|name| _ = set.insert(name));
        set.remove(b"12");
        set.clear();
        set.insert(b"a");
    });
    assert_eq!(set.journal, [&b"\x01\x0212\x01\x80\x02"[..], &[0; 256], b"\x02\x0212\x10\x01\x01a"].concat());
    assert_eq!(set.description(), b"\x01\x01a");
    for nonsense in [&b"\x11"[..], b"\x01\x02a", b"\x02\x01b", b"\x03\x01a\0\0\0\0\0\0\0\0"] {
        assert!(set.refuses(nonsense), "{nonsense:?}");
    }
}
