//! What `/proc` says about a process.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::path::PathBuf;
use std::time::Duration;

/// A line of `/proc/PID/status` that counts kilobytes, in bytes.
pub(crate) fn memory_bytes(pid: u32, field: &str) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let value = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'))?;
    Some(value.split_whitespace().next()?.parse::<u64>().ok()? * 1024)
}

/// User and system time of all threads.
pub(crate) fn cpu_time(pid: u32) -> Option<Duration> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    // The program's name may hold spaces, so fields are counted from its closing bracket.
    let times = stat.rsplit_once(')')?.1.split_whitespace().skip(11).take(2);
    let ticks = times.map(|ticks| ticks.parse::<u64>().ok()).sum::<Option<u64>>()?;
    Some(Duration::from_millis(ticks * 1000 / rustix::param::clock_ticks_per_second()))
}

/// What each open descriptor refers to.
pub(crate) fn descriptors(pid: u32) -> io::Result<Vec<PathBuf>> {
    Ok(fs::read_dir(format!("/proc/{pid}/fd"))?.filter_map(|entry| fs::read_link(entry.ok()?.path()).ok()).collect())
}

/// Whether something listens on the TCP `port` and every such socket belongs to `pid`.
pub(crate) fn owns_port(pid: u32, port: u16) -> bool {
    let sockets = listeners(port);
    !sockets.is_empty() && descriptors(pid).is_ok_and(|own| sockets.iter().all(|socket| own.contains(socket)))
}

/// The sockets that listen on `port`, named as [`descriptors`] names them.
fn listeners(port: u16) -> Vec<PathBuf> {
    const LISTENING: &str = "0A";
    let suffix = format!(":{port:04X}");
    let mut sockets = Vec::new();
    for table in ["/proc/net/tcp", "/proc/net/tcp6"].into_iter().flat_map(File::open) {
        for line in BufReader::new(table).lines().map_while(Result::ok).skip(1) {
            match line.split_whitespace().collect::<Vec<_>>()[..] {
                [_, local, _, LISTENING, _, _, _, _, _, inode, ..] => {
                    sockets.extend(local.ends_with(&suffix).then(|| format!("socket:[{inode}]").into()));
                }
                // Listeners come first, and the rest of the table can be very long.
                _ => break,
            }
        }
    }
    sockets
}
