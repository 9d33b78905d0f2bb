//! Commands about the connection, and about other clients.

use std::collections::{BTreeSet, HashMap};
use std::time::{SystemTime, UNIX_EPOCH};

use almandine_harness::{Client, Value, wait_until};

use crate::launch::almandine;

/// The lines of CLIENT LIST or CLIENT INFO.
fn entries(reply: &Value) -> Vec<HashMap<String, String>> {
    let field = |field: &str| field.split_once('=').map(|(name, value)| (name.to_owned(), value.to_owned())).unwrap();
    reply.text().lines().map(|line| line.split(' ').map(field).collect()).collect()
}

fn id(client: &mut Client) -> i64 {
    client.run("CLIENT ID").integer()
}

#[test]
fn quit_answers_then_closes_and_runs_nothing_more() {
    let server = almandine(2).start();
    let mut client = server.client();
    client.send_raw(b"SET before 1\r\nQUIT\r\nSET after 1\r\n").unwrap();
    assert_eq!(client.receive_until_closed().unwrap(), b"+OK\r\n+OK\r\n");
    assert_eq!(server.client().run("KEYS *").items(), [Value::bulk("before")]);
}

#[test]
fn reset_restores_the_protocol_the_database_the_name_and_replies() {
    let server = almandine(2).start();
    let mut client = server.client();
    assert_eq!(client.run("HELLO 3 SETNAME worker").field("proto"), Some(&Value::Integer(3)));
    assert_eq!(client.run("SELECT 5"), Value::ok());
    assert_eq!(client.run("SET k v"), Value::ok());
    client.send(&["CLIENT", "REPLY", "OFF"]).unwrap();
    assert_eq!(client.run("RESET"), Value::simple("RESET"));
    assert_eq!(client.run("GET k"), Value::NullBulk);
    assert_eq!(client.run("CLIENT GETNAME"), Value::NullBulk);
}

#[test]
fn time_is_the_time_of_day() {
    let server = almandine(2).start();
    let now = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
    let (before, time, after) = (now(), server.client().run("TIME"), now());
    let [seconds, micros] = [0, 1].map(|part| time.items()[part].text().parse::<u64>().unwrap());
    assert!((before - 1..=after).contains(&seconds) && micros < 1_000_000, "{time:?}");
}

#[test]
fn client_ids_rise_and_are_never_reused() {
    let server = almandine(2).start();
    let ids: Vec<i64> = (0..10).map(|_| id(&mut server.client())).collect();
    assert!(ids.is_sorted_by(|earlier, later| earlier < later), "{ids:?}");
    let mut client = server.client();
    assert_eq!(client.run("HELLO").field("id").unwrap().integer(), id(&mut client));
}

#[test]
fn client_info_and_client_list_describe_a_connection() {
    let server = almandine(2).start();
    let (mut client, mut observer) = (server.client(), server.client());
    for line in ["HELLO 3 SETNAME worker", "SELECT 7", "CLIENT SETINFO LIB-NAME lib", "CLIENT SETINFO LIB-VER 1.2"] {
        assert!(!client.run(line).is_error(), "{line}");
    }
    let id = id(&mut client).to_string();
    let own = client.run("CLIENT INFO");
    assert!(matches!(own, Value::Verbatim(..)), "{own:?}");
    let listed = observer.call(&["CLIENT", "LIST", "ID", &id]);

    for reply in [own, listed] {
        let [entry] = &entries(&reply)[..] else { panic!("not one entry: {reply:?}") };
        for (name, value) in [
            ("id", id.as_str()),
            ("addr", &client.local_address().unwrap().to_string()),
            ("laddr", &server.address().to_string()),
            ("name", "worker"),
            ("db", "7"),
            ("resp", "3"),
            ("lib-name", "lib"),
            ("lib-ver", "1.2"),
            ("cmd", "client|info"),
        ] {
            assert_eq!(entry.get(name).map(String::as_str), Some(value), "{name} in {reply:?}");
        }
    }
}

