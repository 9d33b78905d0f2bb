//! Random requests, on so few keys that they meet.

use std::collections::BTreeSet;

use almandine_core::UnixMillis;
use fastrand::Rng;

/// Clients use so many.
pub const DATABASES: usize = 3;

pub type Command = Vec<Vec<u8>>;

pub fn words(line: &str) -> Command {
    line.split(' ').map(Into::into).collect()
}

/// Commands with their weights. A word that starts with `$` is a key of that type, one with `%` is drawn by
/// `Requests::expand`, and `a|b` is either. An underscore is a space, and a lone `~` is no word.
#[rustfmt::skip]
pub const FAMILIES: &[&[(usize, &str)]] = &[
    &[
        (6, "SET $string %value ~|~|KEEPTTL|NX|PX_%millis|PXAT_%at"), (3, "SET $any %value"), (4, "APPEND $string %value"),
        (3, "SETRANGE $string %offset %value"), (1, "GETSET|SETNX $string %value"), (1, "GETDEL $string"),
        (2, "GETEX $string PERSIST|PX_%millis"), (1, "SETEX $string 1 %value"), (1, "PSETEX $string %millis %value"),
        (2, "MSET|MSETNX $string %value $string %value"), (1, "MSETEX 2 $string %value $string %value PX %millis"),
        (3, "INCR|DECR $number"), (1, "INCRBY|DECRBY $number %count"), (2, "INCRBYFLOAT $number %score"),
        (1, "RESTORE $any 0|%millis %payload REPLACE"), (1, "DELIFEQ $number 1"), (4, "SETWITHETAG $string|$number %count ~|PX_%millis"),
        (2, "SETIFMATCH|SETIFGREATER $string %value %count"), (1, "DELIFGREATER $string %count"), (3, "GET $string"),
    ],
    &[
        (4, "SETBIT $string %offset 0|1"), (3, "BITFIELD $string SET u8 %offset %count INCRBY i13 %offset %count"),
        (2, "BITOP AND|OR|XOR $string $string $string"), (5, "PFADD $hll %element|%elements"), (2, "PFMERGE $hll $hll"),
        (3, "PFCOUNT $hll ~|~|$hll"), (1, "PFDEBUG TODENSE|GETREG $hll"),
    ],
    &[
        (3, "DEL|UNLINK $any ~|$any"), (6, "PEXPIRE $any %millis"), (1, "EXPIRE $any 1|-1"), (1, "PEXPIREAT $any %at"),
        (1, "EXPIREAT $any 1|4000000000"), (2, "PERSIST $any"), (3, "RENAME|RENAMENX $any $same"), (1, "RENAME $any $any"),
        (4, "COPY $any $same ~|DB_%database REPLACE"), (3, "MOVE $any %database"), (2, "EXISTS $any $any"),
        (1, "SORT $list|$set ALPHA STORE $list"), (1, "DBSIZE"), (2, "SWAPDB %database %database"),
        (1, "FLUSHDB|FLUSHDB|FLUSHALL"),
    ],
    &[
        (8, "LPUSH|RPUSH $list %element|%value|%elements"), (1, "LPUSHX|RPUSHX $list %element"),
        (3, "LPOP|RPOP $list ~|%count"), (2, "LINSERT $list BEFORE|AFTER %element %value"), (2, "LSET $list %index %value"),
        (2, "LREM $list %index %element"), (1, "LTRIM $list %count %index"), (2, "LMOVE $list $list LEFT|RIGHT LEFT|RIGHT"),
        (1, "RPOPLPUSH $list $list"), (1, "LMPOP 2 $list $list LEFT COUNT 2"), (2, "BLPOP|BRPOP $list $list 0"),
        (1, "BLMOVE $list $list LEFT RIGHT 0"), (1, "BRPOPLPUSH $list $list 0"), (1, "BLMPOP 0 1 $list RIGHT"),
        (1, "LLEN $list"),
    ],
    &[
        (6, "HSET|HMSET $hash %element %value"), (2, "HSET $hash %pairs"), (1, "HSETNX $hash %element %value"),
        (2, "HDEL $hash %element|%elements"), (2, "HINCRBY $hash %element %count"), (1, "HINCRBYFLOAT $hash %element %score"),
        (4, "HPEXPIRE $hash %millis FIELDS 2 %element %element"), (1, "HEXPIRE|HEXPIREAT $hash 1 FIELDS 1 %element"),
        (1, "HPEXPIREAT $hash %at FIELDS 1 %element"), (1, "HPERSIST|HGETDEL $hash FIELDS 1 %element"),
        (1, "HGETEX $hash PERSIST|PX_%millis FIELDS 1 %element"), (3, "HSETEX $hash KEEPTTL|PX_%millis FIELDS 1 %element %value"),
        (1, "HLEN $hash"),
    ],
    &[
        (8, "SADD $set %element|%count|%elements|%integers"), (2, "SREM $set %element|%count|%elements"),
        (4, "SPOP $set ~|%count|150"), (2, "SMOVE $set $set %element"), (2, "SDIFFSTORE|SINTERSTORE|SUNIONSTORE $set $set $set"),
        (1, "SCARD $set"),
    ],
    &[
        (6, "ZADD $zset ~|GT|XX %score %element"), (2, "ZADD $zset %pairs"), (2, "ZINCRBY $zset %score %element"),
        (2, "ZREM $zset %element|%elements"), (2, "ZPOPMIN|ZPOPMAX $zset %count"), (1, "ZMPOP 1 $zset MIN|MAX"),
        (1, "BZPOPMIN|BZPOPMAX $zset 0"), (1, "BZMPOP 0 1 $zset MAX"), (1, "ZREMRANGEBYRANK $zset %count %index"),
        (1, "ZREMRANGEBYSCORE $zset %score %score"), (1, "ZREMRANGEBYLEX $zset [e1 [e3"), (1, "ZRANGESTORE $zset $zset 0 %index"),
        (2, "ZDIFFSTORE|ZINTERSTORE|ZUNIONSTORE $zset 2 $zset $zset|$set"), (4, "ZPEXPIRE $zset %millis MEMBERS 2 %element %element"),
        (1, "ZEXPIRE|ZEXPIREAT $zset 1 MEMBERS 1 %element"), (1, "ZPEXPIREAT $zset %at MEMBERS 1 %element"),
        (1, "ZPERSIST $zset MEMBERS 1 %element"), (3, "GEOADD $geo %score %score %element"),
        (1, "GEOSEARCHSTORE $geo $geo FROMLONLAT 0 0 BYRADIUS 900 km"), (1, "GEORADIUS $geo 0 0 900 km STOREDIST $zset"),
        (1, "GEORADIUSBYMEMBER $geo %element 900 km STORE $geo"),
    ],
    &[
        (10, "XADD $stream ~|~|~|MAXLEN_9 *|*|0-* %element %value"), (2, "XDEL $stream %id %id"),
        (1, "XTRIM $stream MAXLEN_%count|MINID_%id"), (1, "XSETID $stream %at ENTRIESADDED 500"),
        (5, "XGROUP CREATE $stream g|g|h 0|0|$ MKSTREAM"), (1, "XGROUP DESTROY $stream g|h"), (1, "XGROUP SETID $stream g 0|$"),
        (1, "XGROUP CREATECONSUMER|DELCONSUMER $stream g c|d"),
        (6, "XREADGROUP GROUP g|g|h c|d COUNT 2 ~|~|~|NOACK|BLOCK_0 STREAMS $stream >|>|0"), (2, "XACK $stream g %id %id"),
        (2, "XCLAIM $stream g c|d 0 %id %id ~|FORCE|JUSTID"), (2, "XAUTOCLAIM $stream g c|d 0|50 0 COUNT 2"), (1, "XLEN $stream"),
    ],
];

