//! Workloads written as text: commands, with blanks for numbers.
//!
//! Commands are separated by `;`. `{N}` is a random number below N, and `{=}` repeats the first of those. `{#}` counts the
//! rounds, and `{#%N}` and `{#/N}` are its remainder and its quotient. After a colon, as in `{:N}`, the number has
//! eight digits.

use almandine_harness::encode;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::workload::{Batch, MARK};

/// Batches of about `pipeline` commands, which are `rounds` rounds of `script` in all. Each round is one operation.
pub fn batches(script: &str, rounds: usize, pipeline: usize) -> impl Iterator<Item = Batch<'static>> {
    let per_batch = (pipeline / script.split(';').count()).max(1);
    let mut random = SmallRng::seed_from_u64(1);
    (0..rounds).step_by(per_batch).map(move |first| {
        let (mut requests, rounds) = (Vec::new(), first..rounds.min(first + per_batch));
        for round in rounds.clone() {
            for command in fill(script, round, &mut random).split(';') {
                encode(&mut requests, &command.split_whitespace().collect::<Vec<_>>());
            }
        }
        encode(&mut requests, &["ECHO", "end-of-batch"]);
        Batch { requests: requests.into(), replies: MARK.into(), operations: rounds.len() }
    })
}

/// The same batches round and round.
pub fn endless<'a>(pool: &'a [Batch<'_>]) -> impl Iterator<Item = Batch<'a>> {
    pool.iter().cycle().map(|batch| Batch { requests: (*batch.requests).into(), replies: MARK.into(), ..*batch })
}

fn fill(script: &str, round: usize, random: &mut SmallRng) -> String {
    let (mut text, mut first) = (String::new(), None);
    for (index, part) in script.split(['{', '}']).enumerate() {
        if index % 2 == 0 {
            text.push_str(part);
            continue;
        }
        let (blank, width) = part.strip_prefix(':').map_or((part, 1), |blank| (blank, 8));
        let limit = || blank.trim_start_matches(['#', '%', '/']).parse::<usize>().expect("a blank ends in a number");
        let number = match blank.as_bytes() {
            b"#" => round,
            b"=" => first.expect("a random number has come before"),
            [b'#', b'%', ..] => round % limit(),
            [b'#', b'/', ..] => round / limit(),
            _ => {
                let number = random.random_range(0..limit());
                first.get_or_insert(number);
                number
            }
        };
        text.push_str(&format!("{number:0width$}"));
    }
    text
}

#[test]
fn blanks_are_filled_and_rounds_are_batched() {
    use crate::workload::tests::commands;
    let all: Vec<Batch> = batches("SET k{#%2} {:#/2}; GET {1000} {=} {#}", 3, 4).collect();
    assert_eq!(all.iter().map(|batch| batch.operations).collect::<Vec<_>>(), [2, 1]);
    let last = commands(&all[1].requests);
    assert_eq!(last[0], ["SET", "k0", "00000001"]);
    assert!(last[1][1] == last[1][2] && last[1][3] == "2" && last[2][0] == "ECHO", "{last:?}");
}
