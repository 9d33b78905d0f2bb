//! Random arguments, drawn from pools small enough that commands meet each other's keys and values.

use std::ops::RangeInclusive;
use std::sync::LazyLock;
use std::time::{Duration, UNIX_EPOCH};

use fastrand::Rng;

use super::command::{Argument, Command, arguments};

const PLAIN_KEYS: [&str; 8] = ["k0", "k1", "k2", "k3", "k4", "k5", "k10", "K1"];
const ODD_KEYS: [&[u8]; 9] =
    [b"", b"\0", b"k\0a", b"k\0b", b"\xff\xfe\r\n", b"k*", b"[k]-^\\", b"eightlen", b"a key of 17 bytes"];

const TYPED_KEYS: [&str; 8] = ["bits", "geo", "hash", "hll", "list", "set", "stream", "zset"];
const MANY_ELEMENTS: usize = 1500;

const EDGE_INTEGERS: [i64; 12] = [
    i64::MAX,
    i64::MAX - 1,
    i64::MIN,
    i64::MIN + 1,
    i64::MAX / 2 + 1,
    i32::MAX as i64,
    i32::MAX as i64 + 1,
    i32::MIN as i64,
    i32::MIN as i64 - 1,
    u32::MAX as i64,
    1 << 32,
    512 << 20,
];

#[rustfmt::skip]
const NOT_INTEGERS: [&str; 18] = [
    "", " 1", "1 ", "+1", "01", "-0", "-", "1.5", "1e3", "0x10", "one", "1\0", "1\r\n", "nan", "inf",
    "9223372036854775808", "-9223372036854775809", "100000000000000000000000000000",
];

#[rustfmt::skip]
const ODD_FLOATS: [&str; 40] = [
    "0", "-0", "0.0", "-0.0", ".5", "5.", "+1.5", "1e3", "1E-3", "5.0e+3", "0.1", "0.2", "1e17", "1e30", "-1e30", "1e-17",
    "1e-20", "-1e-20", "1e308", "1e309", "1e4000", "1e4932", "1e5000", "1e-5000", "3.14159265358979323846264338327950288",
    "0x10", "0X1.8p3", "-0x.1", "0x", "inf", "-inf", "+Infinity", "infinit", "nan", "-NaN", "1e", ".", "1.2.3", "1,5", "1_0",
];

const JUNK: [&[u8]; 8] = [b"bogus", b"", b"N", b"nxx", b"two\r\n+lines", b"nul\0byte", b"\xff\xfe", b"100%s 'quoted'"];

/// The Unix time in seconds around which absolute expiries lie: the year 2096.
const FAR_FUTURE_SECONDS: i64 = 4_000_000_000;

/// Relative expiries are distinct multiples of this, so no delay changes their order or lets one pass.
const LIFETIME_STEP_SECONDS: i64 = 100_000;
const LIFETIME_STEPS: i64 = 1 << 24;

#[derive(Clone, Copy)]
pub enum Unit {
    Seconds = 1,
    Millis = 1000,
}

impl Unit {
    /// Whether a key's expiry time was named by a command, rather than reckoned from a server's clock.
    pub fn is_absolute(self, time: i64) -> bool {
        let seconds = time / self as i64;
        (FAR_FUTURE_SECONDS..FAR_FUTURE_SECONDS + 10).contains(&seconds)
            || seconds > 2 * LIFETIME_STEPS * LIFETIME_STEP_SECONDS
    }
}

/// An expiry in Unix milliseconds, without what a server's clock has added to it. That holds for half a day's run.
pub fn steady(time: i64) -> i64 {
    const STEP_MILLIS: i64 = 1000 * LIFETIME_STEP_SECONDS;
    static ORIGIN: LazyLock<Duration> = LazyLock::new(|| UNIX_EPOCH.elapsed().expect("it is after 1970"));
    if time < 0 || Unit::Millis.is_absolute(time) {
        return time;
    }
    (time - ORIGIN.as_millis() as i64 + STEP_MILLIS / 2) / STEP_MILLIS
}

pub struct Dice {
    rng: Rng,
    protocol: u8,
    lifetime_step: i64,
}

