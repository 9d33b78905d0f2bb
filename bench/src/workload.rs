//! Batches of requests, each with the exact bytes that must come back.
//!
//! Keys are eight decimal digits and every value is the letter `v` repeated, so every reply is known in advance, and
//! checking it is one comparison of memory.

use std::borrow::Cow;
use std::ops::Range;

use almandine_harness::encode;
use anyhow::{Error, Result, ensure};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rand_distr::Zipf;

const KEY_DIGITS: usize = 8;
const BLANK_KEY: &[u8] = &[b'#'; KEY_DIGITS];
pub const MAX_KEYS: u64 = 100_000_000;
pub const OK: &[u8] = b"+OK\r\n";

/// The reply to `ECHO end-of-batch`.
pub const MARK: &[u8] = b"$12\r\nend-of-batch\r\n";

/// Enough requests that the keys of a large store do not stay in the processor's caches from one lap to the next.
pub const POOL_REQUESTS: usize = 4_000_000;
const POOL_BYTES: usize = 512 << 20;

/// What one connection sends before it waits.
pub struct Batch<'a> {
    pub requests: Cow<'a, [u8]>,
    /// All that must come back. Or [`MARK`] alone, which stands for any replies but errors, and then that.
    pub replies: Cow<'a, [u8]>,
    pub operations: usize,
}

/// The keys and values that a server holds.
#[derive(Clone, Copy, clap::Args)]
pub struct Dataset {
    /// How many keys there are
    #[arg(long, default_value_t = 10_000_000, value_parser = crate::count(1..=MAX_KEYS))]
    pub keys: usize,
    /// Bytes in each value
    #[arg(long, default_value_t = 8, value_parser = crate::count(0..=512 << 20))]
    pub value_size: usize,
}

/// A request with a blank for its key, and its reply.
pub struct Template {
    request: Vec<u8>,
    key_at: Option<usize>,
    reply: Vec<u8>,
}

impl Template {
    fn new(command: &[&[u8]], reply: &[u8]) -> Self {
        let mut request = Vec::new();
        encode(&mut request, command);
        let key_at = request.windows(KEY_DIGITS).position(|bytes| bytes == BLANK_KEY);
        Self { request, key_at, reply: reply.to_vec() }
    }

    pub fn ping() -> Self {
        Self::new(&[b"PING"], b"+PONG\r\n")
    }

    fn write(&self, wire: &mut Vec<u8>, key: usize) {
        let start = wire.len();
        wire.extend_from_slice(&self.request);
        if let Some(offset) = self.key_at {
            wire[start + offset..][..KEY_DIGITS].copy_from_slice(&key_text(key));
        }
    }
}

pub fn key_text(mut key: usize) -> [u8; KEY_DIGITS] {
    let mut digits = [b'0'; KEY_DIGITS];
    for digit in digits.iter_mut().rev() {
        *digit += (key % 10) as u8;
        key /= 10;
    }
    digits
}

impl Dataset {
    pub fn value(self) -> Vec<u8> {
        vec![b'v'; self.value_size]
    }

    pub fn get(self) -> Template {
        let reply = [format!("${}\r\n", self.value_size).as_bytes(), &self.value(), b"\r\n"].concat();
        Template::new(&[b"GET", BLANK_KEY], &reply)
    }

    pub fn set(self) -> Template {
        Template::new(&[b"SET", BLANK_KEY, &self.value()], OK)
    }

    /// Writes every key once, with `per_batch` SETs a batch. Batches are made as they are needed: together they are
    /// larger than the data.
    pub fn load(self, per_batch: usize) -> impl Iterator<Item = Batch<'static>> {
        let set = self.set();
        split(0..self.keys, per_batch).map(move |keys| {
            let operations = keys.len();
            let mut requests = Vec::with_capacity(operations * set.request.len());
            keys.for_each(|key| set.write(&mut requests, key));
            Batch { requests: requests.into(), replies: OK.repeat(operations).into(), operations }
        })
    }

    /// Like [`Self::load`], in MSETs of 16 keys, which Valkey takes faster than SETs or long MSETs.
    pub fn load_by_mset(self, per_batch: usize) -> impl Iterator<Item = Batch<'static>> {
        let mut pair = Template::new(&[BLANK_KEY, &self.value()], b"");
        let header_bytes = b"*2\r\n".len();
        pair.request.drain(..header_bytes);
        pair.key_at = pair.key_at.map(|offset| offset - header_bytes);
        split(0..self.keys, per_batch).map(move |keys| {
            let (mut requests, mut replies) = (Vec::new(), Vec::new());
            for group in split(keys.clone(), 16) {
                requests.extend_from_slice(format!("*{}\r\n$4\r\nMSET\r\n", 1 + 2 * group.len()).as_bytes());
                group.for_each(|key| pair.write(&mut requests, key));
                replies.extend_from_slice(OK);
            }
            Batch { requests: requests.into(), replies: replies.into(), operations: keys.len() }
        })
    }
}

fn split(keys: Range<usize>, length: usize) -> impl Iterator<Item = Range<usize>> {
    let end = keys.end;
    keys.step_by(length).map(move |first| first..end.min(first + length))
}

/// How keys are drawn.
pub enum Keys {
    Uniform(usize),
    Zipf(usize, Zipf<f64>),
}

impl Keys {
    pub fn zipf(count: usize, exponent: f64) -> Result<Self> {
        ensure!((0.0..=100.0).contains(&exponent), "the Zipf exponent must be from 0 to 100");
        Ok(Self::Zipf(count, Zipf::new(count as f64, exponent).map_err(Error::msg)?))
    }

