//! What the kernel has counted for this process.

use std::fs;

use rustix::param::clock_ticks_per_second;

pub struct Usage {
    pub user_seconds: f64,
    pub system_seconds: f64,
}

impl Usage {
    /// `None` without /proc, or while there is no descriptor to spare.
    pub fn read() -> Option<Self> {
        let line = fs::read("/proc/self/stat").ok()?;
        // Field 2 is the program's name in brackets, and may hold anything. The numbers are those of proc(5).
        let from_third = str::from_utf8(&line[memchr::memrchr(b')', &line)? + 1..]).ok()?;
        let field = |number: usize| from_third.split_whitespace().nth(number - 3)?.parse::<u64>().ok();
        let seconds = |ticks: u64| ticks as f64 / clock_ticks_per_second() as f64;
        Some(Self { user_seconds: seconds(field(14)?), system_seconds: seconds(field(15)?) })
    }
}