const TYPES: [&str; 9] = ["string", "number", "hll", "list", "hash", "set", "zset", "geo", "stream"];

/// More than a block of the log holds, and than a checkpoint would copy.
const HUGE_BYTES: usize = 1100 << 10;

#[derive(Default)]
pub struct Request {
    pub database: usize,
    pub commands: Vec<Command>,
    pub keys: BTreeSet<String>,
    /// Whether it concerns keys that it does not name.
    pub is_sweeping: bool,
}

pub struct Requests {
    random: Rng,
    /// The commands that this run has. With few, they go deeper.
    templates: Vec<&'static str>,
    has_huge_values: bool,
    last_type: &'static str,
    /// What is added to the longest kind of lifetime.
    long_millis: i64,
}

fn may_block(text: &str) -> bool {
    text.starts_with("BL") || text.starts_with("BR") || text.starts_with("BZ") || text.contains("BLOCK")
}

impl Requests {
    pub fn new(mut random: Rng) -> Self {
        let (has_huge_values, odds) = (random.u8(..16) == 0, random.u8(1..4));
        let favourite = random.usize(..FAMILIES.len());
        let families = (0..).zip(FAMILIES).filter(|&(number, _)| number == favourite || random.u8(..odds) == 0);
        let templates = families.flat_map(|(_, family)| *family).flat_map(|&(weight, text)| vec![text; weight]);
        // A write and the blocked request that it serves are two transactions, and the model sees only their sum. Only
        // after a huge value can a block of the log end between them.
        let templates = templates.filter(|text| !(has_huge_values && may_block(text))).collect();
        Self { random, templates, has_huge_values, last_type: TYPES[0], long_millis: 0 }
    }

