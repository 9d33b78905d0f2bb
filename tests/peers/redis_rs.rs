//! redis-rs works unchanged.

use std::collections::BTreeMap;

use redis::{Commands, RedisResult, Script};

use crate::launch::almandine;

#[test]
fn redis_rs_works_in_both_protocols() -> RedisResult<()> {
    for protocol in ["resp2", "resp3"] {
        let server = almandine(2).start();
        let client = redis::Client::open(format!("redis://{}/2?protocol={protocol}", server.address()))?;
        let (mut own, mut listener) = (client.get_connection()?, client.get_connection()?);

        let () = own.hset_multiple("stock", &[("apples", 3), ("pears", 5)])?;
        assert_eq!(
            own.hgetall::<_, BTreeMap<String, u32>>("stock")?,
            [("apples".into(), 3), ("pears".into(), 5)].into()
        );
        let (score,): (f64,) = redis::pipe().zadd("board", "a", 1.5).ignore().zscore("board", "a").query(&mut own)?;
        assert_eq!(score, 1.5);

        let (doubled,): (u32,) = redis::transaction(&mut own, &["stock"], |own, queue| {
            let apples: u32 = own.hget("stock", "apples")?;
            queue.hincr("stock", "apples", apples).query(own)
        })?;
        assert_eq!(doubled, 6);

        let mut subscriber = listener.as_pubsub();
        subscriber.psubscribe("sold:*")?;
        // The library meets NOSCRIPT, and loads the script by itself.
        let sell = Script::new(
            "redis.call('publish', 'sold:' .. ARGV[1], 1) return redis.call('hincrby', KEYS[1], ARGV[1], -1)",
        );
        assert_eq!(sell.key("stock").arg("pears").invoke::<u32>(&mut own)?, 4);
        let message = subscriber.get_message()?;
        assert_eq!((message.get_channel_name(), message.get_payload::<u32>()?), ("sold:pears", 1));
        assert!(server.client().run("INFO keyspace").text().contains("db2:keys=2"));
    }
    Ok(())
}
