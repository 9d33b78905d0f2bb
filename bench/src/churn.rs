//! `churn`: resident memory under writes that never end while the live data stays bounded.

use std::thread;
use std::time::{Duration, Instant};

use almandine_harness::{Client, Server, Value, encode};
use anyhow::{Context, Result, bail, ensure};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::driver::Connections;
use crate::lineup::{Kind, Lineup, split_cores};
use crate::report::{megabytes, print_heading, print_row};
use crate::workload::{Batch, OK};

const ROUNDS_PER_BATCH: usize = 128;
/// A key that is to be deleted lives for this many rounds.
const LIFETIME_ROUNDS: usize = 50_000;
/// This many keys are overwritten with values of changing size, and as many are appended to.
const RESIZED_KEYS: usize = 1000;
const MAX_VALUE_BYTES: usize = 128 << 10;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    lineup: Lineup,
    /// How long to churn each server
    #[arg(long, default_value = "60", value_parser = crate::seconds)]
    seconds: Duration,
    /// How many times to print the memory meanwhile
    #[arg(long, default_value_t = 20, value_parser = crate::count(1..=100_000))]
    samples: usize,
}

pub fn main(options: &Options) -> Result<()> {
    let core = split_cores()?;
    for contender in options.lineup.contenders(&[])? {
        if contender.kind == Kind::Floor {
            eprintln!("leaving out the floor, which cannot delete");
            continue;
        }
        let server = contender.start(Some(core))?;
        print_heading(&format!("{} under churn:", contender.name), &["When", "Commands", "Keys", "Resident MB"]);
        follow(&server, options).with_context(|| contender.failure(&server))?;
    }
    Ok(())
}

fn follow(server: &Server, options: &Options) -> Result<()> {
    let mut client = Client::connect(server.address())?;
    let sample = |client: &mut Client, when: String, commands: usize| {
        let Value::Integer(keys) = client.try_call(&["DBSIZE"])? else { bail!("DBSIZE did not give a number") };
        print_row(&[when, commands.to_string(), keys.to_string(), megabytes(server.resident_bytes())]);
        Ok(())
    };
    sample(&mut client, "empty".to_owned(), 0)?;

    // One connection keeps the commands in order, so every reply is known.
    let connection = Connections::tcp(server.address(), 1)?;
    let (mut churn, mut commands, began) = (Churn::new(), 0, Instant::now());
    for _ in 0..options.samples {
        commands += connection.drive(&mut churn, Some(options.seconds / options.samples as u32))?.operations;
        sample(&mut client, format!("{:.1} s", began.elapsed().as_secs_f64()), commands)?;
    }
    drop(connection);

    let reply = client.try_call(&["FLUSHALL"])?;
    ensure!(reply == Value::ok(), "FLUSHALL got {reply:?}");
    let flushed = Instant::now();
    for seconds in [0, 1, 5] {
        thread::sleep(Duration::from_secs(seconds).saturating_sub(flushed.elapsed()));
        sample(&mut client, format!("{seconds} s after FLUSHALL"), commands)?;
    }
    Ok(())
}

/// An endless supply of batches.
struct Churn {
    random: SmallRng,
    round: usize,
    appended_lengths: Vec<usize>,
    filler: Vec<u8>,
}

impl Churn {
    fn new() -> Self {
        let (appended_lengths, filler) = (vec![0; RESIZED_KEYS], vec![b'v'; MAX_VALUE_BYTES]);
        Self { random: SmallRng::seed_from_u64(1), round: 0, appended_lengths, filler }
    }

    fn write_round(&mut self, batch: &mut Batch<'static>) {
        let Self { random, round, appended_lengths, filler } = self;
        let mut push = |name: &str, key: String, rest: &[&[u8]], reply: &[u8]| {
            encode(batch.requests.to_mut(), &[&[name.as_bytes(), key.as_bytes()], rest].concat());
            batch.replies.to_mut().extend_from_slice(reply);
            batch.operations += 1;
        };

        let small = &filler[..random.random_range(1..200)];
        let millis = random.random_range(10..1000).to_string();
        push("SET", format!("expires:{round}"), &[small, b"PX", millis.as_bytes()], OK);
        push("SET", format!("outlives:{round}"), &[small, b"EX", b"86400"], OK);
        push("SET", format!("plain:{round}"), &[small], OK);
        if let Some(old) = round.checked_sub(LIFETIME_ROUNDS) {
            push("DEL", format!("outlives:{old}"), &[], b":1\r\n");
            push("DEL", format!("plain:{old}"), &[], b":1\r\n");
        }

        // Large values are rare, or copying them would be all that the server does.
        if round.is_multiple_of(8) {
            let key = random.random_range(0..RESIZED_KEYS);
            let scale = MAX_VALUE_BYTES >> random.random_range(0..16);
            push("SET", format!("resized:{key}"), &[&filler[..random.random_range(scale / 2..=scale)]], OK);

            let (length, piece) = (&mut appended_lengths[key], &filler[..random.random_range(1..4000)]);
            if *length + piece.len() <= MAX_VALUE_BYTES {
                *length += piece.len();
                push("APPEND", format!("appended:{key}"), &[piece], format!(":{length}\r\n").as_bytes());
            } else {
                *length = small.len();
                push("SET", format!("appended:{key}"), &[small], OK);
            }
        }
        *round += 1;
    }
}

impl Iterator for Churn {
    type Item = Batch<'static>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut batch = Batch { requests: Vec::new().into(), replies: Vec::new().into(), operations: 0 };
        (0..ROUNDS_PER_BATCH).for_each(|_| self.write_round(&mut batch));
        Some(batch)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;
    use crate::workload::tests::{commands, values};

    #[test]
    fn the_replies_are_a_stores_and_the_live_data_is_bounded() {
        let (mut churn, mut lengths) = (Churn::new(), HashMap::new());
        // Half of the values start full, so that they shrink within the test.
        for key in 0..RESIZED_KEYS / 2 {
            churn.appended_lengths[key] = MAX_VALUE_BYTES;
            lengths.insert(format!("appended:{key}"), MAX_VALUE_BYTES);
        }
        for batch in churn.take((LIFETIME_ROUNDS + 5000) / ROUNDS_PER_BATCH) {
            let replies = commands(&batch.requests).into_iter().map(|words| match words[0].as_str() {
                "DEL" => Value::Integer(lengths.remove(&words[1]).is_some().into()),
                "APPEND" => {
                    let length = lengths.entry(words[1].clone()).or_default();
                    *length += words[2].len();
                    Value::Integer(*length as i64)
                }
                _ if words.get(3).is_some_and(|option| option == "PX") => Value::ok(),
                _ => {
                    lengths.insert(words[1].clone(), words[2].len());
                    Value::ok()
                }
            });
            assert_eq!(replies.collect::<Vec<_>>(), values(&batch.replies));
        }
        assert!(lengths.len() <= 2 * (LIFETIME_ROUNDS + RESIZED_KEYS));
        assert!(lengths.values().all(|&length| length <= MAX_VALUE_BYTES));
    }
}
