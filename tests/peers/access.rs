//! Random rules make the users that they make in Valkey, and those may run the same requests.

use almandine_harness::{Launch, Value};

use crate::differential::{Command, Dice, generate, show};
use crate::launch::almandine;
use crate::seed::seed;

const RULES: &str = "on off nopass resetpass >a >b <a reset clearselectors allkeys resetkeys allchannels resetchannels \
    ~* ~k* ~*1 ~list? ~[hs]* %R~* %W~?* %R~*2 %W~*2 %RW~z* %w~s* &* &c* +@all -@all +@all +@all +@read +@write -@write -@read \
    +@string -@list +@set -@fast +@slow -@dangerous +@keyspace +get -get +SET -set +object -object|encoding +xinfo|stream \
    -xinfo +xgroup +select|1 -select +get|k1 (+@read (+@all (~k* ~*) +set) %R~s*) +nope -get|k1 bogus";

#[test]
fn random_users_are_described_and_held_to_their_rights_as_in_valkey() {
    let servers = [almandine(2).start(), Launch::peer("valkey-server").start()];
    let (mut dice, mut random) = (Dice::new(seed(), 2), fastrand::Rng::with_seed(seed()));
    let rules: Vec<&str> = RULES.split_whitespace().collect();
    let words = |line: &str| Command::from_iter(line.split(' ').map(Vec::from));
    let mut questions: Vec<Command> = Vec::new();
    for _ in 0..1500 {
        let chosen = Vec::from_iter((0..random.usize(1..5)).map(|_| rules[random.usize(..rules.len())]));
        questions.extend([
            words(&format!("ACL SETUSER u {}", chosen.join(" "))),
            words("ACL GETUSER u"),
            words("ACL LIST"),
        ]);
        questions
            .extend((0..8).flat_map(|_| generate(&mut dice)).map(|command| [words("ACL DRYRUN u"), command].concat()));
    }
    let [ours, valkey] = servers.each_ref().map(|server| server.client().pipeline(&questions));
    let (mut user, mut differences) = (&Value::Null, Vec::new());
    for ((question, ours), valkey) in questions.iter().zip(&ours).zip(&valkey) {
        user = if question[1] == b"LIST" { valkey } else { user };
        // Valkey looks at no key of a request in which it misses some, ends a name at a NUL, and matches no empty one.
        let is_named = |names: &[&str]| {
            question.get(3).is_some_and(|own| names.iter().any(|name| own.eq_ignore_ascii_case(name.as_bytes())))
        };
        let streams = question.iter().position(|word| word.eq_ignore_ascii_case(b"streams"));
        let lacks_ids = streams.is_some_and(|at| (question.len() - at) % 2 == 0);
        let is_excused = (*valkey == Value::ok() && is_named(&["pfmerge"]) && question.len() == 5)
            || (is_named(&["xreadgroup"]) && !question.get(4).is_some_and(|word| word.eq_ignore_ascii_case(b"group")))
            || (is_named(&["xread", "xreadgroup"]) && lacks_ids)
            || question.iter().any(|word| word.is_empty() || word.contains(&0));
        if ours != valkey && !is_excused {
            differences.push(format!("{}: {ours:?}, but Valkey gives {valkey:?}, after {user:?}", show(question)));
        }
    }
    assert!(differences.is_empty(), "{}: {}", differences.len(), differences[..differences.len().min(12)].join("\n"));
    let count = |text: &str| ours.iter().filter(|reply| format!("{reply:?}").contains(text)).count();
    assert!(["OK", "to run the", "to access the"].into_iter().all(|text| count(text) > 1000));
}
