//! TLS: versions, clients' certificates, reloading, and clients that misbehave.

use std::fs;

use almandine_harness::{Authority, Client, Identity, Server, Signal, Value, wait_until};
use rustls::SupportedProtocolVersion;
use rustls::version::{TLS12, TLS13};

use crate::launch::almandine;

fn start(flags: &[&str]) -> (Server, Authority) {
    let authority = Authority::new("first");
    (authority.secure(almandine(2)).args(flags).start(), authority)
}

/// A client whose PING has been answered.
fn connect(
    server: &Server,
    trusted: &Authority,
    identity: Option<&Identity>,
    version: &'static SupportedProtocolVersion,
) -> Result<Client, String> {
    let mut client = Client::connect_tls(server.second_address(), &trusted.client(identity, version)).unwrap();
    assert_eq!(client.try_call(&["PING"]).map_err(|error| error.to_string())?, Value::simple("PONG"));
    Ok(client)
}

fn member(server: &Server, authority: &Authority) -> Client {
    connect(server, authority, Some(&authority.issue()), &TLS13).unwrap()
}

#[test]
fn requests_and_replies_of_every_size_cross_in_both_versions() {
    let (server, authority) = start(&[]);
    let mut random = fastrand::Rng::with_seed(1);
    for version in [&TLS12, &TLS13] {
        let mut client = connect(&server, &authority, Some(&authority.issue()), version).unwrap();
        let edges = [0, 2000, 16_340, 16_384, 65_536, 3 << 20].into_iter();
        for len in edges.chain((0..60).map(|_| fastrand::Rng::with_seed(random.u64(..)).usize(..1 << random.u8(..18))))
        {
            let value: Vec<u8> = (0..len).map(|at| (at % 251) as u8).collect();
            assert!(client.call(&[&b"ECHO"[..], &value]) == Value::bulk(&value), "{len}");
        }
        client.run("DEL n");
        let counts: Vec<i64> = client.pipeline(vec![["INCR", "n"]; 30_000]).iter().map(Value::integer).collect();
        assert!(counts.into_iter().eq(1..=30_000));
        client.send(&["QUIT"]).unwrap();
        // rustls would call an end without TLS's goodbye an error.
        assert_eq!(client.receive_until_closed().unwrap(), b"+OK\r\n");
    }
}

#[test]
fn a_client_that_waits_gets_its_message_and_one_that_leaves_takes_none() {
    let (server, authority) = start(&[]);
    let (mut gone, mut waiting, mut plain) =
        (member(&server, &authority), member(&server, &authority), server.client());
    gone.send(&["BLPOP", "q", "0"]).unwrap();
    plain.wait_for_info("blocked_clients", "1");
    waiting.send(&["BLPOP", "q", "0"]).unwrap();
    plain.wait_for_info("blocked_clients", "2");
    drop(gone);
    plain.wait_for_info("connected_clients", "2");
    plain.run("RPUSH q x");
    assert_eq!(waiting.receive().unwrap().items()[1], Value::bulk("x"));
}

#[test]
fn tls_auth_clients_says_who_needs_a_certificate() {
    let ((server, authority), stranger) = (start(&[]), Authority::new("other").issue());
    let own = authority.issue();
    for (setting, admitted) in [("", [true, false, false]), ("optional", [true, true, false]), ("no", [true; 3])] {
        if !setting.is_empty() {
            assert_eq!(server.client().call(&["CONFIG", "SET", "tls-auth-clients", setting]), Value::ok());
        }
        for version in [&TLS12, &TLS13] {
            let tried = [Some(&own), None, Some(&stranger)]
                .map(|identity| connect(&server, &authority, identity, version).is_ok());
            assert_eq!(tried, admitted, "{setting} {version:?}");
        }
    }
}

#[test]
fn tls_protocols_limits_the_versions() {
    let (server, authority) = start(&["--tls-auth-clients", "no", "--tls-protocols", "tlsv1.3"]);
    assert!(connect(&server, &authority, None, &TLS12).err().unwrap().contains("ProtocolVersion"));
    assert!(connect(&server, &authority, None, &TLS13).is_ok());
    assert_eq!(server.client().run("CONFIG SET tls-protocols TLSv1.2"), Value::ok());
    assert_eq!([&TLS12, &TLS13].map(|version| connect(&server, &authority, None, version).is_ok()), [true, false]);
}

