//! All that an Almandine server holds, as its clients can see it.

use std::collections::BTreeMap;

use crate::{Server, Value, printable};

const DATABASES: usize = 16;

type Ask<'a> = &'a mut dyn FnMut(&[&[u8]]) -> Value;

/// For each database and key: the type, the expiry, the value, and its ETag or its elements' expiries.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Contents(pub BTreeMap<(usize, Vec<u8>), Vec<Value>>);

impl Contents {
    /// Nothing may be writing meanwhile, or about to expire.
    pub fn of(server: &Server) -> Self {
        let mut client = server.client();
        Self::read_by(&mut |command| client.call(command), true)
    }

    /// With any way to run a command. A replica may count keys that it no longer shows, and then is not `counted`.
    pub fn read_by(call: Ask<'_>, is_counted: bool) -> Self {
        Self::read_some(call, is_counted, DATABASES)
    }

    /// For a node of a cluster, which has only the first database.
    pub fn read_first(client: &mut crate::Client) -> Self {
        Self::read_some(&mut |command| client.call(command), true, 1)
    }

    fn read_some(call: Ask<'_>, is_counted: bool, databases: usize) -> Self {
        let mut contents = BTreeMap::new();
        for database in 0..databases {
            assert_eq!(call(&[b"SELECT", database.to_string().as_bytes()]), Value::ok());
            let keys = call(&[b"KEYS", b"*"]);
            if is_counted {
                assert_eq!(call(&[b"DBSIZE"]).integer(), keys.items().len() as i64, "in database {database}");
            }
            for key in keys.items().iter().map(Value::bytes) {
                contents.insert((database, key.to_vec()), read(call, key));
            }
        }
        Self(contents)
    }

    /// Panics with the first key that differs.
    #[track_caller]
    pub fn assert_same(&self, expected: &Self) {
        if let Some(place) = self.0.keys().chain(expected.0.keys()).find(|key| self.0.get(key) != expected.0.get(key)) {
            let (database, key) = (place.0, printable(&place.1));
            panic!("{key} in database {database} is\n{:?}\nand not\n{:?}", self.0.get(place), expected.0.get(place));
        }
    }
}

fn read(call: Ask<'_>, key: &[u8]) -> Vec<Value> {
    let mut ask = |name: &str, rest: &str, more: &[&[u8]]| {
        let words = name.split(' ').map(str::as_bytes).chain([key]).chain(rest.split_whitespace().map(str::as_bytes));
        let reply = call(&words.chain(more.iter().copied()).collect::<Vec<_>>());
        assert!(!reply.is_error(), "{name} {}: {reply:?}", printable(key));
        reply
    };
    let mut parts = vec![ask("TYPE", "", &[]), ask("PEXPIRETIME", "", &[])];
    match parts[0].text().as_str() {
        "string" => parts.push(ask("GETWITHETAG", "", &[])),
        "list" => parts.push(ask("LRANGE", "0 -1", &[])),
        "stream" => parts.push(ask("XINFO STREAM", "FULL COUNT 0", &[])),
        "set" => {
            let mut members = ask("SMEMBERS", "", &[]).items().to_vec();
            members.sort();
            parts.extend(members);
        }
        kind @ ("hash" | "zset") => {
            let (all, expiries, word) = match kind {
                "hash" => (ask("HGETALL", "", &[]), "HPEXPIRETIME", "FIELDS"),
                _ => (ask("ZRANGE", "0 -1 WITHSCORES", &[]), "ZPEXPIRETIME", "MEMBERS"),
            };
            let mut pairs = all.pairs();
            pairs.sort();
            let names: Vec<&[u8]> = pairs.iter().map(|(name, _)| name.bytes()).collect();
            parts.push(ask(expiries, &format!("{word} {}", names.len()), &names));
            parts.extend(pairs.into_iter().flat_map(|(name, value)| [name.clone(), value.clone()]));
        }
        kind => panic!("name the commands that read a {kind} here"),
    }
    parts
}
