//! The server where io_uring is forbidden, as a container's seccomp profile forbids it.

use almandine_harness::Launch;
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

/// Runs `test` on a thread that may not set up a ring. The processes that it starts inherit that.
fn without_io_uring(test: impl FnOnce(Launch) + Send + 'static) {
    let thread = std::thread::spawn(|| {
        let (rules, refusal) =
            ([(libc::SYS_io_uring_setup, Vec::new())].into(), SeccompAction::Errno(libc::EPERM as u32));
        let architecture = std::env::consts::ARCH.try_into().unwrap();
        let filter = SeccompFilter::new(rules, SeccompAction::Allow, refusal, architecture).unwrap();
        seccompiler::apply_filter(&BpfProgram::try_from(filter).unwrap()).unwrap();
        test(launch());
    });
    thread.join().unwrap();
}

fn launch() -> Launch {
    Launch::new(env!("CARGO_BIN_EXE_almandine"))
}

#[track_caller]
fn assert_refuses(launch: Launch, words: &[&str]) {
    let error = launch.try_start().unwrap_err().to_string();
    assert!(words.iter().all(|word| error.contains(word)) && !error.contains("panicked"), "{error}");
}

#[cfg(not(feature = "glommio"))]
#[test]
fn monoio_falls_back_to_epoll_and_says_so() {
    without_io_uring(|launch| {
        let server = launch.start();
        assert_eq!(server.client().info("multiplexing_api"), "epoll");
        let output = server.output();
        assert!(output.contains("falling back to epoll") && output.contains("Operation not permitted"), "{output}");
    });
}

#[cfg(not(feature = "glommio"))]
#[test]
fn monoio_uses_the_driver_that_it_is_told_to() {
    for driver in ["epoll", "io_uring"] {
        let server = launch().args(["--io-driver", driver]).start();
        assert_eq!(server.client().info("multiplexing_api"), driver);
        let descriptors = std::fs::read_dir(format!("/proc/{}/fd", server.pid())).unwrap();
        let mut targets = descriptors.filter_map(|entry| std::fs::read_link(entry.unwrap().path()).ok());
        assert_eq!(targets.any(|target| target.to_string_lossy().contains("io_uring")), driver == "io_uring");
    }
    without_io_uring(|launch| assert_refuses(launch.args(["--io-driver", "io_uring"]), &["not permitted", "seccomp"]));
}

#[cfg(feature = "glommio")]
#[test]
fn glommio_exits_with_the_cause_and_the_cure() {
    without_io_uring(|launch| assert_refuses(launch, &["io_uring", "not permitted", "seccomp", "default build"]));
    assert_refuses(launch().args(["--io-driver", "epoll"]), &["glommio cannot run on epoll", "default build"]);
    assert_refuses(launch().under(["prlimit", "--memlock=262144"]), &["limit is 262144", "ulimit -l"]);
}