#[test]
fn certificates_reload_without_dropping_a_client_and_a_bad_pair_is_refused() {
    let (mut server, first) = start(&["--tls-auth-clients", "no", "--enable-protected-configs", "local"]);
    let (mut old, second, dir) = (member(&server, &first), Authority::new("second"), server.dir().to_owned());
    let is_trusted = |server: &Server, authority| connect(server, authority, None, &TLS13).is_ok();
    let renewed = second.issue();

    fs::write(dir.join("server.crt"), renewed.certificate).unwrap();
    assert!(old.run("CONFIG SET tls-cert-file server.crt").error_text().contains("does not belong to"));
    assert!(old.run("CONFIG SET tls-key-file absent").error_text().contains("No such file"));
    server.signal(Signal::HUP);
    server.wait_for_output("the old certificates stay in use");
    assert!(is_trusted(&server, &first) && !is_trusted(&server, &second));

    fs::write(dir.join("server.key"), renewed.key).unwrap();
    assert_eq!(old.run("CONFIG SET tls-cert-file server.crt"), Value::ok());
    assert!(is_trusted(&server, &second) && !is_trusted(&server, &first));

    let renewed = first.issue();
    fs::write(dir.join("server.crt"), renewed.certificate).unwrap();
    fs::write(dir.join("server.key"), renewed.key).unwrap();
    server.signal(Signal::HUP);
    server.wait_for_output("the certificates reloaded");
    assert!(is_trusted(&server, &first));
    assert_eq!(old.run("PING"), Value::simple("PONG"));
}

#[test]
fn files_that_cannot_serve_stop_the_start() {
    let authority = Authority::new("first");
    for (flags, cause) in [
        (["--tls-cert-file", ""], "tls-port needs tls-cert-file"),
        (["--tls-ca-cert-file", ""], "need tls-ca-cert-file"),
        (["--tls-key-file", "server.crt"], "server.crt has no private key"),
        (["--tls-cert-file", "."], "not a regular file"),
    ] {
        let error = authority.secure(almandine(1)).args(flags).try_start().unwrap_err();
        assert!(error.output.contains(cause), "{error}");
    }
}

#[test]
fn a_handshake_counts_as_a_client_until_it_times_out_or_fails() {
    let (mut server, authority) = start(&["--maxclients", "2", "--tls-handshake-timeout", "3600"]);
    let (mut plain, open) = (server.client(), || Client::connect(server.second_address()).unwrap());
    plain.wait_for_info("connected_clients", "1");
    let mut stalled = open();
    plain.wait_for_info("connected_clients", "2");
    assert!(connect(&server, &authority, Some(&authority.issue()), &TLS13).is_err());
    assert!(plain.figure("rejected_connections") > 0);
    assert_eq!(plain.run(&format!("CLIENT KILL {}", stalled.local_address().unwrap())), Value::ok());
    assert_eq!(stalled.receive_until_closed().unwrap(), b"");

    plain.run("CONFIG SET maxclients 100");
    let (mut confused, _stalled_at_the_stop) = (open(), open());
    confused.send(&["SET", "k", "v"]).unwrap();
    confused.receive_until_closed().unwrap();
    assert_eq!(plain.run("DBSIZE").integer(), 0);

    plain.run("CONFIG SET tls-handshake-timeout 1");
    let mut slow = open();
    slow.send_raw(b"\x16\x03\x01\x01").unwrap();
    assert_eq!(slow.receive_until_closed().unwrap(), b"");
    server.signal(Signal::TERM);
    assert!(server.wait().success());
}

#[test]
fn an_idle_connection_is_small() {
    const CLIENTS: u64 = 150;
    let (server, authority) = start(&["--tls-auth-clients", "no"]);
    let open = |count| (0..count).map(|_| connect(&server, &authority, None, &TLS13).unwrap()).collect::<Vec<_>>();
    let (_first, before) = (open(20), server.resident_bytes());
    let _idle = open(CLIENTS);
    // An unoptimised session takes about 22 KB, and the room for one record would add 16.
    wait_until("each takes under 28 KB", || server.resident_bytes() < before + CLIENTS * (28 << 10));
}
