//! Primaries and replicas, as real processes.

mod faults;
mod roles;
mod stream;

use almandine_harness::{Contents, Launch, Server, wait_until};

use crate::launch::almandine;

pub fn following(launch: Launch, primary: &Server) -> Launch {
    launch.args(["--replicaof", "127.0.0.1", &primary.port().to_string()])
}

/// Returns once the primary counts it.
pub fn replica_of(primary: &Server, settings: &[&str]) -> Server {
    let replica = following(almandine(2).args(settings), primary).start();
    catch_up(primary, &replica);
    replica
}

/// Returns once the replica has confirmed every write so far.
#[track_caller]
pub fn catch_up(primary: &Server, replica: &Server) {
    let (mut upper, mut lower) = (primary.client(), replica.client());
    wait_until("the replica has caught up", || {
        let confirmed = format!("port={},state=online,offset={},", replica.port(), upper.info("master_repl_offset"));
        lower.info("master_link_status") == "up"
            && lower.info("master_replid") == upper.info("master_replid")
            && upper.run("INFO replication").text().contains(&confirmed)
    });
}

#[track_caller]
pub fn assert_equal(primary: &Server, replica: &Server) {
    catch_up(primary, replica);
    Contents::of(replica).assert_same(&Contents::of(primary));
}

/// How many of its replicas' syncs have been full, and how many partial.
pub fn syncs(primary: &Server) -> [u64; 2] {
    ["sync_full", "sync_partial_ok"].map(|field| primary.client().figure(field))
}