    pub fn draw(&self, random: &mut SmallRng) -> usize {
        /// A prime above `MAX_KEYS`, so that multiplying by it permutes the keys. The popular ones are then not
        /// neighbours in the order of loading, which would flatter a log.
        const SCATTER: usize = 1_000_000_007;
        match *self {
            Self::Uniform(count) => random.random_range(0..count),
            Self::Zipf(count, ranks) => random.sample(ranks) as usize * SCATTER % count,
        }
    }
}

/// Batches that are built before the clock starts, and sent round and round.
pub struct Pool {
    requests: Vec<u8>,
    replies: Vec<u8>,
    /// Each batch's part of `requests` and of `replies`.
    batches: Vec<(Range<usize>, Range<usize>)>,
    pipeline: usize,
}

impl Pool {
    /// Builds about `size` requests, each from a template that is drawn by its weight. The same arguments always give
    /// the same pool.
    pub fn new(mix: &[(usize, Template)], keys: &Keys, pipeline: usize, size: usize) -> Self {
        let tickets: Vec<usize> =
            mix.iter().enumerate().flat_map(|(index, (weight, _))| vec![index; *weight]).collect();
        let mut random = SmallRng::seed_from_u64(1);
        let mut pool = Self { requests: Vec::new(), replies: Vec::new(), batches: Vec::new(), pipeline };
        let (mut drawn, mut drawn_before, mut replies) = (Vec::new(), Vec::new(), 0..0);
        while pool.batches.len() * pipeline < size && pool.requests.len() + pool.replies.len() < POOL_BYTES {
            drawn.clear();
            drawn.extend((0..pipeline).map(|_| tickets[random.random_range(0..tickets.len())]));
            let start = pool.requests.len();
            drawn.iter().for_each(|&index| mix[index].1.write(&mut pool.requests, keys.draw(&mut random)));
            // Batches of one operation share their replies, which then stay in the cache.
            if drawn != drawn_before {
                let start = pool.replies.len();
                drawn.iter().for_each(|&index| pool.replies.extend_from_slice(&mix[index].1.reply));
                replies = start..pool.replies.len();
                drawn_before.clone_from(&drawn);
            }
            pool.batches.push((start..pool.requests.len(), replies.clone()));
        }
        pool
    }

    pub fn endless(&self) -> impl Iterator<Item = Batch<'_>> {
        self.batches.iter().cycle().map(|(requests, replies)| Batch {
            requests: self.requests[requests.clone()].into(),
            replies: self.replies[replies.clone()].into(),
            operations: self.pipeline,
        })
    }
}

#[cfg(test)]
pub mod tests {
    use almandine_harness::Value;

    use super::*;

    pub fn values(mut wire: &[u8]) -> Vec<Value> {
        std::iter::from_fn(|| (!wire.is_empty()).then(|| Value::read(&mut wire).unwrap())).collect()
    }

    pub fn commands(wire: &[u8]) -> Vec<Vec<String>> {
        values(wire).iter().map(|command| command.items().iter().map(Value::text).collect()).collect()
    }

    fn lines(batch: &Batch) -> Vec<String> {
        commands(&batch.requests).iter().map(|words| words.join(" ")).collect()
    }

    #[test]
    fn a_load_writes_every_key_once() {
        let dataset = Dataset { keys: 3, value_size: 2 };
        let sets: Vec<_> =
            dataset.load(2).map(|batch| (lines(&batch).join(","), values(&batch.replies).len())).collect();
        assert_eq!(sets, [("SET 00000000 vv,SET 00000001 vv".into(), 2), ("SET 00000002 vv".into(), 1)]);
        let msets: Vec<_> = dataset.load_by_mset(2).flat_map(|batch| lines(&batch)).collect();
        assert_eq!(msets, ["MSET 00000000 vv 00000001 vv", "MSET 00000002 vv"]);
        let long = Dataset { keys: 40, ..dataset }.load_by_mset(100).next().unwrap();
        assert_eq!(commands(&long.requests).iter().map(|words| words.len() / 2).collect::<Vec<_>>(), [16, 16, 8]);
        assert_eq!(values(&long.replies).len(), 3);
        assert_eq!(&key_text(98_765_432), b"98765432");
    }

    #[test]
    fn a_mix_keeps_its_ratio_and_each_reply_matches_its_request() {
        let dataset = Dataset { keys: 10, value_size: 3 };
        let pool = Pool::new(&[(75, dataset.get()), (25, dataset.set())], &Keys::Uniform(10), 4, 4000);
        let mut gets = 0;
        for batch in pool.endless().take(1000) {
            let (commands, replies) = (commands(&batch.requests), values(&batch.replies));
            assert_eq!((commands.len(), replies.len(), batch.operations), (4, 4, 4));
            for (command, reply) in commands.iter().zip(replies) {
                assert!(command[1].parse::<usize>().unwrap() < 10);
                assert_eq!(reply, if command[0] == "GET" { Value::bulk("vvv") } else { Value::ok() });
                gets += usize::from(command[0] == "GET");
            }
        }
        assert!((2850..3150).contains(&gets), "{gets}");
    }

    #[test]
    fn zipf_reaches_every_key_and_draws_the_first_twice_as_often_as_the_second() {
        let (keys, mut random) = (Keys::zipf(100, 1.0).unwrap(), SmallRng::seed_from_u64(1));
        let mut counts = [0_u32; 100];
        (0..100_000).for_each(|_| counts[keys.draw(&mut random)] += 1);
        counts.sort();
        assert!(counts[0] > 0 && (1.9..2.1).contains(&(f64::from(counts[99]) / f64::from(counts[98]))), "{counts:?}");
        assert!(Keys::zipf(100, -1.0).is_err() && Keys::zipf(100, f64::INFINITY).is_err());
    }
}
