//! Passwords, users, and what is closed by default.

use std::fs;
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use almandine::Almandine;
use almandine_harness::{Client, Server, Value, wait_until};
use futures::io::AllowStdIo;

use crate::embedding::open;
use crate::extensions::module::shop;
use crate::launch::almandine;
use crate::scenes::{answer, batch, eval, expect};

fn user(server: &Server, admin: &mut Client, rules: &str) -> Client {
    assert_eq!(admin.run(&format!("ACL SETUSER u reset on >pw {rules}")), Value::ok());
    let mut client = server.client();
    assert_eq!(client.run("AUTH u pw"), Value::ok());
    client
}

#[test]
fn a_password_is_needed_from_the_next_connection_on() {
    let server = almandine(2).start();
    let mut old = server.client();
    old.run("CONFIG SET requirepass secret");
    expect(
        &mut server.client(),
        r#"
        NONSENSE -> error "NOAUTH Authentication required."
        GET -> error "NOAUTH Authentication required."
        AUTH wrong -> error "WRONGPASS invalid username-password pair or user is disabled."
        AUTH secret -> simple "OK"
        AUTH wrong -> error "WRONGPASS invalid username-password pair or user is disabled."
        EXISTS k -> 0
        RESET -> simple "RESET"
        EXISTS k -> error "NOAUTH Authentication required."
    "#,
    );
    let replies = batch(&mut server.client(), ["HELLO 3", "HELLO 3 AUTH default secret", "GET k", "RESET", "GET k"]);
    assert_eq!(replies.iter().map(Value::is_error).collect::<Vec<_>>(), [true, false, false, false, true]);
    assert_eq!((old.figure("acl_access_denied_auth"), old.run("ACL LOG").items()[0].items()[1].integer()), (2, 2));
}

#[test]
fn a_client_gets_little_room_until_it_has_logged_in() {
    let server = almandine(1).args(["--requirepass", "secret"]).start();
    for (request, complaint) in [
        (&b"*11\r\n"[..], "unauthenticated multibulk length"),
        (b"PING\r\n\r\n*0\r\n*11\r\n", "unauthenticated multibulk length"),
        (b"*2\r\n$4\r\nAUTH\r\n$16385\r\n", "unauthenticated bulk length"),
    ] {
        let mut client = server.client();
        client.send_raw(request).unwrap();
        let replies = String::from_utf8(client.receive_until_closed().unwrap()).unwrap();
        assert!(replies.ends_with(&format!("-ERR Protocol error: {complaint}\r\n")), "{replies}");
    }
    let mut deaf = server.client();
    wait_until("one that reads nothing is dropped", || deaf.send_raw(&b"PING\r\n".repeat(10_000)).is_err());
    assert!(server.peak_resident_bytes() < 60 << 20);

    let large = format!("SET k {}", "x".repeat(3 << 20));
    assert_eq!(batch(&mut server.client(), ["AUTH secret", &large, "STRLEN k"])[2], Value::Integer(3 << 20));
    let mut browser = server.client();
    browser.send_raw(b"POST / HTTP/1.1\r\nHost: x\r\n\r\nAUTH secret\r\nDEL k\r\n").unwrap();
    assert_eq!(browser.receive_until_closed().unwrap(), b"");
}

#[test]
fn protected_mode_turns_away_other_machines_while_there_is_no_password() {
    let (almandine, connect) = open(Almandine::builder());
    // The transport only bears the name of an address. It has all its input from the start, so it never blocks.
    let first_word = |address: &str| {
        let (mut near, far) = UnixStream::pair().unwrap();
        std::io::Write::write_all(&mut near, b"PING\r\n").unwrap();
        near.shutdown(std::net::Shutdown::Write).unwrap();
        almandine.attach(address, AllowStdIo::new(far)).unwrap();
        let mut word = [0; 5];
        near.read_exact(&mut word).unwrap();
        String::from_utf8(word.into()).unwrap()
    };
    assert_eq!(
        ["192.0.2.7", "[2001:db8::1]", "127.0.0.1", "[::1]"].map(first_word),
        ["-DENI", "-DENI", "+PONG", "+PONG"]
    );
    let mut admin = connect();
    admin.run("CONFIG SET protected-mode no");
    assert_eq!(first_word("192.0.2.7"), "+PONG");
    admin.run("CONFIG SET protected-mode yes requirepass secret");
    assert_eq!(first_word("192.0.2.7"), "-NOAU");
}

