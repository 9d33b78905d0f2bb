//! The server as a service: its log file, its process id, the background, systemd, and what signals do.

use std::fs;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::{Path, PathBuf};

use almandine_harness::{Client, PATIENCE, Signal, Value, wait_until};
use rustix::process::{Pid, kill_process};

use crate::launch::almandine;

fn text(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap_or_default()
}

fn log(client: &mut Client, line: &str) {
    assert_eq!(client.call(&["EVAL", "redis.log(redis.LOG_WARNING, ARGV[1]) return 1", "0", line]).integer(), 1);
}

#[test]
fn the_log_file_can_be_rotated_with_or_without_a_signal() {
    let mut server = almandine(1).file("log", "earlier\n").args(["--logfile", "log"]).start();
    let (mut client, path, moved) = (server.client(), server.dir().join("log"), server.dir().join("log.1"));
    wait_until("the log has the start", || text(&path).contains("is ready"));
    fs::rename(&path, &moved).unwrap();
    log(&mut client, "after the move");
    assert!(text(&path).contains("after the move"));
    assert!(text(&moved).starts_with("earlier\n") && !text(&moved).contains("after the move"));

    fs::write(&path, "").unwrap();
    log(&mut client, "after the cut");
    assert!(text(&path).starts_with("20") && text(&path).lines().count() == 1);

    client.run("CONFIG SET loglevel nothing");
    fs::remove_file(&path).unwrap();
    server.signal(Signal::HUP);
    wait_until("there is a new file", || path.exists());
    assert_eq!((client.run("PING"), server.output()), (Value::simple("PONG"), String::new()));

    let error = almandine(1).args(["--logfile", "absent/log"]).try_start().unwrap_err();
    assert!(error.output.contains("cannot open the log file"), "{error}");
}

#[test]
fn a_users_text_stays_inside_its_line_in_every_format() {
    let server = almandine(1).args(["--log-format", "json"]).start();
    let (mut client, forged) = (server.client(), "a\"}\n{\"level\":\"x\\\u{1b}[2J é");
    server.wait_for_output("is ready");
    log(&mut client, forged);
    let lines: Vec<serde_json::Value> =
        server.stderr().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let last = lines.last().unwrap();
    assert_eq!((last["level"].as_str(), last["pid"].as_u64()), (Some("warning"), Some(server.pid().into())));
    assert!(last["message"].as_str().unwrap().contains("[2J é"), "{last}");
    for (count, (format, mark)) in
        (lines.len() + 1..).zip([("logfmt", " level=\"warning\" message=\""), ("legacy", " WARN ")])
    {
        client.call(&["CONFIG", "SET", "log-format", format]);
        log(&mut client, forged);
        let output = server.stderr();
        assert!(
            output.lines().count() == count
                && output.lines().last().unwrap().contains(mark)
                && !output.contains('\u{1b}'),
            "{output}"
        );
    }
}

/// Kills the daemon whose id is in this file, if a test leaves it running.
struct Daemon(PathBuf);

impl Daemon {
    fn pid(&self) -> Option<Pid> {
        Pid::from_raw(text(&self.0).trim().parse().ok()?)
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.pid().map(|pid| kill_process(pid, Signal::KILL));
    }
}

#[test]
fn a_daemon_listens_by_the_time_its_command_returns() {
    let launch =
        almandine(1).file("redis.conf", "daemonize yes\npidfile pid\nlogfile log\n").args(["--config", "redis.conf"]);
    let (command, daemon) = (0..10)
        .find_map(|_| {
            let mut command = launch.spawn();
            let daemon = Daemon(command.dir().join("pid"));
            assert!(command.wait().success() || command.output().contains("in use"));
            command.wait().success().then_some((command, daemon))
        })
        .unwrap();
    let pid = daemon.pid().unwrap();
    assert_eq!(command.client().info("process_id"), pid.as_raw_nonzero().to_string());
    assert_eq!(rustix::process::getsid(Some(pid)).unwrap(), pid);

    let mut second = launch.port(command.port()).spawn();
    assert_eq!(second.wait().code(), Some(1));
    assert!(second.stderr().contains("in use") && text(second.dir().join("log")).contains("in use"));

    kill_process(pid, Signal::TERM).unwrap();
    wait_until("the file is removed", || !daemon.0.exists());
}

#[test]
fn systemd_hears_of_the_start_and_the_stop_and_gets_no_daemon() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("notify");
    let name = path.to_str().unwrap();
    let addresses =
        [(SocketAddr::from_pathname(name), name.into()), (SocketAddr::from_abstract_name(name), format!("@{name}"))];
    for (address, name) in addresses {
        let socket = UnixDatagram::bind_addr(&address.unwrap()).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut server = almandine(1).env("NOTIFY_SOCKET", &name).args(["--daemonize", "yes"]).start();
        let mut buffer = [0; 64];
        let mut hear = || socket.recv(&mut buffer).map(|len| buffer[..len].to_vec()).unwrap();
        assert_eq!(hear(), b"READY=1\n");
        server.signal(Signal::TERM);
        assert_eq!(hear(), b"STOPPING=1\n");
        assert!(server.wait().success());
    }
}

#[test]
fn each_signal_saves_as_its_setting_says() {
    for (signal, saves) in [(Signal::TERM, false), (Signal::INT, true)] {
        let mut server = almandine(1).args(["--shutdown-on-sigterm", "nosave", "now"]).start();
        server.client().run("SET k v");
        server.signal(signal);
        assert!(server.wait().success());
        let mut names = fs::read_dir(server.dir()).unwrap().map(|entry| entry.unwrap().path());
        assert_eq!(names.any(|name| name.extension().is_some_and(|ending| ending == "checkpoint")), saves);
    }
}

#[test]
fn tcp_keepalive_holds_for_new_connections() {
    let server = almandine(1).args(["--tcp-keepalive", "0"]).start();
    // The kernel's table has the kind of timer that is running, 2 for keep-alive, and its hundredths of a second.
    let seconds_left = |client: &Client| {
        let ends = format!(":{:04X} 0100007F:{:04X} ", server.port(), client.local_address().unwrap().port());
        let table = text("/proc/net/tcp");
        let timer = table.lines().find(|line| line.contains(&ends))?.split_whitespace().nth(5)?;
        u64::from_str_radix(timer.strip_prefix("02:")?, 16).ok().map(|left| left / 100)
    };
    let mut old = server.client();
    assert_eq!(old.run("CONFIG SET tcp-keepalive 5000"), Value::ok());
    let new = server.client();
    wait_until("the timer runs", || seconds_left(&new).is_some_and(|left| (4000..=5000).contains(&left)));
    assert_eq!(seconds_left(&old), None);
}
