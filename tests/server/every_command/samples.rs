//! A working request for each command that has keys, and keys for it to work on.

use almandine_harness::{Client, Value};

use crate::scenes::batch;

/// In a sample, `k` and `j` are keys of the sample's kind, and `d` is a destination that the command replaces.
#[rustfmt::skip]
const SAMPLES: &[(&str, &[&str])] = &[
    ("string", &[
        "append k x", "decr k", "decrby k 2", "delifeq k 1", "get k", "getdel k", "getex k px 9000000", "getrange k 0 -1",
        "getset k v", "incr k", "incrby k 2", "incrbyfloat k 1.5", "lcs k j idx minmatchlen 1", "setrange k 2 x", "strlen k",
        "substr k 0 1", "set k v get ex 9000", "getwithetag k", "getifnotmatch k 5", "setifmatch k v 0 ex 9000",
        "setifgreater k v 9", "delifgreater k 9", "bitcount k 0 -1 bit", "bitfield k set u8 8 7 incrby i5 #2 3",
        "bitfield_ro k get u8 0", "bitop xor d k j", "bitpos k 1 0 -1", "getbit k 3", "setbit k 9 1",
    ]),
    ("hll", &["pfadd k x", "pfcount k j", "pfmerge k j", "pfdebug encoding k"]),
    ("list", &[
        "blmove k j left left 0.001", "blmpop 0.001 1 k left count 2", "blpop k 0.001", "brpop k 0.001",
        "brpoplpush k j 0.001", "lindex k 0", "linsert k before m x", "llen k", "lmove k j left right",
        "lmpop 1 k right count 2", "lpop k 2", "lpos k m rank 1 count 2 maxlen 3", "lpush k x", "lpushx k x", "lrange k 0 -1",
        "lrem k 1 m", "lset k 0 x", "ltrim k 1 2", "rpop k", "rpoplpush k j", "rpush k x", "rpushx k x",
        "sort k alpha limit 0 5 store d", "sort_ro k alpha limit 0 5",
    ]),
    ("set", &[
        "sadd k x", "scard k", "sdiff k j", "sdiffstore d k j", "sinter k j", "sintercard 2 k j limit 1", "sinterstore d k j",
        "sismember k m", "smembers k", "smismember k m x", "smove k j m", "spop k 2", "srandmember k -2", "srem k m",
        "sscan k 0 count 9", "sunion k j", "sunionstore d k j",
    ]),
    ("hash", &[
        "hdel k m", "hexists k m", "hexpire k 9000 fields 1 m", "hexpireat k 1 fields 1 m", "hexpiretime k fields 1 m",
        "hget k m", "hgetall k", "hgetdel k fields 1 m", "hgetex k pxat 1 fields 1 m", "hincrby k m 2", "hincrbyfloat k m 1.5",
        "hkeys k", "hlen k", "hmget k m x", "hmset k x 2", "hpersist k fields 1 m", "hpexpire k 0 fields 1 m",
        "hpexpireat k 4000000000000 fields 1 m", "hpexpiretime k fields 1 m", "hpttl k fields 1 m",
        "hrandfield k -2 withvalues", "hscan k 0 count 9", "hset k x 2", "hsetex k ex 9000 fields 1 x 2", "hsetnx k x 2",
        "hstrlen k m", "httl k fields 1 m", "hvals k",
    ]),
    ("zset", &[
        "bzmpop 0.001 1 k min count 2", "bzpopmax k 0.001", "bzpopmin k 0.001", "zadd k 2 x", "zcard k", "zcount k 0 5",
        "zdiff 2 k j", "zdiffstore d 2 k j", "zincrby k 2 m", "zinter 2 k j weights 1 2", "zintercard 2 k j limit 1",
        "zinterstore d 2 k j", "zlexcount k - +", "zmpop 1 k max count 2", "zmscore k m x", "zpopmax k 2", "zpopmin k",
        "zrandmember k -2 withscores", "zrange k 0 5 byscore limit 0 5", "zrangebylex k - + limit 0 5",
        "zrangebyscore k 0 5 limit 0 5", "zrangestore d k 0 -1", "zrank k m", "zrem k m", "zremrangebylex k - +",
        "zremrangebyrank k 0 -1", "zremrangebyscore k 0 5", "zrevrange k 0 -1", "zrevrangebylex k + - limit 0 5",
        "zrevrangebyscore k 5 0 limit 0 5", "zrevrank k m", "zscan k 0 count 9", "zscore k m", "zunion 2 k j weights 1 2",
        "zunionstore d 2 k j", "zexpire k 9000 members 1 m", "zexpireat k 1 members 1 m", "zexpiretime k members 1 m",
        "zpersist k members 1 m", "zpexpire k 0 members 1 m", "zpexpireat k 4000000000000 members 1 m",
        "zpexpiretime k members 1 m", "zpttl k members 1 m", "zttl k members 1 m",
    ]),
    ("geo", &[
        "geoadd k 2 2 x", "geodist k m m", "geohash k m", "geopos k m", "georadius k 1 1 5 km count 3 store d",
        "georadius_ro k 1 1 5 km count 3 any", "georadiusbymember k m 5 km storedist d", "georadiusbymember_ro k m 5 km",
        "geosearch k fromlonlat 1 1 bybox 5 5 km count 3", "geosearchstore d k bypolygon 3 0 0 0 3 3 0",
    ]),
    ("stream", &[
        "xack k g 1-1", "xadd k maxlen 5 5-5 x 2", "xautoclaim k g c 0 0 count 5", "xclaim k g c 0 1-1 retrycount 3", "xdel k 1-1",
        "xgroup create k h 0 mkstream entriesread 1", "xgroup createconsumer k g c", "xgroup delconsumer k g c",
        "xgroup destroy k g", "xgroup setid k g 0", "xinfo consumers k g", "xinfo groups k", "xinfo stream k full count 2", "xlen k",
        "xpending k g idle 0 - + 5", "xrange k - + count 2", "xread count 2 streams k 0", "xreadgroup group g c count 2 streams k >",
        "xrevrange k + - count 2", "xsetid k 9-9 entriesadded 5000", "xtrim k maxlen ~ 0 limit 500",
    ]),
    ("any", &[
        "copy k d replace", "del k", "exists k", "expire k 9000", "expireat k 1", "expiretime k", "mget k", "move k 1", "mset d v",
        "memory usage k samples 5",
        "msetex 1 d v ex 9000", "msetnx k v", "object encoding k", "object freq k", "object idletime k", "object refcount k",
        "persist k", "pexpire k 0", "pexpireat k 4000000000000", "pexpiretime k", "psetex d 9000000 v", "pttl k", "rename k d",
        "renamenx k x", "setex d 9000 v", "setnx k v", "setwithetag d v", "touch k", "ttl k", "type k", "unlink k", "watch k",
        // The payload is a string whose checksum happens to be text. `transfer` has MIGRATE with keys that exist.
        "dump k", "restore d 9000000 \0\x03fjf\x06\0rhE`,:_i replace", "migrate 127.0.0.1 0 absent 0 1",
        "restore-asking d 9000000 \0\x03fjf\x06\0rhE`,:_i replace",
    ]),
];