impl Dice {
    pub fn new(seed: u64, protocol: u8) -> Self {
        Self { rng: Rng::with_seed(seed), protocol, lifetime_step: 0 }
    }

    /// The command that puts a connection on this run's protocol.
    pub fn hello(&self) -> Command {
        arguments!["HELLO", self.protocol.to_string()]
    }

    pub fn below(&mut self, limit: usize) -> usize {
        self.rng.usize(..limit)
    }

    pub fn one_in(&mut self, odds: usize) -> bool {
        self.below(odds) == 0
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    /// Several groups of arguments, one after another.
    pub fn repeat(&mut self, times: RangeInclusive<usize>, group: fn(&mut Self) -> Vec<Argument>) -> Vec<Argument> {
        (0..self.rng.usize(times)).flat_map(|_| group(self)).collect()
    }

    /// A name or an option, in upper, lower or mixed case.
    pub fn word(&mut self, word: &str) -> Argument {
        match self.below(4) {
            0 => word.bytes().map(|b| if self.rng.bool() { b.to_ascii_uppercase() } else { b }).collect(),
            1 => word.to_ascii_lowercase().into(),
            _ => word.to_ascii_uppercase().into(),
        }
    }

    pub fn one_of(&mut self, words: &[&str]) -> Argument {
        let word = self.pick(words);
        self.word(word)
    }

    /// Neither a number, nor a command, nor an option.
    pub fn junk(&mut self) -> Argument {
        if self.one_in(10) { b"long".repeat(self.pick(&[15, 31, 32, 50])) } else { self.pick(&JUNK).to_vec() }
    }

    pub fn text(&mut self, alphabet: &[u8], length: RangeInclusive<usize>) -> Argument {
        (0..self.rng.usize(length)).map(|_| self.pick(alphabet)).collect()
    }

    pub fn key(&mut self) -> Argument {
        match self.below(20) {
            // Long keys differ only in their last byte.
            0 => [vec![b'k'; self.pick(&[255, 1100, 1100, 5000])], self.text(b"01", 1..=1)].concat(),
            1..=3 => self.pick(&ODD_KEYS).to_vec(),
            4..=8 => {
                let kind = self.pick(&TYPED_KEYS);
                self.key_of(kind)
            }
            _ => self.pick(&PLAIN_KEYS).into(),
        }
    }

    /// Mostly one of four keys that are kept for one of `TYPED_KEYS`, and otherwise any key.
    pub fn key_of(&mut self, kind: &str) -> Argument {
        assert!(TYPED_KEYS.contains(&kind));
        if self.one_in(12) { self.key() } else { format!("{kind}{}", self.below(4)).into() }
    }

    /// An element of a collection: mostly one of a few, or one of `many_elements`, and now and then too long to pack.
    pub fn element(&mut self) -> Argument {
        match self.below(100) {
            0..45 => self.pick(&["a", "b", "c", "d", "ab", "", "1", "2", "-7", "10"]).into(),
            45..80 => format!("e{}", self.below(MANY_ELEMENTS)).into(),
            80..88 => self.integer(-300..=300),
            88..94 => self.pick(&ODD_KEYS).to_vec(),
            94..99 => self.text(b"ab", 13..=26),
            _ => [vec![b'x'; self.pick(&[62, 63, 64, 127, 255, 300, 9000])], self.text(b"01", 1..=1)].concat(),
        }
    }

    /// A run of distinct elements, which brings a collection near the end of its packed form, or well past it.
    pub fn many_elements(&mut self) -> Vec<Argument> {
        let (first, count) = (self.below(MANY_ELEMENTS), self.pick(&[20, 60, 125, 130, 520, 1200]));
        (first..first + count).map(|number| format!("e{}", number % MANY_ELEMENTS).into()).collect()
    }

    /// One key or a few, and now and then more than fit in a prefetch group.
    pub fn keys(&mut self) -> Vec<Argument> {
        let most = if self.one_in(30) { 70 } else { 3 };
        self.repeat(1..=most, |dice| vec![dice.key()])
    }

    pub fn value(&mut self) -> Argument {
        let length = match self.below(100) {
            0..30 => return self.pick(&["", "a", "1", "hello world"]).into(),
            30..50 => return self.integer(-20..=20),
            50..60 => return self.float(),
            60..88 => self.below(70),
            88..97 => self.below(5000),
            97..99 => self.rng.usize(16_300..16_500),
            _ => self.pick(&[32 << 10, 64 << 10, 100 << 10]) + self.below(100) - 50,
        };
        let mut bytes = vec![0; length];
        self.rng.fill(&mut bytes);
        bytes
    }

    /// Mostly a number from `usual`; otherwise one at the edge of a type's range, or something that is no integer.
    pub fn integer(&mut self, usual: RangeInclusive<i64>) -> Argument {
        match self.below(16) {
            0 => self.pick(&EDGE_INTEGERS).to_string().into(),
            1 => self.pick(&NOT_INTEGERS).into(),
            _ => self.rng.i64(usual).to_string().into(),
        }
    }

    pub fn float(&mut self) -> Argument {
        match self.below(10) {
            0 | 1 => self.pick(&ODD_FLOATS).into(),
            2 => self.integer(-5..=5),
            3 => format!("{}e{}", self.rng.i32(-999..1000), self.rng.i32(-22..22)).into(),
            4 => self.long_float("", b"0123456789000999", 'e'),
            5 => self.long_float("0x", b"0123456789abcdef000888fff", 'p'),
            _ => format!("{}.{}", self.rng.i32(-999..1000), self.rng.u32(..1000)).into(),
        }
    }

    /// Often more digits than a significand holds, so that rounding decides.
    fn long_float(&mut self, prefix: &str, digits: &[u8], marker: char) -> Argument {
        let exponent = format!("{marker}{}", self.rng.i32(-70..30));
        [prefix.into(), self.text(digits, 0..=22), ".".into(), self.text(digits, 0..=22), exponent.into()].concat()
    }

    /// A blocking command's timeout, in seconds.
    pub fn timeout(&mut self) -> Argument {
        match self.below(8) {
            0 => self.integer(-1..=1),
            1 => self.pick(&["-0.0001", "-0.002", "1e15", "1e17", "1e400", "inf", "nan", "1.", "1 "]).into(),
            _ => self.pick(&["0", "1", "0.5"]).into(),
        }
    }

    pub fn database(&mut self) -> Argument {
        if self.one_in(6) { self.integer(-1..=16) } else { self.below(2).to_string().into() }
    }

    /// A relative expiry: invalid, already over, or more than a day away.
    pub fn lifetime(&mut self, unit: Unit) -> Argument {
        match self.below(16) {
            0 => self.pick(&NOT_INTEGERS).into(),
            1 => self.pick(&[0, -1, -100_000, i64::MIN, i64::MAX, i64::MAX / 1000 * unit as i64]).to_string().into(),
            _ => {
                // An odd stride visits every step before it repeats one.
                self.lifetime_step = (self.lifetime_step + 10_368_889) % LIFETIME_STEPS;
                ((self.lifetime_step + 1) * LIFETIME_STEP_SECONDS * unit as i64).to_string().into()
            }
        }
    }

    /// An absolute expiry: invalid, long past, or decades away.
    pub fn deadline(&mut self, unit: Unit) -> Argument {
        let time = match (self.below(16), unit) {
            (0, _) => return self.pick(&NOT_INTEGERS).into(),
            (1, _) => self.pick(&[0, -1, i64::MIN, i64::MAX, i64::MAX / 1000, i64::MAX / 1000 + 1]),
            (2, _) => self.pick(&[1, 1_000_000_000]) * unit as i64,
            (_, Unit::Seconds) => FAR_FUTURE_SECONDS + self.rng.i64(0..3),
            (_, Unit::Millis) => FAR_FUTURE_SECONDS * 1000 + self.pick(&[0, 1, 499, 500, 999, 1000]),
        };
        time.to_string().into()
    }

    /// A glob, well-formed or not.
    pub fn pattern(&mut self) -> Argument {
        const PATTERNS: [&str; 12] =
            ["*", "k*", "k?", "*1*", "k[0-2]", "k[2-0]", "k[^01]", "[kK]1", "k\\*", "?", "k\0?", "*k*k*0"];
        if self.one_in(3) { self.text(b"kk01***??[]^-\\\xff", 0..=6) } else { self.pick(&PATTERNS).into() }
    }
}
