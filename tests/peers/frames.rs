//! Malformed frames and inline commands get the same bytes back as from Valkey, and the same closing.
//!
//! Three slips of Valkey's inline parser are left out. It never finds the end of a line that holds a NUL, it drops the
//! byte 0xFF, and it takes an escaped quote at the very end of a line for a closing one.

use almandine_harness::{Launch, Server, printable};
use fastrand::Rng;

use crate::launch::almandine;
use crate::seed::seed;

/// Follows each request. Its reply shows that the connection is still served, and still in step.
const PROBE: &[u8] = b"*2\r\n$4\r\nECHO\r\n$5\r\nalive\r\n";

struct Servers {
    ours: Server,
    valkey: Server,
}

impl Servers {
    fn start() -> Self {
        Self { ours: almandine(2).start(), valkey: Launch::peer("valkey-server").start() }
    }

    fn agree_on(&self, request: &[u8]) {
        self.agree_on_exactly(&[request, PROBE].concat());
    }

    fn agree_on_exactly(&self, request: &[u8]) {
        let expected = exchange(&self.valkey, request, true);
        // After a protocol error the server must hang up by itself.
        let refused = String::from_utf8_lossy(&expected).contains("-ERR Protocol error");
        let ours = exchange(&self.ours, request, !refused);
        assert!(
            ours == expected,
            "request:   {}\nAlmandine: {}\nValkey:    {}",
            printable(request),
            printable(&ours),
            printable(&expected)
        );
    }
}

fn exchange(server: &Server, request: &[u8], hang_up: bool) -> Vec<u8> {
    let mut client = server.client();
    // Either fails if the server has already closed, which the bytes received then explain.
    let _ = client.send_raw(request);
    if hang_up {
        let _ = client.finish_sending();
    }
    client.receive_until_closed().unwrap_or_else(|error| panic!("request {}: {error}", printable(request)))
}

#[test]
fn array_lengths_are_read_as_valkey_reads_them() {
    let servers = Servers::start();
    #[rustfmt::skip]
    let lengths = [
        "0", "-1", "-5", "1", "2", "", " 1", "1 ", "+1", "01", "-0", "x", "1x", "1.0", "1\0", "2147483647", "2147483648",
        "9223372036854775807", "9223372036854775808", "-9223372036854775808", "-9223372036854775809",
    ];
    for length in lengths {
        servers.agree_on(format!("*{length}\r\n").as_bytes());
        servers.agree_on(format!("PING\r\n*{length}\r\n$4\r\nPING\r\n").as_bytes());
    }
}

#[test]
fn bulk_lengths_are_read_as_valkey_reads_them() {
    let servers = Servers::start();
    #[rustfmt::skip]
    let lengths = [
        "0", "2", "3", "4", "-1", "-2", "", " 3", "3 ", "+3", "03", "-0", "x", "3x", "536870912", "536870913", "4294967299",
        "9223372036854775807", "18446744073709551619",
    ];
    for length in lengths {
        servers.agree_on(format!("*2\r\n$4\r\nECHO\r\n${length}\r\nabc\r\n").as_bytes());
        servers.agree_on(format!("*2\r\n$3\r\nGET\r\n${length}\r\nabc\r\n").as_bytes());
    }
}

#[test]
fn wrong_markers_and_line_ends_are_treated_as_valkey_treats_them() {
    let servers = Servers::start();
    for request in [
        &b"*1\r\n:4\r\n"[..],
        b"*1\r\n+PING\r\n",
        b"*1\r\n*1\r\n$4\r\nPING\r\n",
        b"*1\r\n\r\n",
        b"*1\r\n\0\r\n",
        b"*1\r\n\xff\r\n",
        b"*1\n$4\nPING\n",
        b"*1\r\n$4\nPING\r\n",
        b"*1\r\n$4\r\nPING\n",
        b"*1\r\n$4\r\nPINGxx",
        b"*1\r\n$4\r\nPING\rx",
        b"*1\rx$4\r\nPING\r\n",
        b"*1\r\n$4\rxPING\r\n",
        b"*1\r\n$0\r\n\r\n",
        b"$4\r\nPING\r\n",
        b"+PING\r\n",
        b"%1\r\n",
        b"*1\r\n$4\r\nPING\r\n\r\n\n",
        b"*1\r\n$4\r\nQUIT\r\n",
    ] {
        servers.agree_on(request);
    }
}

