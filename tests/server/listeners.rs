//! Where the server listens.

use std::fs;
use std::net::{Ipv4Addr, Ipv6Addr, TcpListener};
use std::os::unix::fs::PermissionsExt;

use almandine_harness::{Client, Server, Signal, Value, wait_until};

use crate::launch::almandine;

#[test]
fn it_serves_the_ipv4_address_that_it_is_given() {
    let server = almandine(2).args(["--bind", "127.0.0.2"]).host(Ipv4Addr::new(127, 0, 0, 2)).start();
    let info = server.client().run("CLIENT INFO").text();
    assert!(info.contains(&format!(" laddr=127.0.0.2:{} ", server.port())), "{info}");
}

#[test]
fn it_serves_ipv6() {
    let server = almandine(2).args(["--bind", "::1"]).host(Ipv6Addr::LOCALHOST).start();
    let info = server.client().run("CLIENT INFO").text();
    assert!(info.contains(&format!(" laddr=[::1]:{} ", server.port())), "{info}");
}

fn unix_client(server: &Server) -> Client {
    let mut client = None;
    wait_until("the Unix socket accepts", || {
        client = Client::connect_unix(server.dir().join("test.sock")).ok();
        client.is_some()
    });
    client.unwrap()
}

#[test]
fn a_unix_socket_serves_the_same_data_and_is_removed_at_exit() {
    let mut server = almandine(2).args(["--unixsocket", "test.sock", "--unixsocketperm", "640"]).start();
    let path = server.dir().join("test.sock");
    assert_eq!(unix_client(&server).run("SET k v"), Value::ok());
    assert_eq!(server.client().run("GET k"), Value::bulk("v"));
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o640);

    server.signal(Signal::TERM);
    assert_eq!(server.wait().code(), Some(0));
    assert!(!path.exists());
}

#[test]
fn a_socket_file_left_by_a_crash_is_replaced() {
    let mut crashed = almandine(2).args(["--unixsocket", "test.sock"]).start();
    unix_client(&crashed);
    crashed.signal(Signal::KILL);
    crashed.wait();

    let path = crashed.dir().join("test.sock");
    let _successor = almandine(2).args(["--unixsocket", path.to_str().unwrap()]).start();
    assert_eq!(unix_client(&crashed).run("PING"), Value::simple("PONG"));
}

fn refuses_to_start_on(port: u16) {
    let error = almandine(2).port(port).try_start().unwrap_err();
    assert!(error.status.and_then(|status| status.code()).is_some_and(|code| code != 0), "{error}");
    assert!(error.output.contains(&format!("127.0.0.1:{port}")) && error.output.contains("in use"), "{error}");
    assert!(!error.output.contains("panicked"), "{error}");
}

#[test]
fn a_taken_port_is_a_clear_error() {
    let holder = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    refuses_to_start_on(holder.local_addr().unwrap().port());
}

#[test]
fn two_servers_never_share_a_port() {
    let first = almandine(2).start();
    refuses_to_start_on(first.port());
}
