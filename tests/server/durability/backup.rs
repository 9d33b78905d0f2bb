//! Backing up a server that is being written to, and takes one checkpoint after another.

use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, thread};

use almandine_harness::{Client, wait_until};

use super::folder::{ALWAYS, CHECKPOINTS, Folder, NOTHING, run_all};

const BACKUPS: usize = 8;

/// Each backup must have whole transactions, and all that came before it was begun.
fn backs_up_under_load(level: &[&str], back_up: impl Fn(&Folder, &mut Client) -> Option<Folder> + Sync) {
    let folder = Folder::new();
    let (server, mut client) = folder.start(level);
    let is_over = AtomicBool::new(false);
    run_all(&mut client, "SET count 0");
    thread::scope(|scope| {
        let checks = scope.spawn(|| {
            for _ in 0..BACKUPS {
                let (before, mut backup) = (client.run("GET count").text().parse::<i64>().unwrap(), None);
                wait_until("a backup succeeds", || {
                    backup = back_up(&folder, &mut client);
                    backup.is_some()
                });
                let (_restored, mut client) = backup.as_ref().unwrap().start(NOTHING);
                let count: i64 = client.run("GET count").text().parse().unwrap();
                assert!(count >= before && client.run("LLEN list").integer() == count);
            }
        });
        for script in ["MULTI; INCR count; RPUSH list x; EXEC", "SAVE; BLPOP nothing 0.01"] {
            let (mut client, is_over) = (server.client(), &is_over);
            scope.spawn(move || {
                while !is_over.load(Ordering::Relaxed) {
                    run_all(&mut client, script);
                }
            });
        }
        let outcome = checks.join();
        is_over.store(true, Ordering::Relaxed);
        outcome.unwrap();
    });
}

/// A checkpoint never changes once it has its name, and an open file outlives its removal. `--repair` unties it from its log.
#[test]
fn the_newest_checkpoint_after_a_save_is_a_backup() {
    for level in [CHECKPOINTS, ALWAYS] {
        backs_up_under_load(level, |folder, client| {
            run_all(client, "SAVE");
            let (name, backup) =
                (folder.names().into_iter().rfind(|name| name.ends_with(".checkpoint"))?, Folder::new());
            fs::copy(folder.file(&name), backup.file(&name)).ok()?;
            Some(backup.repaired())
        });
    }
}

#[test]
fn a_copy_of_all_files_is_a_backup_if_a_check_finds_it_whole() {
    backs_up_under_load(ALWAYS, |folder, _| {
        let backup = Folder::new();
        folder.names().iter().for_each(|name| _ = fs::copy(folder.file(name), backup.file(name)));
        backup.check(&[]).1.contains("whole: ").then_some(backup)
    });
}
