//! The longest common subsequence of two strings.

use almandine_core::{Kind, Record};

use crate::dispatch::{Call, Categories, Command, CommandError, Flags, KeyFlags, KeySpec, Outcome, of_kind};
use crate::resp::Reply;

pub const COMMANDS: &[Command] = &[Command::new("lcs", -3, lcs)
    .summary("Finds the longest sequence of bytes that two strings both contain in order.")
    .costly()
    .flags(&[Flags::READONLY])
    .categories(&[Categories::STRING])
    .keys(&[KeySpec::at(1, &[KeyFlags::RO, KeyFlags::ACCESS]).and_next()])];

fn lcs(call: &mut Call<'_>) -> Outcome {
    let records = [call.store.read(call.key(1))?, call.store.read(call.key(2))?];
    if records.into_iter().any(|record| of_kind(Kind::STRING, record).is_err()) {
        return Err(CommandError::Fixed("ERR The specified keys must contain string values"));
    }
    let [left, right] = records.map(|record| record.map_or(&[][..], Record::bytes));
    let options = Options::parse(call)?;
    let table = Table::new(left, right, call.limits.max_bulk_bytes)?;
    if options.wants_length {
        call.reply.count(table.longest());
    } else if options.wants_places {
        reply_with_places(call.reply, &table, &options);
    } else {
        let pieces: Vec<&[u8]> = table.runs().iter().rev().map(|run| &left[run.starts[0]..][..run.len]).collect();
        call.reply.bulk(&pieces.concat());
    }
    Ok(())
}

fn reply_with_places(reply: &mut Reply, table: &Table<'_>, options: &Options) {
    let mut runs = table.runs();
    runs.retain(|run| run.len >= options.shortest_run);
    reply.map(2);
    reply.bulk(b"matches");
    reply.array(runs.len());
    for Run { starts, len } in runs {
        reply.array(starts.len() + usize::from(options.wants_run_lengths));
        for start in starts {
            reply.array(2);
            reply.count(start);
            reply.count(start + len - 1);
        }
        if options.wants_run_lengths {
            reply.count(len);
        }
    }
    reply.bulk(b"len");
    reply.count(table.longest());
}

#[derive(Default)]
struct Options {
    wants_length: bool,
    wants_places: bool,
    wants_run_lengths: bool,
    shortest_run: usize,
}

impl Options {
    fn parse(call: &Call<'_>) -> Result<Self, CommandError> {
        let mut options = Self::default();
        let mut rest = 3..call.args.len();
        while let Some(position) = rest.next() {
            match call.args[position] {
                option if option.eq_ignore_ascii_case(b"len") => options.wants_length = true,
                option if option.eq_ignore_ascii_case(b"idx") => options.wants_places = true,
                option if option.eq_ignore_ascii_case(b"withmatchlen") => options.wants_run_lengths = true,
                option if option.eq_ignore_ascii_case(b"minmatchlen") => {
                    let number = call.integer(rest.next().ok_or(CommandError::SYNTAX)?)?;
                    options.shortest_run = usize::try_from(number).unwrap_or(0);
                }
                _ => return Err(CommandError::SYNTAX),
            }
        }
        if options.wants_length && options.wants_places {
            return Err(CommandError::Fixed("ERR If you want both the length and indexes, please just use IDX."));
        }
        Ok(options)
    }
}

/// A part of the subsequence that is unbroken in both strings.
struct Run {
    starts: [usize; 2],
    len: usize,
}

/// The length of the answer for every pair of prefixes, with a row for each prefix of `left`.
struct Table<'a> {
    left: &'a [u8],
    right: &'a [u8],
    lengths: Vec<u32>,
}

impl<'a> Table<'a> {
    fn new(left: &'a [u8], right: &'a [u8], max_bytes: usize) -> Result<Self, CommandError> {
        const TOO_LARGE: CommandError =
            CommandError::Fixed("ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len");
        const NO_MEMORY: CommandError =
            CommandError::Fixed("ERR Insufficient memory, failed allocating transient memory for LCS");
        let width = right.len() + 1;
        let cells = width.checked_mul(left.len() + 1).filter(|&cells| cells <= max_bytes / size_of::<u32>());
        let cells = cells.ok_or(TOO_LARGE)?;
        let mut lengths = Vec::new();
        lengths.try_reserve_exact(cells).map_err(|_| NO_MEMORY)?;
        lengths.resize(cells, 0);
        for (row, left_byte) in left.iter().enumerate() {
            let (above, current) = lengths[row * width..].split_at_mut(width);
            let mut length = 0;
            for ((cell, above), right_byte) in current[1..].iter_mut().zip(above.windows(2)).zip(right) {
                length = if left_byte == right_byte { above[0] + 1 } else { above[1].max(length) };
                *cell = length;
            }
        }
        Ok(Self { left, right, lengths })
    }

    fn length(&self, left_len: usize, right_len: usize) -> u32 {
        self.lengths[left_len * (self.right.len() + 1) + right_len]
    }

    fn longest(&self) -> usize {
        self.length(self.left.len(), self.right.len()) as usize
    }

    /// The runs from last to first. A tie drops a byte of `right`, which picks the same answer as Valkey.
    fn runs(&self) -> Vec<Run> {
        let mut runs = Vec::new();
        let (mut left_len, mut right_len) = (self.left.len(), self.right.len());
        while left_len > 0 && right_len > 0 {
            let backwards = self.left[..left_len].iter().rev().zip(self.right[..right_len].iter().rev());
            let len = backwards.take_while(|(left, right)| left == right).count();
            if len > 0 {
                (left_len, right_len) = (left_len - len, right_len - len);
                runs.push(Run { starts: [left_len, right_len], len });
            } else if self.length(left_len - 1, right_len) > self.length(left_len, right_len - 1) {
                left_len -= 1;
            } else {
                right_len -= 1;
            }
        }
        runs
    }
}
