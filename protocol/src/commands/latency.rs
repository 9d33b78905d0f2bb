//! LATENCY: the delays above a threshold, and each command's histogram.

use std::collections::BTreeMap;

use super::introspection::help;
use crate::dispatch::{Call, Command, CommandError, Flags, Outcome};

pub const COMMANDS: &[Command] = &[Command::container("latency", SUBCOMMANDS).summary("Shows how long commands take.")];

const SUBCOMMANDS: &[Command] = &[
    reader("latency|latest", 2, latest)
        .summary("Gives each event's last delay, its longest, their sum and their number."),
    reader("latency|history", 3, history).summary("Gives an event's latest delays, one for each second."),
    reader("latency|graph", 3, graph).summary("Draws those."),
    reader("latency|doctor", 2, doctor).summary("Describes the events in words."),
    reader("latency|histogram", -2, histogram).summary("Counts the calls of some commands, or of all, by their times."),
    reader("latency|reset", -2, reset)
        .summary("Forgets the delays of some events, or of all.")
        .tips(&["request_policy:all_nodes", "response_policy:agg_sum"]),
    Command::new("latency|help", 2, help).summary("Lists these subcommands.").flags(&[Flags::LOADING, Flags::STALE]),
];

const fn reader(name: &'static str, arity: i32, run: fn(&mut Call<'_>) -> Outcome) -> Command {
    Command::new(name, arity, run).flags(&[Flags::ADMIN, Flags::NOSCRIPT, Flags::LOADING, Flags::STALE]).tips(&[
        "nondeterministic_output",
        "request_policy:all_nodes",
        "response_policy:special",
    ])
}

fn latest(Call { service, reply, .. }: &mut Call<'_>) -> Outcome {
    let all = service.recorder.spikes.all();
    reply.array(all.len());
    for (event, history) in all.iter() {
        let &(second, millis) = history.samples.back().expect("there is one");
        reply.array(6);
        reply.bulk(event.as_bytes());
        reply.integer(second);
        [millis, history.longest, history.sum, history.count]
            .into_iter()
            .for_each(|number| reply.integer(number as i64));
    }
    Ok(())
}

/// Those of the event that argument 2 names.
fn samples(call: &Call<'_>) -> Vec<(i64, u64)> {
    let all = call.service.recorder.spikes.all();
    let history = all.iter().find(|(event, _)| event.as_bytes() == call.args[2]);
    history.into_iter().flat_map(|(_, history)| history.samples.iter().copied()).collect()
}

fn history(call: &mut Call<'_>) -> Outcome {
    let samples = samples(call);
    call.reply.array(samples.len());
    for (second, millis) in samples {
        call.reply.array(2);
        [second, millis as i64].into_iter().for_each(|number| call.reply.integer(number));
    }
    Ok(())
}

fn graph(call: &mut Call<'_>) -> Outcome {
    const WIDTH: u64 = 50;
    let (samples, now) = (samples(call), call.store.now().0 / 1000);
    let longest = samples.iter().map(|&(_, millis)| millis).max();
    let longest =
        longest.ok_or_else(|| CommandError::quoting("ERR No samples available for event '", call.args[2], "'"))?;
    let row = |&(second, millis): &(i64, u64)| {
        format!(
            "{:>7} s ago {millis:>7} ms {}\n",
            now - second,
            "#".repeat((millis * WIDTH).div_ceil(longest) as usize)
        )
    };
    call.reply.verbatim(String::from_iter(samples.iter().map(row)).as_bytes());
    Ok(())
}

fn doctor(Call { service, reply, .. }: &mut Call<'_>) -> Outcome {
    let spikes = &service.recorder.spikes;
    let mut text = String::new();
    for (event, history) in spikes.all().iter() {
        let (count, mean, longest) = (history.count, history.sum / history.count, history.longest);
        text += &format!("{event}: {count} delays, of {mean} ms on average and {longest} ms at most.\n");
    }
    text += match text.is_empty() {
        false => "SLOWLOG GET names the commands.\n",
        true if spikes.is_on() => "No delay has reached latency-monitor-threshold.\n",
        true => "No delay is recorded, since latency-monitor-threshold is 0.\n",
    };
    reply.verbatim(text.as_bytes());
    Ok(())
}

/// Its buckets end at powers of two of microseconds.
fn histogram(Call { service, reply, args, .. }: &mut Call<'_>) -> Outcome {
    let is_named = |command: &&Command| {
        let names = [command.name, command.name.split('|').next().unwrap_or_default()];
        args.len() == 2
            || args[2..].iter().any(|name| names.iter().any(|own| name.eq_ignore_ascii_case(own.as_bytes())))
    };
    let coarse = |command: &'static Command| {
        let figures = service.figures(command);
        let fine = figures.cumulative();
        // The calls that have been timed stand for all.
        let (timed, all) = (u128::from(fine.last()?.1), u128::from(figures.calls));
        let bucket = |(nanos, calls): (u64, u64)| {
            (nanos.div_ceil(1000).next_power_of_two(), (u128::from(calls) * all / timed) as u64)
        };
        Some((command.name, figures.calls, BTreeMap::from_iter(fine.into_iter().map(bucket))))
    };
    let histograms: Vec<_> = service.table.all().filter(is_named).filter_map(coarse).collect();
    reply.map(histograms.len());
    for (name, calls, buckets) in histograms {
        reply.bulk(name.as_bytes());
        reply.map(2);
        reply.bulk(b"calls");
        reply.integer(calls as i64);
        reply.bulk(b"histogram_usec");
        reply.map(buckets.len());
        buckets.into_iter().flat_map(<[u64; 2]>::from).for_each(|number| reply.integer(number as i64));
    }
    Ok(())
}

fn reset(Call { service, reply, args, .. }: &mut Call<'_>) -> Outcome {
    let mut all = service.recorder.spikes.all();
    let before = all.len();
    all.retain(|event, _| args.len() > 2 && !args[2..].contains(&event.as_bytes()));
    reply.count(before - all.len());
    Ok(())
}
