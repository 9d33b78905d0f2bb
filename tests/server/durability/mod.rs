//! What is kept on disk, through stops, kills, failing disks and damaged files.

mod backup;
mod damage;
mod disk;
mod failures;
mod field;
pub mod folder;
mod format_1;
mod format_2;
mod format_3;
mod held_replies;
mod kills;
mod levels;
mod scripts;
mod start;
mod tier;
mod tier_faults;
