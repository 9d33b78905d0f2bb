//! MEMORY: what takes how much.

use almandine_core::{Eviction, Usage, resident_bytes};

use super::introspection::help;
use crate::dispatch::{Call, Command, CommandError, Flags, KeyFlags, KeySpec, Outcome};

pub const COMMANDS: &[Command] =
    &[Command::container("memory", SUBCOMMANDS).summary("Tells what takes how much memory.")];

const REPORT_TIPS: &[&str] = &["nondeterministic_output", "request_policy:all_shards", "response_policy:special"];

const SUBCOMMANDS: &[Command] = &[
    Command::new("memory|doctor", 2, doctor).summary("Says in words what is amiss with the memory.").tips(REPORT_TIPS),
    Command::new("memory|malloc-stats", 2, allocator_statistics)
        .summary("Says that the allocator has no report of its own.")
        .flags(&[Flags::LOADING])
        .tips(REPORT_TIPS),
    Command::new("memory|purge", 2, purge)
        .summary("Has the allocator give back what it can spare.")
        .flags(&[Flags::LOADING])
        .tips(&["request_policy:all_shards", "response_policy:all_succeeded"]),
    Command::new("memory|stats", 2, statistics).summary("Lists the parts of the memory in use.").tips(REPORT_TIPS),
    Command::new("memory|usage", -3, usage)
        .summary("Tells how many bytes a key takes. SAMPLES has no effect, since nothing is sampled.")
        .flags(&[Flags::READONLY])
        .keys(&[KeySpec::at(2, &[KeyFlags::RO])]),
    Command::new("memory|help", 2, help).summary("Lists these subcommands.").flags(&[Flags::LOADING, Flags::STALE]),
];

fn usage(call: &mut Call<'_>) -> Outcome {
    for position in (3..call.args.len()).step_by(2) {
        let is_samples = call.args[position].eq_ignore_ascii_case(b"samples") && position + 1 < call.args.len();
        if !is_samples || call.integer(position + 1)? < 0 {
            return Err(CommandError::SYNTAX);
        }
    }
    match call.store.peek(call.key(2))? {
        Some(record) => call.reply.count(record.memory_bytes()),
        None => call.reply.null(),
    }
    Ok(())
}

fn statistics(call: &mut Call<'_>) -> Outcome {
    let usage @ Usage { index, records, heap, timers, outside, ring, dead, stranded } = call.store.usage();
    let keys: u64 = call.store.statistics().databases.iter().map(|counts| counts.keys).sum();
    let figures = [
        ("total.allocated", usage.total()),
        ("clients.normal", outside),
        ("aof.buffer", ring),
        ("overhead.total", usage.total() - records - heap),
        ("keys.count", keys),
        ("keys.bytes-per-key", (index + records + heap + timers).checked_div(keys).unwrap_or(0)),
        ("dataset.bytes", records + heap),
        ("store.index", index),
        ("store.records", records),
        ("store.heap", heap),
        ("store.timers", timers),
        ("store.dead", dead),
        ("store.stranded", stranded),
    ];
    call.reply.map(figures.len());
    for (name, figure) in figures {
        call.reply.bulk(name.as_bytes());
        call.reply.count(figure as usize);
    }
    Ok(())
}

fn doctor(call: &mut Call<'_>) -> Outcome {
    /// Less than this is not worth a word.
    const NOTABLE_BYTES: u64 = 64 << 20;
    let (usage, cap) = (call.store.usage(), call.limits.cap);
    let is_notable = |bytes: u64| bytes > NOTABLE_BYTES.max(usage.total() / 2);
    let spare = resident_bytes().unwrap_or(0).saturating_sub(usage.total());
    let is_full = cap.eviction == Eviction::Never && (1..usage.counted(cap.bytes)).contains(&cap.bytes);
    let findings = [
        (is_full, "Writes are refused at maxmemory. Raise it, remove keys, or choose a maxmemory-policy.\n"),
        (is_notable(usage.outside), "Clients' buffers take most of the memory. CLIENT LIST shows whose.\n"),
        (is_notable(usage.index), "The index takes most of the memory. It shrinks at a restart, or with FLUSHALL.\n"),
        (is_notable(spare), "Far more is resident than is in use. MEMORY PURGE may give some back.\n"),
    ];
    let report: String = findings.into_iter().filter_map(|(applies, text)| applies.then_some(text)).collect();
    call.reply.verbatim(if report.is_empty() { b"Nothing is amiss.\n" } else { report.as_bytes() });
    Ok(())
}

fn purge(call: &mut Call<'_>) -> Outcome {
    almandine_core::trim_heap();
    call.reply.ok();
    Ok(())
}

fn allocator_statistics(call: &mut Call<'_>) -> Outcome {
    call.reply.verbatim(b"The system's allocator has no report here. See MEMORY STATS.\n");
    Ok(())
}
