//! Client-side caching.

use std::sync::atomic::{AtomicBool, Ordering};

use almandine_harness::{Client, Server, Value, wait_until};

use crate::launch::almandine;
use crate::scenes::{answer, batch, eval, together};

fn tracker(server: &Server, options: &str) -> Client {
    let mut client = server.client();
    assert_eq!(batch(&mut client, ["HELLO 3", format!("CLIENT TRACKING ON {options}").trim_end()])[1], Value::ok());
    client
}

/// The keys of the invalidations that have come, with `*` for all.
fn heard(client: &mut Client) -> Vec<String> {
    client.send(&["PING"]).unwrap();
    let pushes =
        std::iter::repeat_with(|| client.receive().unwrap()).take_while(|value| matches!(value, Value::Push(_)));
    pushes.map(|push| if push.items()[1].is_null() { "*".into() } else { push.items()[1].items()[0].text() }).collect()
}

#[test]
fn each_mode_hears_of_its_own_keys() {
    let server = almandine(2).start();
    let mut writer = server.client();
    for (options, reads, keys) in [
        ("", &["GET a", "MGET b x", "SET y 1"][..], &["a", "b"][..]),
        ("OPTIN", &["GET a", "CLIENT CACHING YES", "GET b", "GET c"], &["b"]),
        ("OPTIN", &["CLIENT CACHING YES", "MULTI", "GET a", "GET b", "EXEC", "GET c"], &["a", "b"]),
        ("OPTOUT", &["GET a", "CLIENT CACHING NO", "GET b", "GET c"], &["a", "c"]),
        ("BCAST", &[], &["a", "b", "c", "a"]),
        ("BCAST PREFIX a PREFIX c", &["GET b"], &["a", "c", "a"]),
        ("", &["GET a", "CLIENT TRACKING OFF"], &[]),
        ("", &["GET a", "RESET", "HELLO 3"], &[]),
    ] {
        let mut client = tracker(&server, options);
        batch(&mut client, reads);
        batch(&mut writer, ["MSET a 1 b 1", "SELECT 1", "INCR c", "SELECT 0", "DEL a"]);
        assert_eq!(heard(&mut client), keys, "{options} {reads:?}");
    }
}

#[test]
fn a_long_script_keeps_invalidations_in_order() {
    let server = almandine(1).start();
    let (mut listener, mut runner) = (server.client(), server.client());
    let long = "redis.call('publish', 'begun', '') for _ = 1, 8000000 do end";
    listener.run("SUBSCRIBE begun");

    // The first tracker comes while the script runs.
    runner.send(&["EVAL", &format!("{long} redis.call('dbsize') redis.call('set', 'k', 'old')"), "0"]).unwrap();
    listener.receive().unwrap();
    let mut client = tracker(&server, "");
    let was_first = client.run("GET k").is_null();
    runner.receive().unwrap();
    assert_eq!(heard(&mut client).len(), usize::from(was_first));

    client.send(&["EVAL", &format!("local value = redis.call('get', 'k') {long} return value"), "0"]).unwrap();
    listener.receive().unwrap();
    eval(&mut runner, "redis.call('set', 'k', 'new')");
    assert_eq!([answer(&mut client), answer(&mut client)], [r#""old""#, r#"push ["invalidate", ["k"]]"#]);
}

#[test]
fn scripts_expiries_flushes_and_a_full_table_invalidate() {
    let server = almandine(2).start();
    let (mut client, mut writer) = (tracker(&server, "NOLOOP"), server.client());
    eval(&mut client, "return redis.call('get', 'read')");
    batch(&mut client, ["GET own", "SET own 1"]);
    eval(&mut writer, "redis.call('set', 'read', 1)");
    assert_eq!(heard(&mut client), ["read"]);

    batch(&mut client, ["MULTI", "SET brief v PX 20", "GET brief", "EXEC"]);
    assert_eq!(answer(&mut client), r#"push ["invalidate", ["brief"]]"#);
    batch(&mut writer, ["FLUSHDB", "SWAPDB 0 1"]);
    assert_eq!(heard(&mut client), ["*", "*"]);

    batch(&mut client, (0..50).map(|number| format!("GET {number}")));
    writer.run("CONFIG SET tracking-table-max-keys 10");
    assert_eq!((heard(&mut client).len(), writer.figure("tracking_total_keys")), (40, 10));
}

#[test]
fn invalidations_go_to_a_subscriber_until_it_leaves() {
    let server = almandine(2).start();
    let (mut listener, mut writer) = (server.client(), server.client());
    let id = batch(&mut listener, ["CLIENT ID", "SUBSCRIBE __redis__:invalidate"])[0].integer();
    let mut client = tracker(&server, &format!("REDIRECT {id}"));
    client.run("MGET a b");
    writer.run("SET a 1");
    assert_eq!(answer(&mut listener), r#"["message", "__redis__:invalidate", ["a"]]"#);
    drop(listener);
    wait_until("the listener has gone", || writer.run(&format!("CLIENT LIST ID {id}")).text().is_empty());
    writer.run("SET b 1");
    assert_eq!(answer(&mut client), format!(r#"push ["tracking-redir-broken", {id}]"#));
    assert!(client.run("CLIENT INFO").text().contains(" flags=tR "));
}

/// A reply that overtook its invalidation, or an invalidation that was lost, would leave the cache behind for good.
#[test]
fn a_cache_beside_a_writer_is_never_left_stale() {
    let server = almandine(2).start();
    for _ in 0..20 {
        let is_over = AtomicBool::new(false);
        let values = together(&server, 2, |number, client| {
            if number == 0 {
                let last = (0..100).map(|_| client.run("INCR n").integer()).last();
                is_over.store(true, Ordering::Release);
                return last;
            }
            batch(client, ["HELLO 3", "CLIENT TRACKING ON"]);
            let mut cached = None;
            loop {
                let was_over = is_over.load(Ordering::Acquire);
                cached = cached.or_else(|| {
                    let value = client.run("GET n");
                    Some(if value.is_null() { 0 } else { value.text().parse().unwrap() })
                });
                cached = cached.filter(|_| heard(client).is_empty());
                if was_over && cached.is_some() {
                    return cached;
                }
            }
        });
        assert_eq!(values[0], values[1]);
    }
}
