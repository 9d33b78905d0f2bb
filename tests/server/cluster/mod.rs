//! Clusters of real processes. With two primaries, the tags `b` (slot 3300) and `c` (7365) are the first's, and `a` (15495) is the
//! second's.

mod failover;
mod membership;
mod migration;
mod routing;

use almandine_harness::{Cluster, Launch, Value};

use crate::launch::almandine;

fn node() -> Launch {
    almandine(2).args(["--save", "", "--cluster-node-timeout", "1500"])
}

fn moved(cluster: &Cluster, code: &str, slot: u16, to: usize) -> Value {
    Value::error(format!("{code} {slot} 127.0.0.1:{}", cluster.nodes[to].port()))
}

/// Those that are only copies too.
fn stored_keys(cluster: &Cluster, node: usize) -> i64 {
    cluster.run(node, "MEMORY STATS").field("keys.count").unwrap().integer()
}
