//! The commands about the disk, beside Valkey's. And random commands, across restarts.

use almandine_harness::{Client, Contents, Launch, Server, Signal, Value};

use crate::differential::{Command, Dice, generate};
use crate::launch::almandine;
use crate::seed::{command_count, seed};

/// Has the same `dialogue` with both servers, from the same settings.
#[track_caller]
fn agrees_with_valkey(dialogue: impl Fn(&Server) -> Vec<(String, Value)>) {
    let [ours, valkey] =
        [almandine(2).args(["--save", ""]), Launch::peer("valkey-server")].map(|it| dialogue(&it.start()));
    ours.into_iter().zip(valkey).for_each(|(ours, valkey)| assert_eq!(ours, valkey));
}

fn wait_until_idle(client: &mut Client) {
    for field in ["aof_rewrite_scheduled", "aof_rewrite_in_progress", "rdb_bgsave_in_progress"] {
        client.wait_for_info(field, "0");
    }
}

#[test]
fn replies_and_errors_are_valkeys() {
    const SCRIPT: &str = "SAVE; SAVE now; LASTSAVE now; BGREWRITEAOF now; BGSAVE now; BGSAVE SCHEDULE now; BGSAVE CANCEL
        BGSAVE; bgsave schedule; BGREWRITEAOF; MULTI, SAVE, EXEC; MULTI, SHUTDOWN, EXEC
        WAITAOF 0 0 0; WAITAOF 1 0 0; WAITAOF 2 0 0; WAITAOF -1 0 0; WAITAOF x 0 0; WAITAOF 0 x 0; WAITAOF 0 -1 0
        WAITAOF 0 0 -1; WAITAOF 0 0 x; WAITAOF 0 0 0.5; WAITAOF 0 0 9223372036854775807; WAITAOF 0 1 10; WAITAOF 0 0
        MULTI, WAITAOF 0 1 0, EXEC; MULTI, WAITAOF 1 0 0, EXEC
        CONFIG SET save 1; CONFIG SET save x; CONFIG SET appendfsync x; CONFIG SET appendonly 1
        CONFIG SET auto-aof-rewrite-percentage -1; CONFIG SET auto-aof-rewrite-min-size x
        CONFIG SET stop-writes-on-bgsave-error x; CONFIG GET appendfsync; CONFIG GET auto-aof-rewrite-min-size
        CONFIG SET appendonly yes appendfsync ALWAYS; CONFIG GET appendfsync; SET k v, WAITAOF 1 0 0
        SET k v; WAITAOF 1 1 10; WAITAOF 0 0 0; MULTI, WAITAOF 1 0 0, EXEC; HELLO 4; CONFIG SET appendonly no; WAITAOF 1 0 0
        MULTI, BGSAVE, BGSAVE, BGREWRITEAOF, BGREWRITEAOF, EXEC";
    agrees_with_valkey(|server| {
        let mut client = server.client();
        let run = |step: &str| {
            wait_until_idle(&mut client);
            let replies = client.pipeline(step.split(',').map(|line| line.split_whitespace().collect::<Vec<_>>()));
            (step.to_owned(), Value::Array(replies))
        };
        SCRIPT.split([';', '\n']).map(run).collect()
    });
}

#[test]
fn a_client_in_waitaof_is_blocked_and_can_be_unblocked() {
    agrees_with_valkey(|server| {
        let (mut waiter, mut other) = (server.client(), server.client());
        let id = waiter.run("CLIENT ID").integer();
        let unblock = |reason: &str| {
            waiter.send_raw(b"WAITAOF 0 1 0\r\nBLPOP nothing 0.01\r\n").unwrap();
            other.wait_for_info("blocked_clients", "1");
            let is_flagged = other.run(&format!("CLIENT LIST ID {id}")).text().contains(" flags=b ");
            let unblock = format!("CLIENT UNBLOCK {id} {reason}");
            let replies =
                [other.run(&unblock), waiter.receive().unwrap(), waiter.receive().unwrap(), other.run(&unblock)];
            (format!("{reason} {is_flagged}"), Value::Array(replies.into()))
        };
        ["", "ERROR", "TIMEOUT"].map(unblock).into()
    });
}

#[test]
fn random_commands_leave_the_same_data_after_each_restart() {
    const COMMANDS_BETWEEN_RESTARTS: usize = 2000;
    let (folder, mut dice) = (tempfile::tempdir().unwrap(), Dice::new(seed(), 2));
    let launch = almandine(2).args(["--appendonly", "yes", "--dir"]).args([folder.path()]);
    let (mut server, mut keys) = (launch.start(), 0);
    for _ in 0..command_count().div_ceil(COMMANDS_BETWEEN_RESTARTS) {
        let (mut client, mut saver, mut sent) = (server.client(), server.client(), 0);
        while sent < COMMANDS_BETWEEN_RESTARTS {
            let chunk: Vec<Command> = (0..100).flat_map(|_| generate(&mut dice)).collect();
            sent += chunk.len();
            if dice.one_in(20) {
                saver.run("BGSAVE");
            }
            client.pipeline(chunk);
        }
        let before = Contents::of(&server);
        assert!(!saver.run("COMMITAOF").is_error());
        drop((client, saver));
        server.signal(if dice.one_in(4) { Signal::TERM } else { Signal::KILL });
        server.wait();
        server = launch.start();
        Contents::of(&server).assert_same(&before);
        keys += before.0.len();
    }
    assert!(keys > 0);
}
