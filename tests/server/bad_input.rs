//! Malformed, oversized and awkward requests harm nobody else.

use almandine_harness::{Client, Value};

use crate::launch::almandine;

#[test]
fn a_malformed_frame_closes_its_own_connection_only() {
    let server = almandine(2).start();
    let mut bystanders = [server.client(), server.client(), server.client()];
    for (frame, cause) in [
        ("*x\r\n", "invalid multibulk length"),
        ("*2147483648\r\n", "invalid multibulk length"),
        ("*1\r\n$-1\r\n", "invalid bulk length"),
        ("*1\r\n$536870913\r\n", "invalid bulk length"),
        ("*1\r\n:1\r\n", "expected '$', got ':'"),
        ("*1\r\n$4\r\nPINGxx", "invalid CRLF in request"),
        ("ECHO \"open\r\n", "unbalanced quotes in request"),
    ] {
        let mut client = server.client();
        client.send_raw(format!("SET before 1\r\n{frame}SET after 1\r\n").as_bytes()).unwrap();
        let replies = String::from_utf8(client.receive_until_closed().unwrap()).unwrap();
        assert_eq!(replies, format!("+OK\r\n-ERR Protocol error: {cause}\r\n"));
        for bystander in &mut bystanders {
            assert_eq!(bystander.run("MGET before after").items(), [Value::bulk("1"), Value::NullBulk]);
        }
    }
}

#[test]
fn a_command_cut_off_by_a_disconnect_is_not_run() {
    let server = almandine(2).start();
    let mut client = server.client();
    client.send_raw(b"*5\r\n$4\r\nMSET\r\n$1\r\na\r\n$1\r\n1\r\n$1\r\nb\r\n$5\r\nab").unwrap();
    client.finish_sending().unwrap();
    assert_eq!(client.receive_until_closed().unwrap(), b"");
    assert_eq!(server.client().run("DBSIZE").integer(), 0);
}

fn announcing_costs_little_memory(announcement: &str) {
    let server = almandine(2).start();
    let (resident, reserved) = (server.resident_bytes(), server.virtual_bytes());
    let mut clients: Vec<Client> = (0..200).map(|_| server.client()).collect();
    for client in &mut clients {
        // One packet holds both, so the PONG shows that the announcement has been received.
        client.send_raw(format!("PING\r\n{announcement}").as_bytes()).unwrap();
        assert_eq!(client.receive().unwrap(), Value::simple("PONG"));
    }
    assert_eq!(server.client().info("connected_clients"), "201");

    let resident = server.resident_bytes().saturating_sub(resident) >> 20;
    let reserved = server.virtual_bytes().saturating_sub(reserved) >> 20;
    assert!(resident < 64, "resident memory grew by {resident} MB");
    // An allocator reserves address space a gigabyte at a time. Believing these clients would take a hundred.
    assert!(reserved < 4096, "virtual memory grew by {reserved} MB");
}

#[test]
fn announcing_512_mb_values_costs_little_memory() {
    announcing_costs_little_memory("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$536870912\r\nthe first bytes");
}

#[test]
fn announcing_two_billion_arguments_costs_little_memory() {
    announcing_costs_little_memory("*2000000000\r\n$4\r\nMGET\r\n$1\r\nk\r\n");
}

#[test]
fn a_glob_with_many_stars_takes_no_exponential_time() {
    let server = almandine(2).start();
    let mut client = server.client();
    let (miss, hit) = ("a".repeat(2000), "a".repeat(2000) + "b");
    assert_eq!(client.call(&["MSET", &miss, "1", &hit, "1"]), Value::ok());
    for pattern in ["a*a*a*a*a*a*a*b".to_owned(), "a*".repeat(100) + "b", "*[a]?".repeat(100) + "*b"] {
        assert_eq!(client.call(&["KEYS", &pattern]).items(), [Value::bulk(&hit)]);
    }
}

#[test]
fn a_very_long_glob_does_not_overflow_the_stack() {
    let server = almandine(2).start();
    let mut client = server.client();
    assert_eq!(client.call(&["SET", &"a".repeat(200_000), "1"]), Value::ok());
    assert_eq!(client.call(&["KEYS", &("*a".repeat(200_000) + "b")]).items(), []);
}

#[test]
fn client_text_quoted_in_an_error_cannot_break_the_framing() {
    const TEXT: &str = "x\r\n+FORGED\r\n";
    let server = almandine(2).start();
    let mut client = server.client();
    for command in [
        &[TEXT][..],
        &["nothing", TEXT],
        &["OBJECT", TEXT],
        &["CLIENT", TEXT],
        &["CLIENT", "SETINFO", TEXT, "1"],
        &["CLIENT", "LIST", "TYPE", TEXT],
        &["COMMAND", TEXT],
        &["CONFIG", TEXT],
        &["CONFIG", "SET", TEXT, "1"],
        &["EXPIRE", "k", "1", TEXT],
        &["HELLO", "2", TEXT],
        &["SCAN", "0", "TYPE", TEXT],
    ] {
        let replies = client.pipeline([command, &["ECHO", "next"]]);
        assert!(replies[0].error_text().contains("x  +FORGED"), "{command:?}: {:?}", replies[0]);
        assert_eq!(replies[1], Value::bulk("next"), "{command:?}");
    }
}
