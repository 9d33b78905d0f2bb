//! What is kept on disk, through stops, kills, failing disks and damaged files.

mod folder;
mod kills;
