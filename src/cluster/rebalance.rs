//! Evening out the slots.

use std::collections::HashMap;
use std::thread;
use std::time::{Duration, Instant};

use almandine_core::slots::{SLOTS, Slots};
use almandine_protocol::Value;

use super::remote::{Access, Remote, text_of};
use super::say;
use crate::failure::Failure;
use crate::progress::{Display, Progress};

/// So many jobs run at a time.
const WAVE: usize = 8;

const HELP: &str = "no slot is lost. Mend that, and run this again";

#[derive(Debug)]
struct Primary {
    id: String,
    address: String,
    slots: Vec<u16>,
}

/// By places among the primaries.
#[derive(Debug, PartialEq, Eq)]
struct Move {
    from: usize,
    to: usize,
    slots: Slots,
}

/// Those that have not failed, from a reply to CLUSTER NODES.
fn primaries(nodes: &str) -> Vec<Primary> {
    let primary = |line: &str| {
        let [id, address, flags, _, _, _, _, _, ranges @ ..] = &line.split(' ').collect::<Vec<_>>()[..] else {
            return None;
        };
        let range = |text: &&str| {
            let (first, last) = text.split_once('-').unwrap_or((text, text));
            Some(first.parse::<u16>().ok()?..=last.parse().ok()?)
        };
        let has = |flag: &str| flags.split(',').any(|own| own == flag);
        let (id, address, slots) =
            (id.to_string(), address.split('@').next()?.into(), ranges.iter().filter_map(range).flatten().collect());
        (has("master") && !has("fail") && !has("fail?")).then_some(Primary { id, address, slots })
    };
    nodes.lines().filter_map(primary).collect()
}

/// Moves as few as it can.
fn plan(primaries: &[Primary]) -> Vec<Move> {
    let mut order: Vec<usize> = (0..primaries.len()).collect();
    order.sort_by_key(|&at| std::cmp::Reverse(primaries[at].slots.len()));
    let share =
        |rank: usize| usize::from(SLOTS) / primaries.len() + usize::from(rank < usize::from(SLOTS) % primaries.len());
    let spare = order
        .iter()
        .enumerate()
        .flat_map(|(rank, &from)| primaries[from].slots.iter().skip(share(rank)).map(move |&slot| (from, slot)));
    let wanted =
        order.iter().enumerate().flat_map(|(rank, &to)| (primaries[to].slots.len()..share(rank)).map(move |_| to));
    let pairs: Vec<_> = spare.zip(wanted).map(|((from, slot), to)| ((from, to), slot)).collect();
    let moves = pairs.chunk_by(|one, other| one.0 == other.0);
    moves
        .map(|run| Move { from: run[0].0.0, to: run[0].0.1, slots: run.iter().map(|&(_, slot)| slot).collect() })
        .collect()
}

/// The fields of a node's exports, the latest first.
fn exports(remote: &mut Remote) -> Result<Vec<HashMap<String, String>>, Failure> {
    let items = |value: Value| if let Value::Array(items) = value { items } else { Vec::new() };
    let fields =
        |job: Value| items(job).as_chunks().0.iter().map(|[name, value]| (text_of(name), text_of(value))).collect();
    let jobs = items(remote.run("CLUSTER GETSLOTMIGRATIONS")?).into_iter().map(fields);
    Ok(jobs
        .filter(|job: &HashMap<_, String>| job.get("operation").is_some_and(|operation| operation == "EXPORT"))
        .collect())
}

/// Runs some jobs to their ends, and shows `report` how many slots' worth they have done.
fn run_wave(
    moves: &[Move],
    primaries: &[Primary],
    access: &Access,
    report: &mut dyn FnMut(u64),
) -> Result<(), Failure> {
    let mut jobs = Vec::new();
    for Move { from, to, slots } in moves {
        let mut source = Remote::connect(&primaries[*from].address, access)?;
        let ranges: Vec<String> = slots.ranges().map(|range| format!("{} {}", range.start(), range.end())).collect();
        source.run(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE {} NODE {}", ranges.join(" "), primaries[*to].id))?;
        let name = exports(&mut source)?.first().and_then(|job| job.get("name").cloned());
        jobs.push((source, name, slots.len() as u64));
    }
    loop {
        let (mut done, mut is_over) = (0, true);
        for (source, name, slots) in &mut jobs {
            let job = exports(source)?.into_iter().find(|job| job.get("name") == name.as_ref()).unwrap_or_default();
            let field = |name: &str| job.get(name).map_or("", String::as_str);
            let [sent, total] = ["keys_sent", "keys_total"].map(|name| field(name).parse::<u64>().unwrap_or(0));
            match field("state") {
                "failed" | "cancelled" => {
                    return Err(Failure::new(format!("a job has ended: {}", field("message").escape_debug()), HELP));
                }
                // A node may keep no record of jobs that are over.
                "success" | "" => done += *slots,
                _ => (done, is_over) = (done + *slots * sent / total.max(1), false),
            }
        }
        report(done);
        if is_over {
            return Ok(());
        }
        thread::sleep(Duration::from_millis(20));
    }
}

pub fn run(address: &str, access: &Access) -> Result<(), Failure> {
    let (mut entry, began) = (Remote::connect(address, access)?, Instant::now());
    let before = primaries(&entry.text("CLUSTER NODES")?);
    let served: usize = before.iter().map(|primary| primary.slots.len()).sum();
    if served != usize::from(SLOTS) {
        return Err(Failure::new(
            format!("only {served} of the {SLOTS} slots have a primary that can be reached"),
            HELP,
        ));
    }
    let moves = plan(&before);
    let count = |moves: &[Move]| moves.iter().map(|each| each.slots.len() as u64).sum::<u64>();
    for Move { from, to, slots } in &moves {
        say(&format!("{} slots from {} to {}", slots.len(), before[*from].address, before[*to].address));
    }
    let (mut progress, mut done) = (Progress::new(Display::Bar, "moving slots", count(&moves)), 0);
    for wave in moves.chunks(WAVE) {
        run_wave(wave, &before, access, &mut |more| progress.set(done + more))?;
        done += count(wave);
    }
    drop(progress);
    let moved_at = Instant::now();
    while !plan(&primaries(&entry.text("CLUSTER NODES")?)).is_empty() {
        if moved_at.elapsed() > Duration::from_secs(10) {
            return Err(Failure::new("the jobs are over, and the slots are still uneven", HELP));
        }
        thread::sleep(Duration::from_millis(20));
    }
    say(&format!(
        "Moved {done} slots in {:.1} seconds. The {} primaries are even.",
        began.elapsed().as_secs_f64(),
        before.len()
    ));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_too_much_moves_and_only_to_primaries_that_are_up() {
        let nodes = "a h:1@2 myself,master - 0 0 1 connected 0-9999 [5->-b]\nb h:3@4,name master - 0 0 2 connected 10000 10001-16383\n\
                     c h:5@6 master - 0 0 0 connected\nd h:7@8 slave a 0 0 1 connected\ne h:9@10 master,fail - 0 0 0 disconnected\n";
        let moves = [(0, 5462..=9999), (1, 15461..=16383)].map(|(from, range)| Move {
            from,
            to: 2,
            slots: Slots::from_iter([range]),
        });
        assert_eq!(plan(&primaries(nodes)), moves);
    }
}