    /// For a real clock: no request blocks, and whatever does not expire within a second stays for hours.
    pub fn for_real_time(mut self) -> Self {
        self.templates.retain(|text| !may_block(text));
        Self { long_millis: 10_000_000, ..self }
    }

    pub fn draw(&mut self) -> Request {
        let database = self.random.usize(..4 * DATABASES).saturating_sub(3 * DATABASES);
        let mut request =
            Request { database, commands: vec![words(&format!("SELECT {database}"))], ..Request::default() };
        match self.random.u8(..40) {
            0 => self.add(&mut request, "MSET %fillers"),
            1 => self.add(&mut request, "DEL %filler_keys"),
            2..8 => {
                self.add(&mut request, "MULTI");
                (0..self.random.u8(2..7)).for_each(|_| self.add_any(&mut request));
                self.add(&mut request, "EXEC");
            }
            _ => self.add_any(&mut request),
        }
        request
    }

    fn add_any(&mut self, request: &mut Request) {
        let template = self.templates[self.random.usize(..self.templates.len())];
        self.add(request, template);
    }

    fn add(&mut self, request: &mut Request, template: &str) {
        let mut command = Command::new();
        for choices in template.split(' ') {
            let choice = self.random.choice(choices.split('|').collect::<Vec<_>>()).unwrap();
            let parts = if choice.starts_with('%') { vec![choice] } else { choice.split('_').collect() };
            for word in parts.into_iter().filter(|&word| word != "~") {
                if word == "%payload" {
                    command.push(crate::payload(
                        self.random.choice([&b"\x00\x01a"[..], b"\x04\x01\x01a\x01b"]).unwrap(),
                        9,
                    ));
                    continue;
                }
                command.extend(self.expand(word, &mut request.keys).into_iter().map(String::into_bytes));
            }
        }
        request.is_sweeping |= ["DBSIZE", "SWAPDB", "FLUSH"].iter().any(|name| template.starts_with(name));
        request.commands.push(command);
    }

    fn expand(&mut self, word: &str, keys: &mut BTreeSet<String>) -> Vec<String> {
        let (random, now) = (&mut self.random, UnixMillis::now().0);
        let first = random.usize(..200);
        let many = first..first + [3, 20, 140][random.usize(..3)];
        let mut key = |key: String| (keys.insert(key.clone()), key).1;
        vec![match word {
            "%elements" => return many.map(|number| format!("e{number}")).collect(),
            "%integers" => return (first..first + 4 * many.len()).map(|number| number.to_string()).collect(),
            "%pairs" => return many.flat_map(|number| [number.to_string(), number.to_string()]).collect(),
            "%filler_keys" => return many.take(60).map(|number| key(format!("filler{number}"))).collect(),
            "%fillers" => {
                let filler = |number| {
                    [key(format!("filler{number}")), random.alphabetic().to_string().repeat(random.usize(..400))]
                };
                return many.take(40).flat_map(filler).collect();
            }
            "%element" => format!("e{}", random.u8(..5)),
            "%count" => random.u8(..6).to_string(),
            "%index" => random.i8(-4..4).to_string(),
            "%offset" => random.usize(..[20, 20, 3000][first % 3]).to_string(),
            "%score" => (f64::from(random.i8(..)) / 10.0).to_string(),
            "%database" => random.usize(..DATABASES).to_string(),
            "%millis" => {
                (random.i64(1..[20, 300, 100_000][first % 3]) + [0, 0, self.long_millis][first % 3]).to_string()
            }
            "%at" => (now + random.i64(-5..200)).to_string(),
            "%id" => format!("0-{}", random.u8(1..6)),
            "%value" => {
                let len = match random.u8(..40) {
                    0 if self.has_huge_values => HUGE_BYTES,
                    0..3 => random.usize(..6000),
                    3..12 => random.usize(..300),
                    _ => random.usize(..12),
                };
                format!("{}{}", random.u16(..), random.alphabetic().to_string().repeat(len))
            }
            _ if word.len() > 1 && word.starts_with('$') => {
                self.last_type = match &word[1..] {
                    "same" => self.last_type,
                    "any" => TYPES[random.usize(..TYPES.len())],
                    name => TYPES.into_iter().find(|&known| known == name).unwrap(),
                };
                key(format!("{}{}", self.last_type, random.u8(..5) / 2))
            }
            _ => word.into(),
        }]
    }
}
