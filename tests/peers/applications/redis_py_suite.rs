//! Those of redis-py's own tests that pass on Valkey pass here, but for the ones in `redis_py_exceptions.txt`.

use std::collections::BTreeMap;
use std::path::Path;
use std::{fs, thread};

use almandine_harness::{Launch, Server};

use super::program;
use crate::launch::almandine;

const FILES: [&str; 6] = [
    "tests/test_commands.py",
    "tests/test_function.py",
    "tests/test_lock.py",
    "tests/test_pipeline.py",
    "tests/test_pubsub.py",
    "tests/test_scripting.py",
];

/// The suite sleeps for most of its time, so it runs in this many parts at once, each with a server of its own.
const SHARES: usize = 4;

/// The suite skips tests by the version that the server claims, and a skipped test does not fail.
const FEWEST_PASSED: usize = 630;

/// Tests with a race of their own. They alone get a second try.
const RACY: [&str; 4] = [
    // It closes a subscriber's connection and counts subscribers on another, and nothing orders the two.
    "::test_resubscribe_binary_channel_with_handler_on_reconnection",
    // These allow less than half a second for some step, which a busy machine can miss.
    "::test_interrupted_command",
    "::test_get_message_timeout_zero_returns_immediately",
    "::TestPubSubBlockingListen::",
];

#[derive(Default)]
struct Report {
    /// `passed`, `failed` or `skipped`, by the test's name.
    outcomes: BTreeMap<String, String>,
    output: String,
}

impl Report {
    fn tests(&self, outcome: &str) -> Vec<&str> {
        self.outcomes.iter().filter(|(_, actual)| *actual == outcome).map(|(name, _)| name.as_str()).collect()
    }

    /// A later outcome replaces an earlier one.
    fn add(&mut self, later: Self) {
        self.outcomes.extend(later.outcomes);
        self.output.push_str(&later.output);
    }
}

fn run(server: &Server, protocol: &str, share: &str, selection: &[&str]) -> Report {
    let outcomes = server.dir().join("outcomes");
    let mut command = program("application-python", "redis_py_suite.py", server);
    command.arg(protocol).arg(&outcomes).arg(share).args(selection);
    let ended =
        command.current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("target/peers/redis-py")).output().unwrap();
    let output = format!("{}{}", String::from_utf8_lossy(&ended.stdout), String::from_utf8_lossy(&ended.stderr));
    assert!(ended.status.success(), "pytest did not come to its end: {}\n{output}", ended.status);

    let lines = fs::read_to_string(outcomes).unwrap();
    let pairs = lines.lines().map(|line| line.split_once(' ').unwrap());
    Report { outcomes: pairs.map(|(outcome, name)| (name.to_owned(), outcome.to_owned())).collect(), output }
}

fn run_on_almandine(protocol: &str) -> Report {
    let mut report = Report::default();
    thread::scope(|scope| {
        let shares: Vec<_> = (0..SHARES)
            .map(|index| {
                scope.spawn(move || run(&almandine(2).start(), protocol, &format!("{index}/{SHARES}"), &FILES))
            })
            .collect();
        for share in shares {
            report.add(share.join().unwrap());
        }
    });

    let mut unlucky = report.tests("failed");
    unlucky.retain(|name| RACY.iter().any(|part| name.contains(*part)));
    if !unlucky.is_empty() {
        let second_try = run(&almandine(2).start(), protocol, "0/1", &unlucky);
        report.add(second_try);
    }
    report
}

fn exceptions() -> Vec<&'static str> {
    (include_str!("redis_py_exceptions.txt").lines())
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
        .map(|line| line.split_once(' ').expect("an exception has its reason").0)
        .collect()
}

pub(super) fn passes_as_on_valkey(protocol: &str) {
    let (report, exceptions) = (run_on_almandine(protocol), exceptions());
    let (listed, unlisted): (Vec<&str>, Vec<&str>) =
        report.tests("failed").into_iter().partition(|name| exceptions.contains(name));

    if !unlisted.is_empty() {
        let reference = run(&Launch::peer("valkey-server").start(), protocol, "0/1", &unlisted);
        let fail_on_both = reference.tests("failed");
        let faults: Vec<_> = unlisted.iter().filter(|name| !fail_on_both.contains(*name)).collect();
        assert!(faults.is_empty(), "{}\nthese fail here, and not on Valkey: {faults:#?}", report.output);
    }

    let stale: Vec<_> = exceptions.iter().filter(|name| !listed.contains(*name)).collect();
    assert!(stale.is_empty(), "these do not fail, so take them out of redis_py_exceptions.txt: {stale:#?}");
    let passed = report.tests("passed").len();
    assert!(passed >= FEWEST_PASSED, "{}\nonly {passed} tests passed, not {FEWEST_PASSED}", report.output);
}
