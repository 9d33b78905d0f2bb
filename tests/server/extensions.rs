//! Extensions in Rust: those of the examples, and some that go wrong.

#[path = "../../examples/extensions/module.rs"]
pub mod module;

use almandine::extension::{
    Call, Command, CommandError, Flags, KeyFlags, KeySpec, Module, ObjectType, Outcome, Plan, Transactional,
};
use almandine::store::Access;
use almandine::{Almandine, Builder};
use almandine_harness::Value;

use crate::embedding::open;
use crate::scenes::{answer, batch, eval, expect, spill_all};

fn in_folder(folder: &tempfile::TempDir) -> Builder {
    Almandine::builder().set("dir", folder.path().to_string_lossy()).set("appendonly", "yes").set("save", "")
}

#[test]
fn an_object_is_logged_saved_and_spilled_even_where_its_type_is_unknown() {
    let folder = tempfile::tempdir().unwrap();
    let start = |modules: &[Module]| {
        open(modules.iter().cloned().fold(in_folder(&folder).set("storage-tier", "yes"), Builder::module))
    };
    let (almandine, connect) = start(&[module::shop()]);
    let mut client = connect();
    batch(&mut client, (0..20_000).map(|number| format!("BAG.ADD large item-number-{number} 2")));
    batch(
        &mut client,
        ["BAG.ADD cart apple 3", "SAVE", "BAG.ADD cart apple 1", "COPY cart copy", "BAG.ADD copy apple 1", "SET s v"],
    );
    expect(
        &mut client,
        r#"
        BAG.ADD gone a 1 -> 1
        BAG.ADD gone a -1 -> 0
        EXISTS gone -> 0
        BAG.COUNT s a -> error "WRONGTYPE Operation against a key holding the wrong kind of value"
        GET cart -> error "WRONGTYPE Operation against a key holding the wrong kind of value"
    "#,
    );
    almandine.close().unwrap();

    let (almandine, connect) = start(&[]);
    let mut client = connect();
    spill_all(&mut client);
    expect(&mut client, "TYPE large -> simple \"bag\"\nRENAME copy renamed -> simple \"OK\"\nSAVE -> simple \"OK\"");
    almandine.close().unwrap();

    let (_almandine, connect) = start(&[module::shop()]);
    let mut client = connect();
    for round in 0..2 {
        expect(&mut client, "BAG.COUNT cart apple -> 4\nBAG.COUNT large item-number-19999 -> 2");
        assert_eq!(client.run("BAG.ADD renamed apple 1"), Value::Integer(6 + round));
        spill_all(&mut client);
    }
}

#[test]
fn a_transaction_is_atomic_and_prepares_again_when_its_reads_change() {
    let (_almandine, connect) = open(Almandine::builder().module(module::shop()));
    connect().run("MSET payer 1000 payee a a 0 b 0");
    std::thread::scope(|scope| {
        for _ in 0..2 {
            let mut client = connect();
            scope.spawn(move || {
                assert!(batch(&mut client, ["PAY payer payee 1"; 500]).iter().all(|reply| !reply.is_error()))
            });
        }
        let mut client = connect();
        for (old, new) in [("a", "b"), ("b", "a")].into_iter().cycle().take(200) {
            let (redirect, look) = (format!("SET payee {new}"), format!("GET {old}"));
            let replies = batch(&mut client, ["MULTI", &redirect, &look, "SUM payer a b", "EXEC", &look]);
            assert_eq!(replies[4].items()[1..], [replies[5].clone(), Value::Integer(1000)]);
        }
    });
    expect(&mut connect(), "PAY payer payee 1 -> error \"ERR the account cannot pay that\"\nSUM a b -> 1000");
}