#[test]
fn inline_commands_are_split_as_valkey_splits_them() {
    let servers = Servers::start();
    #[rustfmt::skip]
    let lines = [
        "", "   ", "PING", "  ping  ", "ECHO\ta", "ECHO a b", "ECHO a\rb", "ECHO\x0ba", "\x0bECHO a\x0c", "nothing 'a b' c",
        r#"ECHO """#, "ECHO ''", r#"ECHO "a b""#, "ECHO 'a b'", r#""ECHO" a"#, r#"ECHO "a"b"#, r#"ECHO a"b c""#,
        r#"ECHO 'a'"b""#, r#"ECHO "\n\r\t\b\a\\\"\q""#, r#"ECHO "\x41\x00\xfF""#, r#"ECHO "\x4""#, r#"ECHO "\xzz""#,
        r"ECHO 'a\'b'", r"ECHO 'a\nb\\c'", r"ECHO a\ b", r"ECHO a\n", r#"ECHO "it's""#, "ECHO naïve", r#"ECHO "a"#, "ECHO 'a",
        r#"ECHO "a\"#, r#"ECHO a""#, r#"SET k "a b" GET"#, "QUIT",
    ];
    for line in lines {
        for end in ["\r\n", "\n"] {
            servers.agree_on(format!("{line}{end}").as_bytes());
        }
    }
    servers.agree_on(format!("ECHO {}\r\n", "x".repeat(60_000)).as_bytes());
}

#[test]
fn lines_without_an_end_are_cut_off_where_valkey_cuts_them_off() {
    let servers = Servers::start();
    for (before, marker) in [("", "E"), ("", "*"), ("*1\r\n", "$")] {
        for line_length in [64 << 10, (64 << 10) + 1] {
            servers.agree_on_exactly(format!("{before}{marker}{}", "1".repeat(line_length - 1)).as_bytes());
        }
    }
}

#[test]
fn random_inline_commands_are_split_as_valkey_splits_them() {
    const ALPHABET: &[u8] = b"\"\"''\\\\  \t\rxn4a\xfe";
    let servers = Servers::start();
    let mut rng = Rng::with_seed(seed());
    for _ in 0..500 {
        let text: Vec<u8> = (0..rng.usize(..10)).map(|_| ALPHABET[rng.usize(..ALPHABET.len())]).collect();
        if matches!(text[..], [.., b'\\', b'"' | b'\'']) {
            continue;
        }
        // The error for an unknown command shows how the whole line was split.
        let name: &[u8] = if rng.bool() { b"ECHO " } else { b"unknown " };
        servers.agree_on(&[name, &text, b"\r\n"].concat());
    }
}

#[test]
fn randomly_damaged_frames_are_treated_as_valkey_treats_them() {
    const ALPHABET: &[u8] = b"*$\r\n-019 x";
    let servers = Servers::start();
    let mut rng = Rng::with_seed(seed());
    for _ in 0..500 {
        let mut frames = b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$10\r\n0123456789\r\n*2\r\n$3\r\nGET\r\n$1\r\nk\r\n".to_vec();
        for _ in 0..rng.usize(1..=2) {
            let (position, byte) = (rng.usize(..frames.len()), ALPHABET[rng.usize(..ALPHABET.len())]);
            match rng.u8(..3) {
                0 => frames[position] = byte,
                1 => frames.insert(position, byte),
                _ => drop(frames.remove(position)),
            }
        }
        servers.agree_on(&frames);
    }
}
