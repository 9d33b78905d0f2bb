//! Starting, logging and stopping.

use std::thread;

use almandine_harness::{Server, Signal, Value, wait_until};

use crate::launch::almandine;

/// Stops a server that has an idle client, one in mid-request, one that does not read, and a busy one.
fn stops_cleanly(stop: impl FnOnce(&mut Server)) {
    let mut server = almandine(2).start();
    let [mut idle, mut halfway, mut deaf, mut busy] = [(); 4].map(|()| server.client());
    assert_eq!(idle.call(&["SET", "k", &"x".repeat(100_000)]), Value::ok());
    halfway.send_raw(b"*2\r\n$3\r\nGET\r\n").unwrap();
    deaf.send_raw("GET k\r\n".repeat(300).as_bytes()).unwrap();
    deaf.receive().unwrap();
    let busy = thread::spawn(move || while busy.try_call(&["INCR", "n"]).is_ok() {});

    stop(&mut server);
    assert_eq!(server.wait().code(), Some(0));
    assert!(!server.output().contains("panicked"));
    assert_eq!(idle.receive_until_closed().unwrap(), b"");
    busy.join().unwrap();
}

#[test]
fn sigterm_stops_the_server_cleanly() {
    stops_cleanly(|server| server.signal(Signal::TERM));
}

#[test]
fn sigint_stops_the_server_cleanly() {
    stops_cleanly(|server| server.signal(Signal::INT));
}

#[test]
fn shutdown_stops_the_server_cleanly_and_sends_no_reply() {
    for command in [&["SHUTDOWN"][..], &["shutdown", "nosave", "now"]] {
        stops_cleanly(|server| {
            let mut client = server.client();
            client.send(command).unwrap();
            assert_eq!(client.receive_until_closed().unwrap(), b"");
        });
    }
}

#[test]
fn a_mistaken_shutdown_stops_nothing() {
    let server = almandine(2).start();
    let mut client = server.client();
    assert_eq!(client.run("SHUTDOWN soon"), Value::error("ERR syntax error"));
    assert_eq!(client.run("SHUTDOWN SAVE NOSAVE"), Value::error("ERR syntax error"));
    assert_eq!(client.run("SHUTDOWN ABORT NOW"), Value::error("ERR syntax error"));
    assert_eq!(client.run("SHUTDOWN ABORT"), Value::error("ERR No shutdown in progress."));
    assert_eq!(server.client().run("PING"), Value::simple("PONG"));
}

#[test]
fn the_log_goes_to_standard_error_and_names_the_port() {
    let server = almandine(2).start();
    wait_until("the log names the port", || server.stderr().contains(&server.port().to_string()));
    assert_eq!(server.stdout(), "");
}

#[test]
fn a_higher_log_level_leaves_out_the_routine() {
    let lines = |level| {
        let mut server = almandine(2).args(["--loglevel", level]).start();
        server.signal(Signal::TERM);
        server.wait();
        server.stderr().lines().count()
    };
    assert!(lines("warning") < lines("notice"));
}
