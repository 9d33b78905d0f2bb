//! Sorted sets: blocking, real expiry, and what is the same here in both forms but not in Valkey.

use almandine_harness::{Client, Value, wait_until};

use crate::expiry::let_pass;
use crate::hash::words;
use crate::launch::almandine;

fn block(waiter: &mut Client, other: &mut Client, line: &str) {
    waiter.send(&line.split(' ').collect::<Vec<_>>()).unwrap();
    wait_until("the client waits", || other.info("blocked_clients") == "1");
}

#[test]
fn a_blocking_pop_is_served_by_whatever_makes_a_sorted_set() {
    let server = almandine(2).start();
    let (mut waiter, mut other) = (server.client(), server.client());
    let array = |words: &[&str]| Value::Array(words.iter().map(Value::bulk).collect());
    let both = Value::Array(vec![Value::bulk("b"), Value::Array(vec![array(&["x", "1"]), array(&["y", "2"])])]);
    other.run("ZADD source 1 x 2 y");
    for (pop, write, expected, left) in [
        ("BZPOPMIN a b 0", "ZADD b 2 y 1 x", array(&["b", "x", "1"]), 1),
        ("BZPOPMAX a b 0", "ZUNIONSTORE b 1 source", array(&["b", "y", "2"]), 1),
        ("BZMPOP 0 2 a b MIN COUNT 5", "ZRANGESTORE b source 0 -1", both, 0),
    ] {
        block(&mut waiter, &mut other, pop);
        assert_eq!(other.run("SADD a of-another-type").integer(), 1);
        assert_eq!(other.run("DEL a").integer(), 1);
        assert_eq!(other.run(write).integer(), 2);
        assert_eq!(waiter.receive().unwrap(), expected);
        assert_eq!(other.run("ZCARD b").integer(), left);
        other.run("DEL b");
    }
}

#[test]
fn a_blocking_pop_times_out_with_a_null_array() {
    let server = almandine(2).start();
    for line in ["BZPOPMIN a 0.01", "BZPOPMAX a b 0.01", "BZMPOP 0.01 1 a MAX"] {
        assert_eq!(server.client().run(line), Value::NullArray);
    }
}

#[test]
fn an_expired_member_has_no_rank_and_is_in_no_result() {
    let server = almandine(2).start();
    let mut client = server.client();
    for (line, expected) in [
        ("ZRANGE z 0 -1", "b c"),
        ("ZRANK z c", "1"),
        ("ZCOUNT z -inf +inf", "2"),
        ("ZSCORE z a", "null"),
        ("ZPOPMIN z", "b 2"),
        ("BZPOPMIN z 0", "z b 2"),
        ("ZUNION 2 z z", "b c"),
        ("ZINCRBY z 5 a", "5"),
    ] {
        client.run("ZADD z 1 a 2 b 3 c");
        assert_eq!(words(&mut client, "ZPEXPIRE z 5 MEMBERS 1 a"), "1");
        let_pass(&mut client, 6);
        assert_eq!(words(&mut client, line), expected, "{line}");
    }
    assert_eq!(words(&mut client, "ZPEXPIRE z 20 MEMBERS 3 a b c"), "1 1 1");
    wait_until("the key has gone", || client.run("DBSIZE").integer() == 0);
}

#[test]
fn a_member_loses_its_expiry_only_when_it_is_given_a_score_or_removed() {
    let server = almandine(2).start();
    let mut client = server.client();
    for (lines, expiry) in [
        (&["ZADD z 1 a"][..], "-1"),
        (&["ZADD z GT 2 a"], "-1"),
        (&["ZPOPMIN z", "ZINCRBY z 1 a"], "-1"),
        (&["ZREMRANGEBYSCORE z 1 1", "ZINCRBY z 1 a"], "-1"),
        (&["ZUNIONSTORE z 1 z"], "-1"),
        (&["ZADD z NX 2 a", "ZADD z LT 2 a", "ZADD z INCR 1 a", "ZINCRBY z 1 a"], "4000000000"),
    ] {
        for line in ["ZADD z 1 a 9 b", "ZEXPIREAT z 4000000000 MEMBERS 1 a"].iter().chain(lines) {
            assert!(!client.run(line).is_error(), "{line}");
        }
        assert_eq!(words(&mut client, "ZEXPIRETIME z MEMBERS 1 a"), expiry, "{lines:?}");
    }
}

#[test]
fn small_and_large_sorted_sets_give_the_same_answers() {
    let server = almandine(2).start();
    let mut client = server.client();
    for (others, encoding) in [(0, "listpack"), (200, "skiplist")] {
        client.pipeline((0..others).map(|number| ["ZADD".into(), "z".into(), "5".into(), format!("m{number}")]));
        client.run("ZADD z -0 zero 0.1 tenth");
        assert_eq!(client.run("OBJECT ENCODING z"), Value::bulk(encoding));
        assert_eq!(words(&mut client, "ZSCORE z zero"), "0");
        assert_eq!(words(&mut client, "ZSCAN z 0 COUNT 1000 MATCH tenth"), "0 tenth 0.1");
        for offset in [-1, i64::MIN] {
            assert_eq!(words(&mut client, &format!("ZRANGEBYSCORE z -inf +inf LIMIT {offset} 1")), "");
        }
        client.run("DEL z");
    }
}
