//! Sets: order, and scans of a set that changes.

use std::collections::BTreeSet;

use almandine_harness::Value;

use crate::hash::words;
use crate::launch::almandine;

#[test]
fn up_to_512_integers_come_back_in_order() {
    let server = almandine(2).start();
    let mut client = server.client();
    let numbers: Vec<String> = (-256..256_i64).map(|number| number.pow(7).to_string()).collect();
    client.pipeline(numbers.iter().rev().map(|number| ["SADD", "s", number]));
    assert_eq!(client.run("OBJECT ENCODING s"), Value::bulk("intset"));
    for line in ["SMEMBERS s", "SUNION s absent", "SINTER s s", "SDIFF s absent"] {
        assert_eq!(words(&mut client, line), numbers.join(" "), "{line}");
    }
    assert_eq!(words(&mut client, "SSCAN s 0 COUNT 1"), format!("0 {}", numbers.join(" ")));
    assert_eq!(client.run("SADD s 2").integer(), 1);
    assert_eq!(client.run("OBJECT ENCODING s"), Value::bulk("hashtable"));
}

#[test]
fn a_scan_ends_and_finds_what_stays_while_the_set_grows_or_shrinks() {
    let server = almandine(2).start();
    let mut client = server.client();
    for (change, prefix) in [("SADD", "new"), ("SREM", "goes")] {
        client.run("DEL s");
        client.pipeline(
            (0..20_000)
                .map(|n| ["SADD".into(), "s".into(), format!("{}{n}", if n % 10 == 0 { "stays" } else { "goes" })]),
        );
        let (mut cursor, mut found, mut changes) = ("0".to_string(), BTreeSet::new(), 0..);
        let has_ended = (0..1000).any(|_| {
            let step = client.call(&["SSCAN", "s", &cursor, "COUNT", "50", "MATCH", "stays*"]);
            found.extend(step.items()[1].items().iter().map(Value::text));
            cursor = step.items()[0].text();
            client.pipeline(changes.by_ref().take(200).map(|n| [change.into(), "s".into(), format!("{prefix}{n}")]));
            cursor == "0"
        });
        assert_eq!((has_ended, found.len()), (true, 2000), "{change}");
    }
    assert_eq!(client.run(&format!("SSCAN s {} COUNT 5", u64::MAX)).items().len(), 2);
}