#[test]
fn client_list_shows_the_clients_of_all_workers_until_they_leave() {
    let server = almandine(4).start();
    let mut clients: Vec<Client> = (0..9).map(|_| server.client()).collect();
    for count in [9, 3] {
        clients.truncate(count);
        let ids: BTreeSet<String> = clients.iter_mut().map(|client| id(client).to_string()).collect();
        wait_until("the list holds exactly the open connections", || {
            let list = entries(&clients[0].run("CLIENT LIST"));
            list.len() == count && list.iter().map(|entry| entry["id"].clone()).collect::<BTreeSet<_>>() == ids
        });
    }
}

#[test]
fn client_kill_closes_the_client_that_it_names() {
    let server = almandine(2).start();
    let (mut killer, mut bystander) = (server.client(), server.client());
    let mut victims = [(); 3].map(|()| server.client());
    let ids = victims.each_mut().map(id);
    let addresses = victims.each_ref().map(|victim| victim.local_address().unwrap());

    assert_eq!(killer.run(&format!("CLIENT KILL ID {}", ids[0])).integer(), 1);
    assert_eq!(killer.run(&format!("CLIENT KILL ADDR {}", addresses[1])).integer(), 1);
    assert_eq!(killer.run(&format!("CLIENT KILL {}", addresses[2])), Value::ok());
    for victim in &mut victims {
        assert_eq!(victim.receive_until_closed().unwrap(), b"");
    }
    assert_eq!(killer.run("CLIENT KILL ID 999999").integer(), 0);
    assert_eq!(killer.run("CLIENT KILL nowhere"), Value::error("ERR No such client"));
    assert_eq!(bystander.run("PING"), Value::simple("PONG"));
}

#[test]
fn client_kill_spares_its_caller_unless_told_not_to() {
    let server = almandine(2).start();
    let (mut killer, mut other) = (server.client(), server.client());
    assert_eq!(other.run("PING"), Value::simple("PONG"));
    wait_until("two clients are connected", || killer.info("connected_clients") == "2");
    assert_eq!(killer.run("CLIENT KILL TYPE normal").integer(), 1);
    assert_eq!(other.receive_until_closed().unwrap(), b"");

    let own = id(&mut killer);
    assert_eq!(killer.run(&format!("CLIENT KILL ID {own} SKIPME no")).integer(), 1);
    assert_eq!(killer.receive_until_closed().unwrap(), b"");
}

#[test]
fn client_kill_reaches_a_client_that_does_not_read() {
    let server = almandine(2).start();
    let (mut killer, mut victim) = (server.client(), server.client());
    let victim_id = id(&mut victim);
    assert_eq!(victim.call(&["SET", "k", &"x".repeat(100_000)]), Value::ok());
    victim.send_raw("GET k\r\n".repeat(300).as_bytes()).unwrap();
    victim.receive().unwrap();
    assert_eq!(killer.run(&format!("CLIENT KILL ID {victim_id}")).integer(), 1);
    wait_until("the client is gone", || killer.info("connected_clients") == "1");
}

#[test]
fn client_reply_silences_replies_but_not_commands() {
    let server = almandine(2).start();
    let mut client = server.client();
    let requests =
        "CLIENT REPLY SKIP\nINCR n\nINCR n\nCLIENT REPLY OFF\nINCR n\nnothing\nCLIENT REPLY ON\nINCR n\nQUIT\n";
    client.send_raw(requests.as_bytes()).unwrap();
    assert_eq!(String::from_utf8(client.receive_until_closed().unwrap()).unwrap(), ":2\r\n+OK\r\n:4\r\n+OK\r\n");
}

