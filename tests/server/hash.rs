//! Hashes: order, real expiry, and requests that must not be taken at their word.

use almandine_harness::{Client, Value, wait_until};

use crate::expiry::let_pass;
use crate::launch::almandine;

/// The items of a reply, with spaces between them.
pub fn words(client: &mut Client, line: &str) -> String {
    fn flatten(value: &Value) -> String {
        match value {
            Value::Array(items) => items.iter().map(flatten).collect::<Vec<_>>().join(" "),
            Value::Integer(number) => number.to_string(),
            _ if value.is_null() => "null".into(),
            _ => value.text(),
        }
    }
    flatten(&client.run(line))
}

#[test]
fn a_small_hash_keeps_the_order_of_insertion_and_is_scanned_whole() {
    let server = almandine(2).start();
    let mut client = server.client();
    for line in ["HSET h z 1 a 2 m 3 b 4", "HDEL h a", "HSET h a 5 z longer"] {
        client.run(line);
    }
    assert_eq!(words(&mut client, "HGETALL h"), "z longer m 3 b 4 a 5");
    assert_eq!(words(&mut client, "HSCAN h 77 COUNT 1 NOVALUES"), "0 z m b a");
}

#[test]
fn an_expired_field_is_absent_for_every_command() {
    let server = almandine(2).start();
    let mut client = server.client();
    #[rustfmt::skip]
    let lines = [
        "HGET h f", "HLEN h", "HEXISTS h f", "HGETALL h", "HRANDFIELD h 9", "HSCAN h 0", "HDEL h f", "HSETNX h f 1",
        "HINCRBY h f 1", "HTTL h FIELDS 1 f", "HPERSIST h FIELDS 1 f", "HSETEX h FXX FIELDS 1 f 1",
        "HSETEX h KEEPTTL FIELDS 1 f 1", "HGETEX h PERSIST FIELDS 1 f",
    ];
    for line in lines {
        let outcome = |client: &mut Client| {
            [line, "HGET h f", "HTTL h FIELDS 1 f", "DEL h", "HSET h stays 1"].map(|line| client.run(line))
        };
        client.run("HSET h stays 1");
        let when_missing = outcome(&mut client);
        assert_eq!(client.run("HSETEX h PX 5 FIELDS 1 f 7").integer(), 1);
        let_pass(&mut client, 6);
        assert_eq!(outcome(&mut client), when_missing, "{line}");
    }
}

#[test]
fn a_hash_goes_with_its_last_field_though_nothing_looks_at_it() {
    let server = almandine(2).start();
    let mut client = server.client();
    client.run("HSETEX h PX 100000000 FIELDS 2 a 1 b 2");
    assert_eq!(client.run("COPY h copy").integer(), 1);
    assert_eq!(words(&mut client, "HPEXPIRE h 20 FIELDS 1 a"), "1");
    assert_eq!(words(&mut client, "HPEXPIRE h 60 FIELDS 1 b"), "1");
    wait_until("only the copy is left", || client.run("DBSIZE").integer() == 1);
    assert_eq!(client.run("HLEN copy").integer(), 2);
}

#[test]
fn setting_an_absent_field_with_a_past_expiry_is_no_change() {
    let server = almandine(2).start();
    let mut client = server.client();
    for line in
        ["HSET h a 1", "WATCH h absent", "HSETEX h PX 0 FIELDS 1 b 2", "HSETEX absent PX 0 FIELDS 1 b 2", "MULTI"]
    {
        assert!(!client.run(line).is_error(), "{line}");
    }
    assert_eq!(client.run("EXEC"), Value::Array(vec![]));
}

#[test]
fn a_key_may_be_named_fields() {
    let server = almandine(2).start();
    let mut client = server.client();
    assert_eq!(client.run("HSETEX fields FIELDS 1 a b").integer(), 1);
    assert_eq!(words(&mut client, "HGETEX fields FIELDS 1 a"), "b");
}

#[test]
fn an_endless_random_reply_is_refused() {
    let server = almandine(2).start();
    let mut client = server.client();
    let long = "x".repeat(1000);
    for line in [format!("HSET h {long} 1"), format!("SADD s {long}"), format!("ZADD z 1 {long}")] {
        assert_eq!(client.run(&line).integer(), 1);
    }
    assert_eq!(client.run("CONFIG SET proto-max-bulk-len 1mb"), Value::ok());
    for (command, option) in [("HRANDFIELD h", " WITHVALUES"), ("SRANDMEMBER s", ""), ("ZRANDMEMBER z", " WITHSCORES")]
    {
        for arguments in [(-i64::MAX).to_string(), format!("{}{option}", -i64::MAX / 2), "-1100".into()] {
            let refusal = client.run(&format!("{command} {arguments}")).error_text();
            assert_eq!(refusal, "ERR count is too large: the reply would exceed proto-max-bulk-len");
        }
        assert_eq!(client.run(&format!("{command} -1000")).items().len(), 1000);
        assert_eq!(client.run(&format!("{command} {}", i64::MAX)).items().len(), 1);
    }
}