#[test]
fn an_extension_is_in_scripts_notifications_and_the_table() {
    let (_almandine, connect) = open(Almandine::builder().module(module::shop()).set("notify-keyspace-events", "Ed"));
    let (mut client, mut listener) = (connect(), connect());
    listener.run("PSUBSCRIBE *");
    assert_eq!(eval(&mut client, "return redis.call('bag.add', 'cart', 'a', 2)"), Value::Integer(2));
    assert_eq!(answer(&mut listener), r#"["pmessage", "*", "__keyevent@0__:bag.add", "cart"]"#);
    assert!(eval(&mut client, "return redis.call('sum', 'a')").error_text().contains("not allowed from script"));
    assert_eq!(client.run("COMMAND LIST FILTERBY MODULE shop").items().len(), 5);
    let twice = Almandine::builder().module(module::shop()).module(module::shop()).open();
    assert!(twice.is_err_and(|failure| failure.message.contains("shop is loaded already")));
}

#[derive(Clone, Default)]
struct Brittle(Vec<u8>);

impl ObjectType for Brittle {
    const NAME: &'static str = "brittle";

    fn apply(&mut self, change: &[u8]) {
        self.0.extend(change.iter().map(|&byte| if byte == b'!' { panic!("on purpose") } else { byte }));
    }

    fn describe(&self, change: &mut dyn FnMut(&[u8])) {
        change(&self.0);
    }

    fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn heap_bytes(&self) -> usize {
        self.0.capacity()
    }
}

struct Faulty;

impl Transactional for Faulty {
    fn prepare(plan: &mut Plan<'_, '_>) -> Result<Self, CommandError> {
        plan.command(&plan.args[1..])?;
        plan.lock(b"k", Access::Write);
        Ok(Self)
    }

    fn main(&mut self, _: &mut Call<'_>) -> Outcome {
        panic!("on purpose")
    }
}

fn faults() -> Module {
    let command = |name, run| {
        Command::new(name, -2, run).flags(&[Flags::WRITE]).keys(const { &[KeySpec::at(1, &[KeyFlags::RW])] })
    };
    Module::new("faults", 1)
        .with(command("panics", |call| {
            call.reply.array(2);
            panic!("on purpose")
        }))
        .with(command("silent", |_| Ok(())))
        .with(command("short", |call| {
            call.reply.array(1);
            Ok(())
        }))
        .with(command("strays", |call| call.command(&[b"DBSIZE"]).and(call.command(&[b"FLUSHALL"])).map(drop)))
        .with(command("brittle", |call| {
            let key = call.key(1);
            call.store.change::<Brittle>(key, call.args[2])?;
            call.reply.bulk(&call.store.object::<Brittle>(key)?.unwrap().0);
            Ok(())
        }))
        .with(Command::transaction::<Faulty>("faulty", -2))
}

#[test]
fn a_fault_in_an_extension_fails_its_command_and_frees_its_keys() {
    let (_almandine, connect) = open(Almandine::builder().module(faults()));
    let (mut client, mut other) = (connect(), connect());
    for (line, complaint) in [
        ("PANICS k", "has panicked"),
        ("SILENT k", "has not given one whole reply"),
        ("SHORT k", "has not given one whole reply"),
        ("STRAYS k", "did not lock"),
        ("FAULTY GET k", "has panicked"),
        ("FAULTY SET k 0", "may only read"),
    ] {
        let replies = batch(&mut client, [line, "MULTI", line, "INCR k", "EXEC"]);
        let (alone, queued) = (&replies[0], replies[4].items());
        assert!([alone, &queued[0]].iter().all(|reply| reply.error_text().contains(complaint)), "{line}: {replies:?}");
        assert_eq!(other.run("INCR k").integer(), queued[1].integer() + 1);
    }
    assert!(eval(&mut client, "return redis.call('panics', 'k')").error_text().contains("has panicked"));
}

#[test]
fn the_log_has_what_a_panic_has_left_of_an_object() {
    let folder = tempfile::tempdir().unwrap();
    let (almandine, connect) = open(in_folder(&folder).module(faults()).module(module::shop()));
    let replies = batch(&mut connect(), ["BRITTLE k a", "BRITTLE k b!c", "BRITTLE k d", "BAG.ADD k a 1"]);
    assert!(
        replies[1].is_error() && replies[2] == Value::bulk("abd") && replies[3].error_text().starts_with("WRONGTYPE"),
        "{replies:?}"
    );
    almandine.close().unwrap();
    let (_almandine, connect) = open(in_folder(&folder).module(faults()));
    expect(&mut connect(), r#"BRITTLE k e -> "abde""#);
}