#[test]
fn debug_is_off_unless_it_is_enabled() {
    assert!(almandine(1).start().client().run("DEBUG SLEEP 0").error_text().contains("enable-debug-command"));
    assert_eq!(
        almandine(1).args(["--enable-debug-command", "local"]).start().client().run("DEBUG SLEEP 0"),
        Value::ok()
    );
}

#[test]
fn a_change_reaches_queued_blocked_subscribed_and_idle_clients() {
    let server = almandine(2).start();
    let mut admin = server.client();
    let mut client = user(&server, &mut admin, "+@all ~a* ~b* &news &sport");
    batch(&mut client, ["MULTI", "SET a 1", "SET b 1"]);
    admin.run("ACL SETUSER u resetkeys ~b*");
    let replies = client.run("EXEC");
    assert!(
        replies.items()[0].error_text().starts_with("NOPERM ACLs rules changed") && replies.items()[1] == Value::ok()
    );

    client.send(&["BLPOP", "box", "0"]).unwrap();
    admin.wait_for_info("blocked_clients", "1");
    batch(&mut admin, ["ACL SETUSER u resetkeys", "RPUSH box x"]);
    assert_eq!(answer(&mut client), r#"error "NOPERM No permissions to access a key""#);
    assert_eq!(admin.run("LLEN box"), Value::Integer(1));

    let mut other = server.client();
    batch(&mut other, ["AUTH u pw", "SUBSCRIBE sport"]);
    client.run("SUBSCRIBE news");
    batch(&mut admin, ["ACL SETUSER u resetchannels &sport", "PUBLISH news secret", "PUBLISH sport score"]);
    assert_eq!(client.receive_until_closed().unwrap(), b"");
    assert_eq!(answer(&mut other), r#"["message", "sport", "score"]"#);

    batch(&mut admin, ["MULTI", "ACL DELUSER u", "ACL SETUSER u on >pw +@all &*", "EXEC"]);
    assert_eq!(other.receive_until_closed().unwrap(), b"");
    let mut own = user(&server, &mut admin, "+@all ~*");
    let replies = batch(&mut own, ["MULTI", "ACL SETUSER u -get", "GET b", "EXEC", "GET b", "ACL DELUSER u"]);
    assert!(replies[3].items()[1].is_error() && replies[4].is_error() && replies[5] == Value::Integer(1));
    assert_eq!(own.receive_until_closed().unwrap(), b"");
}

#[test]
fn rights_hold_in_scripts_and_sorts_patterns() {
    let server = almandine(2).start();
    let mut admin = server.client();
    batch(&mut admin, ["RPUSH mine x", "SET x secret"]);
    let mut client = user(&server, &mut admin, "+@all ~mine (+get %R~*)");
    assert!(
        eval(&mut client, "return redis.call('getdel', 'x')").error_text().starts_with("ERR ACL failure in script")
    );
    assert_eq!(admin.run("ACL LOG 1").items()[0].field("context"), Some(&Value::bulk("lua")));
    let both = "return {redis.acl_check_cmd('get', 'x'), redis.acl_check_cmd('del', 'x'), redis.acl_check_cmd('set')}";
    assert_eq!(format!("{:?}", eval(&mut client, both)), "[1, null bulk, null bulk]");
    expect(
        &mut client,
        r#"
        SORT mine BY nosort -> ["x"]
        SORT mine BY * -> error "ERR BY option of SORT denied due to insufficient ACL permissions."
        SORT_RO mine ALPHA GET * -> error "ERR GET option of SORT denied due to insufficient ACL permissions."
        ACL SETUSER u %R~* -> simple "OK"
        SORT_RO mine ALPHA GET * -> ["secret"]
    "#,
    );
}

#[test]
fn rights_hold_in_extensions() {
    let (_almandine, connect) = open(Almandine::builder().module(shop()));
    let (mut admin, mut client) = (connect(), connect());
    batch(&mut admin, ["MSET mine 10 payee theirs theirs 5", "ACL SETUSER u on nopass +@all ~mine %R~payee %R~bag &*"]);
    client.run("AUTH u any");
    expect(
        &mut client,
        r#"
        SUM mine -> 10
        SUM mine theirs -> error "NOPERM No permissions to access a key"
        PAY mine payee 1 -> error "NOPERM No permissions to access a key"
        BAG.COUNT bag a -> 0
        BAG.ADD bag a 1 -> error "NOPERM No permissions to access a key"
        ACL SETUSER u ~theirs -sum -> simple "OK"
        PAY mine payee 1 -> 9
        RUNTXP sum mine -> error "NOPERM User u has no permissions to run the 'sum' command"
    "#,
    );
}

#[test]
fn the_file_is_read_as_people_save_it_and_written_back_whole() {
    let text = "\u{feff}# The team\r\n\r\n  USER\tann on >pw ~a:* +@read (~b:* +set)  \r\nuser bob off";
    let server =
        almandine(1).file("users.acl", text).args(["--aclfile", "users.acl", "--requirepass", "secret"]).start();
    let (path, mut admin, mut ann) = (server.dir().join("users.acl"), server.client(), server.client());
    assert_eq!(batch(&mut ann, ["AUTH ann pw", "SET b:1 v", "GET a:1"])[1], Value::ok());
    fs::set_permissions(&path, fs::Permissions::from_mode(0o640)).unwrap();
    let before =
        batch(&mut admin, ["AUTH secret", "ACL SETUSER cy on %R~x %W~* %R~* &c? +select|1", "ACL LIST"]).remove(2);
    assert_eq!(batch(&mut admin, ["ACL SAVE", "ACL DELUSER cy", "ACL LOAD", "ACL LIST"])[3], before);
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o640);
    assert!(ann.run("GET a:1").is_null());

    for (text, complaint) in [
        ("user ann on\nuser bob >two hidden", "users.acl:2: rule number 2: Syntax error"),
        ("user ann +nope", "users.acl:1: rule '+nope': Unknown command"),
        ("user ann\nuser ann", "users.acl:2: the user 'ann' is there twice"),
        ("ann on >hidden", "users.acl:1: a line must start with `user`"),
        ("u\0s\0e\0r\0", "UTF-16"),
    ] {
        fs::write(&path, text).unwrap();
        let error = admin.run("ACL LOAD").error_text();
        assert!(error.contains(complaint) && !error.contains("hidden"), "{error}");
        assert_eq!(admin.run("ACL LIST"), before);
        let output =
            almandine(1).file("users.acl", text).args(["--aclfile", "users.acl"]).try_start().unwrap_err().output;
        assert!(output.contains(complaint) && !output.contains("hidden"), "{output}");
    }
    fs::write(&path, "").unwrap();
    admin.run("ACL LOAD");
    assert_eq!(ann.receive_until_closed().unwrap(), b"");
    assert!(server.client().run("PING").is_error());
}

#[test]
fn no_secret_is_shown_or_logged() {
    let server = almandine(2).args(["--slowlog-log-slower-than", "0", "--loglevel", "debug"]).start();
    let (mut client, mut monitor) = (server.client(), server.client());
    monitor.run("MONITOR");
    let lines = [
        "AUTH hidden",
        "AUTH u hidden",
        "AUTH u hidden hidden",
        "HELLO 2 SETNAME n AUTH u hidden",
        "HELLO 2 AUTH setname hidden",
        "HELLO 2 AUTH hidden",
        "ACL SETUSER u on >hidden",
        "ACL DRYRUN u AUTH u hidden",
        "COMMAND GETKEYS AUTH hidden",
        "MIGRATE 127.0.0.1 0 absent 0 1 AUTH hidden",
        "MIGRATE 127.0.0.1 0 absent 0 1 COPY AUTH2 u hidden",
        "CONFIG SET maxmemory 0 RequirePass hidden",
        "MULTI",
        "AUTH default hidden",
        "EXEC",
        "ECHO end",
    ];
    batch(&mut client, lines);
    let feed =
        String::from_iter(std::iter::repeat_with(|| answer(&mut monitor)).take_while(|line| !line.contains("ECHO")));
    let logs = format!("{:?}", batch(&mut client, ["SLOWLOG GET -1", "ACL LOG", "ACL LIST", "INFO everything"]));
    assert!(feed.matches("(redacted)").count() > 10 && logs.matches("(redacted)").count() > 14);
    assert!([feed, logs, server.output()].iter().all(|text| !text.contains("hidden")));
}
