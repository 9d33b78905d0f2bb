//! Job queues and client libraries, as their registries ship them, do real work unchanged.
//!
//! Each is driven by a small program in this folder, which makes the assertions and prints `finished` at its end.

mod redis_py_suite;

use std::path::Path;
use std::process::Command;

use almandine_harness::{Server, peer};

use crate::launch::almandine;

/// A program of this folder, with the server's port as its first argument.
pub fn program(interpreter: &str, file: &str, server: &Server) -> Command {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/peers/applications").join(file);
    let mut command = Command::new("timeout");
    command.arg("120").arg(peer(interpreter)).arg(path).arg(server.port().to_string()).current_dir(server.dir());
    // Celery prefers these to the addresses in its program.
    for name in ["BROKER_URL", "BROKER_READ_URL", "BROKER_WRITE_URL", "RESULT_BACKEND"] {
        command.env_remove(format!("CELERY_{name}"));
    }
    command
}

/// Runs a program against a new server. It must come to its end and complain of nothing.
fn finishes(interpreter: &str, file: &str, arguments: &[&str]) {
    let server = almandine(2).start();
    let output = program(interpreter, file, &server).args(arguments).output().unwrap();
    let (stdout, stderr) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(
        output.status.success() && stdout == "finished\n" && stderr.is_empty(),
        "{file} {arguments:?}: {}\n{stdout}{stderr}",
        output.status
    );
}

#[test]
fn bullmq_runs_delayed_retried_and_repeated_jobs() {
    finishes("node", "bullmq.js", &[]);
}

#[test]
fn celery_has_a_broker_and_a_result_store() {
    finishes("application-python", "celery_tasks.py", &[]);
}

#[test]
fn rq_runs_dependent_retried_and_scheduled_jobs() {
    finishes("application-python", "rq_jobs.py", &[]);
}

#[test]
fn ioredis_works_in_both_protocols() {
    for protocol in ["2", "3"] {
        finishes("node", "ioredis.js", &[protocol]);
    }
}

#[test]
fn node_redis_works_in_both_protocols_and_keeps_its_cache_fresh() {
    for protocol in ["2", "3"] {
        finishes("node", "node_redis.js", &[protocol]);
    }
}

#[test]
fn phpredis_works() {
    finishes("php", "phpredis.php", &[]);
}

#[test]
fn redis_py_passes_its_own_tests_in_resp2() {
    redis_py_suite::passes_as_on_valkey("2");
}

#[test]
fn redis_py_passes_its_own_tests_in_resp3() {
    redis_py_suite::passes_as_on_valkey("3");
}
