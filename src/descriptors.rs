//! The limit on open files, which bounds the number of clients.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// For listeners, the standard streams, the data folder's files and the like.
const RESERVED: usize = 28;
/// For an executor's rings, wake-ups and pacer.
const PER_WORKER: usize = 8;

/// Asked for on top, for the storage tier's segments and the workers' copies of them. Where the system has not so many, they
/// share what the clients leave.
const FOR_SEGMENTS: usize = 16 << 10;

/// Raises the limit as far as `clients` need and the system allows. Returns how many clients then fit.
pub fn make_room(clients: usize, workers: usize) -> usize {
    let own = RESERVED + PER_WORKER * workers;
    let needed = (clients + own + FOR_SEGMENTS) as u64;
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    if current.is_some_and(|current| current < needed) {
        // A refusal shows in the limit that is read back.
        let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(needed.min(maximum.unwrap_or(needed))), maximum });
    }
    getrlimit(Resource::Nofile).current.map_or(clients, |limit| clients.min((limit as usize).saturating_sub(own)))
}