#[test]
fn client_list_keeps_the_clients_that_pass_every_filter() {
    let server = almandine(2).start();
    let (mut caller, mut other) = (server.client(), server.client());
    for line in ["CLIENT SETNAME other", "SELECT 3", "CLIENT SETINFO LIB-NAME lib", "CLIENT SETINFO LIB-VER 2"] {
        assert_eq!(other.run(line), Value::ok());
    }
    let [me, it] = [id(&mut caller), id(&mut other)];
    let mut listed = |filters: &str| -> Vec<i64> {
        let reply = caller.run(&format!("CLIENT LIST {filters}"));
        entries(&reply).iter().map(|entry| entry["id"].parse().unwrap()).collect()
    };
    wait_until("only two clients are listed", || listed("TYPE normal").len() == 2);
    for (filters, ids) in [
        ("NAME other", &[it][..]),
        ("NOT-NAME other", &[me]),
        ("NAME nobody NAME other", &[it]),
        ("DB 3 LIB-NAME lib LIB-VER 2", &[it]),
        ("DB 3 NOT-LIB-VER 2", &[]),
        ("not-db 3", &[me]),
        ("SKIPME yes", &[it]),
        ("IP 127.0.0.1 USER default FLAGS N NOT-CAPA r", &[me, it]),
        ("IP 127.0.0", &[]),
        ("TYPE pubsub", &[]),
        ("MAXAGE 100000", &[]),
        (&format!("ID {me} 999 ID {it}"), &[me, it]),
        (&format!("ID {me} {it} NOT-ID {me}"), &[it]),
        (&format!("LADDR {}", server.address()), &[me, it]),
    ] {
        assert_eq!(listed(filters), ids, "{filters}");
    }
    wait_until("the other client is idle", || listed("IDLE 1 MAXAGE 1") == [it]);
}

#[test]
fn client_kill_with_a_bad_filter_closes_nobody() {
    let server = almandine(2).start();
    let (mut killer, mut other) = (server.client(), server.client());
    assert_eq!(other.run("PING"), Value::simple("PONG"));
    for (filter, error) in [
        ("ID 0", "ERR client-id should be greater than 0"),
        ("ID x", "ERR syntax error"),
        ("NOT-IDLE 1", "ERR syntax error"),
        ("MAXAGE 0", "ERR maxage should be greater than 0"),
        ("NOT-DB 16", "ERR NOT-DB number should be between 0 and 15"),
        ("FLAGS Nq", "ERR Unknown flags found in the provided filter: Nq"),
        ("USER nobody", "ERR No such user 'nobody'"),
    ] {
        assert_eq!(killer.run(&format!("CLIENT KILL TYPE normal {filter}")), Value::error(error));
    }
    assert_eq!(other.run("PING"), Value::simple("PONG"));
}

#[test]
fn auth_lets_in_the_default_user_and_no_other() {
    let server = almandine(2).start();
    let mut client = server.client();
    assert_eq!(client.run("AUTH default anything"), Value::ok());
    assert!(client.run("AUTH nobody anything").error_text().starts_with("WRONGPASS "));
    assert!(client.run("AUTH anything").error_text().contains("without any password configured"));
}

#[test]
fn an_http_request_is_closed_before_its_body_runs() {
    for head in ["POST / HTTP/1.1\r\n", "Host: localhost\r\n"] {
        let server = almandine(2).start();
        let mut client = server.client();
        client.send_raw(format!("{head}\r\nSET k v\r\n").as_bytes()).unwrap();
        assert_eq!(client.receive_until_closed().unwrap(), b"");
        assert_eq!(server.client().run("GET k"), Value::NullBulk);
        wait_until("the log names the cause", || server.stderr().contains("HTTP"));
    }
}

#[test]
fn a_name_cannot_forge_a_field_or_a_line() {
    let server = almandine(2).start();
    let mut client = server.client();
    for command in ["CLIENT SETNAME", "HELLO 3 SETNAME", "CLIENT SETINFO LIB-NAME", "CLIENT SETINFO LIB-VER"] {
        let mut give = |text| client.call(&command.split(' ').chain([text]).collect::<Vec<_>>());
        // What follows a NUL is neither checked nor shown.
        assert!(!give("a\0 db=9\nid=9").is_error(), "{command}");
        for text in ["b db=9", "b\nid=9"] {
            assert!(give(text).error_text().contains("cannot contain spaces"), "{command} {text:?}");
        }
    }
    let [entry] = &entries(&client.run("CLIENT INFO"))[..] else { panic!("not one entry") };
    assert_eq!(["name", "lib-name", "lib-ver", "db"].map(|field| entry[field].as_str()), ["a", "a", "a", "0"]);
}

#[test]
fn client_kill_counts_a_client_however_fast_it_leaves() {
    let server = almandine(4).start();
    let mut killer = server.client();
    for _ in 0..1000 {
        let mut victim = server.client();
        assert_eq!(killer.run(&format!("CLIENT KILL ID {}", id(&mut victim))).integer(), 1);
    }
}
