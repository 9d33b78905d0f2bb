//! How every test starts Almandine.

use std::env;

use almandine_harness::Launch;

/// Almandine with `threads` workers, on the I/O driver that `ALMANDINE_TEST_IO_DRIVER` names, if any.
pub fn almandine(threads: usize) -> Launch {
    let launch = Launch::new(env!("CARGO_BIN_EXE_almandine")).args(["--threads", &threads.to_string()]);
    match env::var("ALMANDINE_TEST_IO_DRIVER") {
        Ok(driver) if !driver.is_empty() => launch.args(["--io-driver", &driver]),
        _ => launch,
    }
}
