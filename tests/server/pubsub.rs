//! Channels, and the notifications that no command gives.

use almandine_harness::{Client, Value, wait_until};

use crate::launch::almandine;
use crate::scenes::{answer, batch, expect, together};

fn payload(client: &mut Client) -> Value {
    client.receive().unwrap().items().last().unwrap().clone()
}

#[test]
fn a_large_message_and_a_small_one_after_it_both_arrive() {
    let server = almandine(2).start();
    let mut subscribers = ["SUBSCRIBE news", "PSUBSCRIBE n*", "PSUBSCRIBE *s"].map(|line| {
        let mut subscriber = server.client();
        subscriber.run(line);
        subscriber
    });
    let large = "x".repeat(1 << 20);
    let counts = server.client().pipeline([&large, "small", &large].map(|message| ["PUBLISH", "news", message]));
    assert!(counts.iter().all(|count| count.integer() == 3));
    for subscriber in &mut subscribers {
        assert!([&large, "small", &large].iter().all(|message| payload(subscriber) == Value::bulk(message)));
    }
}

#[test]
fn in_resp3_a_subscriber_publishes_to_itself_and_blocks() {
    let server = almandine(2).start();
    let mut client = server.client();
    batch(&mut client, ["HELLO 3", "SUBSCRIBE own", "SSUBSCRIBE own"]);
    let replies = batch(&mut client, ["PUBLISH own a", "SPUBLISH own b"]);
    assert_eq!(format!("{replies:?}"), r#"[1, push ["message", "own", "a"]]"#);
    assert_eq!([answer(&mut client), answer(&mut client)], ["1", r#"push ["smessage", "own", "b"]"#]);

    client.send(&["BLPOP", "queue", "0"]).unwrap();
    let mut other = server.client();
    other.wait_for_info("blocked_clients", "1");
    other.run("PUBLISH own c");
    assert_eq!(payload(&mut client), Value::bulk("c"));
    assert!(other.run("CLIENT LIST TYPE pubsub").text().contains("flags=Pb capa= db=0 sub=1 psub=0 ssub=1 "));
}

#[test]
fn all_subscribers_get_a_channels_messages_in_one_order() {
    const EACH: usize = 2000;
    let server = almandine(2).start();
    let mut subscribers = [server.client(), server.client()];
    subscribers.iter_mut().for_each(|subscriber| _ = subscriber.run("SUBSCRIBE c"));
    together(&server, 2, |number, client| {
        batch(client, (0..EACH).map(|count| format!("PUBLISH c {number}:{count:05}")))
    });
    let [first, second] =
        subscribers.map(|mut subscriber| (0..2 * EACH).map(|_| payload(&mut subscriber).text()).collect::<Vec<_>>());
    assert!(
        first == second && ["0", "1"].iter().all(|own| first.iter().filter(|text| text.starts_with(own)).is_sorted())
    );
}

#[test]
fn no_message_follows_the_last_unsubscription() {
    let server = almandine(2).start();
    together(&server, 2, |number, client| {
        for _ in 0..300 {
            if number == 0 {
                batch(client, ["PUBLISH c m"; 50]);
                continue;
            }
            assert_eq!(client.run("SUBSCRIBE c").items()[0], Value::bulk("subscribe"));
            client.send(&["UNSUBSCRIBE"]).unwrap();
            while client.receive().unwrap().items()[0] == Value::bulk("message") {}
            assert_eq!(client.run("GET nothing"), Value::NullBulk);
        }
    });
}

#[test]
fn a_subscriber_that_does_not_read_delays_no_one_and_is_dropped() {
    for limit in ["pubsub 1mb 0 0", "pubsub 0 1mb 0"] {
        let server = almandine(2).args(["--client-output-buffer-limit", limit]).start();
        let (mut publisher, mut slow, mut quick, mut dead) =
            (server.client(), server.client(), server.client(), server.client());
        [&mut slow, &mut quick, &mut dead].into_iter().for_each(|subscriber| _ = subscriber.run("SUBSCRIBE c"));
        drop(dead);
        let message = "x".repeat(30_000);
        for _ in 0..1000 {
            publisher.call(&["PUBLISH", "c", &message]);
            assert_eq!(payload(&mut quick).bytes().len(), message.len());
        }
        wait_until("only the quick one is left", || publisher.run("PUBSUB NUMSUB c").items()[1] == Value::Integer(1));
        assert_eq!(publisher.figure("client_output_buffer_limit_disconnections"), 1);
        assert!(slow.receive_until_closed().unwrap().len() < 1000 * message.len());
    }
}

#[test]
fn subscriptions_keep_to_the_limit_on_a_clients_input() {
    let server = almandine(1).args(["--client-query-buffer-limit", "1mb"]).start();
    let mut client = server.client();
    let names = (0..5000).map(|number| number.to_string());
    assert!(
        client
            .call(&["SUBSCRIBE".into()].into_iter().chain(names).collect::<Vec<_>>())
            .error_text()
            .contains("client-query-buffer-limit")
    );
    expect(&mut client, "PUBSUB CHANNELS -> []");
}

#[test]
fn expiries_evictions_and_misses_are_published() {
    let server = almandine(2).args(["--notify-keyspace-events", "Kxemg", "--maxmemory-policy", "allkeys-lru"]).start();
    let (mut client, mut listener) = (server.client(), server.client());
    listener.run("PSUBSCRIBE __keyspace@4__:*");
    client.run("SELECT 4");
    for (lines, events) in [
        (&["GET k"][..], &["keymiss"][..]),
        (&["SET k v PX 20"], &["expire", "expired"]),
        (&["HSET k a 1 b 2", "HPEXPIRE k 20 FIELDS 1 a"], &["hexpired"]),
        (&["HPEXPIRE k 20 FIELDS 1 b"], &["hexpired", "del"]),
        (&["SET k v", "CONFIG SET maxmemory 1"], &["evicted"]),
    ] {
        batch(&mut client, lines);
        for event in events {
            assert_eq!(
                listener.receive().unwrap().items()[2..],
                ["__keyspace@4__:k", event].map(Value::bulk),
                "{lines:?}"
            );
        }
    }
}
