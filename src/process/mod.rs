//! What whoever runs the process sees of it: a daemon, a file with its id, and word to systemd.

pub mod daemon;
mod pid_file;
mod systemd;

pub use pid_file::PidFile;
pub use systemd::Systemd;
