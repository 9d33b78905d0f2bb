//! However requests are cut up or piled up, every one is answered, in order.

use std::thread;

use almandine_harness::{Value, encode, wait_until};

use crate::launch::almandine;

#[test]
fn a_client_that_writes_a_million_commands_before_it_reads_gets_every_reply() {
    const PAIRS: i64 = 500_000;
    let server = almandine(2).start();
    let mut client = server.client();
    // The padding makes both directions far longer than the kernel's buffers.
    let padding = "x".repeat(100);
    let mut pair = Vec::new();
    encode(&mut pair, &["INCR", "n"]);
    encode(&mut pair, &["ECHO", &padding]);
    client.send_raw(&pair.repeat(PAIRS as usize)).unwrap();
    for count in 1..=PAIRS {
        assert_eq!(client.receive().unwrap(), Value::Integer(count));
        assert_eq!(client.receive().unwrap().bytes(), padding.as_bytes());
    }
}

const REQUEST: &[u8] = b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$12\r\n*1\r\n$2\r\nab\r\n\r\n*2\r\n$3\r\nGET\r\n$1\r\nk\r\n\
    *0\r\nECHO \"a b\"\r\n\r\n*2\r\n$4\r\necho\r\n$0\r\n\r\nDEL k\n";
const REPLIES: &[u8] = b"+OK\r\n$12\r\n*1\r\n$2\r\nab\r\n\r\n$3\r\na b\r\n$0\r\n\r\n:1\r\n";

fn gives_the_same_replies<'a>(cuttings: impl Iterator<Item = Vec<&'a [u8]>>) {
    // With one worker, a round trip on a second connection lets the server read each piece before the next is sent.
    let server = almandine(1).start();
    let (mut client, mut pacer) = (server.client(), server.client());
    for pieces in cuttings {
        for piece in &pieces {
            client.send_raw(piece).unwrap();
            assert_eq!(pacer.run("PING"), Value::simple("PONG"));
        }
        assert_eq!(client.receive_raw(REPLIES.len()).unwrap(), REPLIES, "first cut after {} bytes", pieces[0].len());
    }
    assert_eq!(client.run("ECHO last"), Value::bulk("last"));
}

#[test]
fn a_request_split_at_any_byte_gives_the_same_result() {
    gives_the_same_replies((1..=REQUEST.len()).map(|cut| vec![&REQUEST[..cut], &REQUEST[cut..]]));
}

#[test]
fn a_request_that_trickles_in_gives_the_same_result() {
    gives_the_same_replies((1..8).map(|size| REQUEST.chunks(size).collect()));
}

#[test]
fn a_half_closed_client_gets_all_its_replies() {
    let server = almandine(2).start();
    let value = "x".repeat(100_000);
    assert_eq!(server.client().call(&["SET", "k", &value]), Value::ok());
    // The larger count is far more than the kernel buffers, so replies are still queued when the end arrives.
    for count in [1, 300] {
        let mut client = server.client();
        client.send_raw("GET k\r\n".repeat(count).as_bytes()).unwrap();
        client.finish_sending().unwrap();
        let replies = client.receive_until_closed().unwrap();
        let expected = format!("$100000\r\n{value}\r\n").repeat(count);
        assert!(replies == expected.as_bytes(), "got {} bytes of {}", replies.len(), expected.len());
    }
}

#[test]
fn a_client_that_leaves_with_replies_unread_is_cleaned_up() {
    let server = almandine(2).start();
    let (mut observer, mut client) = (server.client(), server.client());
    assert_eq!(client.call(&["SET", "k", &"x".repeat(100_000)]), Value::ok());
    client.send_raw("GET k\r\n".repeat(300).as_bytes()).unwrap();
    client.receive().unwrap();
    drop(client);
    wait_until("the session is gone", || observer.info("connected_clients") == "1");
}

#[test]
fn an_endless_pipeline_does_not_starve_another_client() {
    let server = almandine(1).start();
    let mut sender = server.client();
    assert_eq!(sender.call(&["MSET", "a", &"ab".repeat(20), "b", &"ba".repeat(20)]), Value::ok());
    let mut receiver = sender.try_clone().unwrap();
    // LCS costs the server more than the sender, so the server never finds the socket empty.
    let flood = "LCS a b LEN\r\nINCR flooded\r\n".repeat(1000);
    let sender = thread::spawn(move || while sender.send_raw(flood.as_bytes()).is_ok() {});
    let receiver = thread::spawn(move || while receiver.receive().is_ok() {});

    let mut other = server.client();
    let mut progress = Value::NullBulk;
    for _ in 0..10 {
        wait_until("both clients are served", || {
            let now = other.run("GET flooded");
            std::mem::replace(&mut progress, now) != progress
        });
    }
    assert!(!sender.is_finished(), "the pipeline was cut off");

    drop(server);
    sender.join().unwrap();
    receiver.join().unwrap();
}

#[test]
fn many_endless_pipelines_do_not_keep_a_new_client_out() {
    let server = almandine(1).start();
    let flood = |_| {
        let mut client = server.client();
        let requests = ["CLIENT REPLY OFF\r\n", &"INFO\r\n".repeat(1000)].concat();
        thread::spawn(move || while client.send_raw(requests.as_bytes()).is_ok() {})
    };
    let floods: Vec<_> = (0..16).map(flood).collect();
    for _ in 0..10 {
        assert_eq!(server.client().run("PING"), Value::simple("PONG"));
    }
    drop(server);
    floods.into_iter().for_each(|flood| flood.join().unwrap());
}

#[test]
fn replies_before_a_close_survive_requests_that_come_after_it() {
    let server = almandine(2).start();
    let value = "v".repeat(1000);
    server.client().call(&["SET", "key", &value]);
    for (end, last_reply) in [("QUIT\r\n", "+OK\r\n"), ("*x\r\n", "invalid multibulk length\r\n")] {
        let (mut client, mut observer) = (server.client(), server.client());
        let listed = format!("CLIENT LIST ID {}", client.run("CLIENT ID").integer());
        client.send_raw([&"GET key\r\n".repeat(1000), end].concat().as_bytes()).unwrap();
        wait_until("the session has sent its last reply", || observer.run(&listed).bytes().is_empty());
        client.send_raw(b"PING\r\n").unwrap();
        let replies = client.receive_until_closed().unwrap();
        assert!(replies.len() > 1_000_000 && replies.ends_with(last_reply.as_bytes()), "{} bytes", replies.len());
    }
}

#[test]
fn an_idle_connection_gives_its_buffers_back() {
    let server = almandine(1).start();
    let (mut client, mut observer) = (server.client(), server.client());
    let listed = format!("CLIENT LIST ID {}", client.run("CLIENT ID").integer());
    assert_eq!(client.call(&["SET", "key", &"v".repeat(900_000)]), Value::ok());
    wait_until("the input buffer is small", || {
        let line = observer.run(&listed).text();
        line.split(' ').find_map(|field| field.strip_prefix("qbuf-free=")).unwrap().parse::<usize>().unwrap() < 100_000
    });
}