/// One of each of Redis's types.
pub const TYPES: [&str; 6] = ["string", "list", "set", "hash", "zset", "stream"];

#[derive(Debug, Clone, Copy)]
pub struct Sample {
    pub kind: &'static str,
    pub line: &'static str,
}

impl Sample {
    pub fn has(self, word: &str) -> bool {
        self.line.split(' ').any(|own| own == word)
    }

    /// Whether the reply's figure goes by more than the keys' contents: by the clock, or by whether a running checkpoint has
    /// had a collection copied, which leaves it with less spare room.
    pub fn is_momentary(self) -> bool {
        self.has("idletime") || self.has("usage")
    }

    /// Empties the server, and fills the sample's keys.
    pub fn prepare(self, client: &mut Client, is_large: bool) {
        batch(client, ["UNWATCH", "FLUSHALL"]);
        ["k", "j"].into_iter().filter(|key| self.has(key)).for_each(|key| fill(client, key, self.kind, is_large));
    }
}

/// Every sample. One that suits any type comes once for each.
pub fn all() -> impl Iterator<Item = Sample> {
    SAMPLES.iter().flat_map(|(kind, lines)| {
        let kinds = if *kind == "any" { &TYPES[..] } else { std::slice::from_ref(kind) };
        kinds.iter().flat_map(|kind| lines.iter().map(|line| Sample { kind, line }))
    })
}

/// Makes `key` hold one element, `m`. A large collection has had an element too long to pack.
pub fn fill(client: &mut Client, key: &str, kind: &str, is_large: bool) {
    let (lines, detour) = match kind {
        "string" => ("SET k 1", ""),
        "hll" => ("PFADD k m", "PFDEBUG TODENSE k"),
        "list" => ("RPUSH k m", "RPUSH k LONG,RPOP k"),
        "set" => ("SADD k m", "SADD k LONG,SREM k LONG"),
        "hash" => ("HSET k m 1", "HSET k LONG 1,HDEL k LONG"),
        "zset" => ("ZADD k 1 m", "ZADD k 1 LONG,ZREM k LONG"),
        "geo" => ("GEOADD k 1 1 m", "ZADD k 1 LONG,ZREM k LONG"),
        "stream" => ("XADD k 1-1 m 1", "XGROUP CREATE k g 0"),
        _ => unreachable!("{kind}"),
    };
    let lines = format!("DEL k,{lines},{}", if is_large { detour } else { "" });
    let lines = lines.replace(" k", &format!(" {key}")).replace("LONG", &"x".repeat(20_000));
    assert!(!batch(client, lines.split_terminator(',')).iter().any(Value::is_error), "{kind}");
}

/// A key's type and content, and whether it has an expiry.
pub fn state(client: &mut Client, key: &str) -> (String, Value, bool) {
    let kind = client.call(&["TYPE", key]).text();
    let read = match kind.as_str() {
        "none" | "string" => "GET k",
        "list" => "LRANGE k 0 -1",
        "set" => "SORT k ALPHA",
        "hash" => "HGETALL k",
        "zset" => "ZRANGE k 0 -1 WITHSCORES",
        _ => "XRANGE k - +",
    };
    (kind, client.run(&read.replace(" k", &format!(" {key}"))), client.call(&["TTL", key]).integer() >= 0)
}
