//! Debian's redis-sentinel watches a primary and two replicas, and a redis-py client goes where it says.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use almandine_harness::{Launch, Server, Value, peer, wait_until};

use crate::applications::program;
use crate::launch::almandine;

fn sentinel(primary: &Server) -> Server {
    let file = format!(
        "port {{port}}\nbind 127.0.0.1\nsentinel monitor main 127.0.0.1 {} 1\nsentinel down-after-milliseconds main 2000\n\
         sentinel failover-timeout main 5000\n",
        primary.port()
    );
    Launch::new(peer("redis-sentinel")).file("sentinel.conf", &file).args(["sentinel.conf"]).start()
}

#[test]
fn sentinel_fails_a_primary_over_and_its_client_carries_on() {
    let mut primary = almandine(2).start();
    let replica = |priority: &str| {
        let launch =
            almandine(2).file("redis.conf", "").args(["--config", "redis.conf", "--replica-priority", priority]);
        launch.args(["--replicaof", "127.0.0.1", &primary.port().to_string()]).start()
    };
    let (heir, sibling) = (replica("1"), replica("50"));
    assert_eq!(primary.client().run("WAIT 2 0"), Value::Integer(2));
    let sentinel = sentinel(&primary);
    wait_until("it has seen both links up", || {
        let replicas = sentinel.client().run("SENTINEL REPLICAS main");
        replicas
            .items()
            .iter()
            .filter(|replica| replica.field("master-link-status") == Some(&Value::bulk("ok")))
            .count()
            == 2
    });

    let mut client =
        program("application-python", "sentinel_client.py", &sentinel).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(client.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert_eq!(lines.next().as_deref(), Some("writing"));
    primary.kill();
    assert_eq!(lines.next(), Some(format!("finished on {}", heir.port())), "{}", sentinel.output());
    assert!(client.wait().unwrap().success());

    sentinel.wait_for_output("+switch-master");
    assert_eq!(heir.client().run("WAIT 1 0"), Value::Integer(1));
    assert_eq!(sibling.client().run("SCARD confirmed"), heir.client().run("SCARD confirmed"));
    let file = std::fs::read_to_string(sibling.dir().join("redis.conf")).unwrap();
    assert!(file.contains(&format!("replicaof 127.0.0.1 {}", heir.port())), "{file}");
}
