//! Adding and removing entries.

use super::id::{parse_id, parse_ids, parse_new_id, write_id};
use super::{DELETE, NO_KEY, UPDATE, VARYING, is_option, limit, stream};
use crate::clients::Traits;
use crate::dispatch::{Call, Command, CommandError, Events, Flags, Outcome, Target};
use crate::types::Draft;
use crate::types::stream::{History, Id, Keep, NewId, Stream, Trim};

/// What `~` removes at most, unless LIMIT says otherwise.
const DEFAULT_LIMIT: i64 = 10_000;

/// An entry's names and values together.
const MAX_ENTRY_BYTES: usize = 1 << 30;

pub const COMMANDS: &[Command] = &[
    stream("xadd", -5, xadd)
        .aims_at::<Stream>(Target::Last)
        .summary("Adds an entry to the end of a stream, and trims the stream if asked to.")
        .flags(&[Flags::WRITE, Flags::DENYOOM, Flags::FAST])
        .tips(VARYING)
        .keys(&[UPDATE]),
    stream("xtrim", -4, xtrim)
        .summary("Removes a stream's oldest entries, down to a length or up to an ID.")
        .costly()
        .flags(&[Flags::WRITE])
        .tips(VARYING)
        .keys(&[DELETE]),
    stream("xdel", -3, xdel)
        .summary("Removes the entries with the given IDs from a stream.")
        .flags(&[Flags::WRITE, Flags::FAST])
        .keys(&[DELETE]),
    stream("xsetid", -3, xsetid)
        .summary("Sets a stream's last ID, and what it remembers of earlier entries.")
        .flags(&[Flags::WRITE, Flags::DENYOOM, Flags::FAST])
        .keys(&[UPDATE]),
];

/// `MAXLEN | MINID [= | ~] threshold` and `LIMIT count`, while they are being read.
#[derive(Default)]
struct TrimOptions {
    keep: Option<Keep>,
    is_rough: bool,
    limit: Option<i64>,
}

impl TrimOptions {
    /// Reads the option at `position`, if it is one of these, and gives the position after it.
    #[inline]
    fn read(&mut self, call: &Call<'_>, position: usize) -> Result<Option<usize>, CommandError> {
        let is = |name: &str| is_option(call.args, position, name, 1);
        if is("limit") {
            self.limit = Some(non_negative(call, position + 1, "ERR The LIMIT argument must be >= 0.")?);
            return Ok(Some(position + 2));
        }
        let is_by_length = is("maxlen");
        if !is_by_length && !is("minid") {
            return Ok(None);
        }
        if self.keep.is_some() {
            return Err(CommandError::Fixed(
                "ERR syntax error, MAXLEN and MINID options at the same time are not compatible",
            ));
        }
        self.is_rough = matches!(call.args[position + 1..], [b"~", _, ..]);
        let at = position + 1 + usize::from(matches!(call.args[position + 1..], [b"~" | b"=", _, ..]));
        self.keep = Some(match is_by_length {
            true => Keep::Newest(non_negative(call, at, "ERR The MAXLEN argument must be >= 0.")? as usize),
            false => Keep::From(parse_id(call.args[at])?),
        });
        Ok(Some(at + 1))
    }

    #[inline]
    fn finish(self, is_required: bool, is_logged: bool) -> Result<Option<Trim>, CommandError> {
        let complaint = match self {
            Self { keep: None, limit: Some(1..), .. } => {
                "ERR syntax error, LIMIT cannot be used without specifying a trimming strategy"
            }
            Self { keep: None, .. } if is_required => "ERR syntax error, XTRIM must be called with a trimming strategy",
            // Redis logs a rough trim as the exact one that it has come to, and leaves the limit in.
            Self { is_rough: false, limit: Some(_), .. } if !is_logged => {
                "ERR syntax error, LIMIT cannot be used without the special ~ option"
            }
            _ => {
                let rough_limit = self.is_rough.then(|| limit(self.limit.unwrap_or(DEFAULT_LIMIT)));
                return Ok(self.keep.map(|keep| Trim { keep, rough_limit }));
            }
        };
        Err(CommandError::Fixed(complaint))
    }
}

#[inline]
fn non_negative(call: &Call<'_>, position: usize, complaint: &'static str) -> Result<i64, CommandError> {
    Some(call.integer(position)?).filter(|&number| number >= 0).ok_or(CommandError::Fixed(complaint))
}

fn xadd(call: &mut Call<'_>) -> Outcome {
    let (mut options, mut may_create, mut position) = (TrimOptions::default(), true, 2);
    while call.args.get(position).is_some_and(|word| word.first().is_some_and(u8::is_ascii_alphabetic)) {
        if let Some(next) = options.read(call, position)? {
            position = next;
        } else if is_option(call.args, position, "nomkstream", 0) {
            (may_create, position) = (false, position + 1);
        } else {
            break;
        }
    }
    let now = call.store.now().0 as u64;
    let wanted = call.args.get(position).map(|text| parse_new_id(text, now)).transpose()?;
    let trim = options.finish(false, call.client.traits.contains(Traits::REPEATS))?;
    let fields = call.args.get(position + 1..).unwrap_or_default();
    let Some(wanted) = wanted.filter(|_| !fields.is_empty() && fields.len().is_multiple_of(2)) else {
        return Err(CommandError::wrong_arity(call.command.name));
    };
    if wanted == NewId::Exactly(Id::ZERO) {
        return Err(CommandError::Fixed("ERR The ID specified in XADD must be greater than 0-0"));
    }

    call.store.edit::<Stream, _>(call.key(1), |stream| {
        if !may_create && !stream.view().exists() {
            call.reply.null();
            return Ok(());
        }
        let last = stream.view().log().history.last_id;
        let id = wanted.after(last).ok_or(CommandError::Fixed(match last {
            Id::MAX => "ERR The stream has exhausted the last possible ID, unable to add more items",
            _ => "ERR The ID specified in XADD is equal or smaller than the target stream top item",
        }))?;
        if fields.iter().map(|string| string.len()).sum::<usize>() > MAX_ENTRY_BYTES {
            return Err(CommandError::Fixed("ERR Elements are too large to be stored"));
        }
        let before = trim.map(|_| stream.view().log().len);
        stream.add(id, fields, trim);
        if before.is_some_and(|before| stream.view().log().len <= before) {
            call.events = Some(Events::Edits(&["xadd", "xtrim"]));
        }
        write_id(call.reply, id);
        Ok(())
    })
}

fn xtrim(call: &mut Call<'_>) -> Outcome {
    let (mut options, mut position) = (TrimOptions::default(), 2);
    while position < call.args.len() {
        position = options.read(call, position)?.ok_or(CommandError::SYNTAX)?;
    }
    let trim = options.finish(true, call.client.traits.contains(Traits::REPEATS))?;
    remove_entries(call, |stream| Ok(trim.map_or(0, |trim| stream.trim(trim))))
}

fn xdel(call: &mut Call<'_>) -> Outcome {
    let words = &call.args[2..];
    remove_entries(call, |stream| {
        let ids = if stream.view().exists() { parse_ids(words)? } else { Default::default() };
        Ok(stream.delete(&ids))
    })
}

/// Replies with how many entries `remove` has removed. If none, the stream may be written, but nobody is told.
fn remove_entries(
    call: &mut Call<'_>,
    remove: impl FnOnce(&mut Draft<'_, Stream>) -> Result<usize, CommandError>,
) -> Outcome {
    let count = call.store.edit::<Stream, _>(call.key(1), remove)?;
    if count == 0 {
        call.tell(Events::Edits(&[]));
    }
    call.reply.count(count);
    Ok(())
}

fn xsetid(call: &mut Call<'_>) -> Outcome {
    let refuse = |complaint: &'static str| Err(CommandError::Fixed(complaint));
    let (last_id, mut entries_added, mut max_deleted_id) = (parse_id(call.args[2])?, None, Id::ZERO);
    for position in (3..call.args.len()).step_by(2) {
        if is_option(call.args, position, "entriesadded", 1) {
            entries_added = Some(non_negative(call, position + 1, "ERR entries_added must be positive")? as u64);
        } else if is_option(call.args, position, "maxdeletedid", 1) {
            max_deleted_id = parse_id(call.args[position + 1])?;
            if last_id < max_deleted_id {
                return refuse("ERR The ID specified in XSETID is smaller than the provided max_deleted_entry_id");
            }
        } else {
            return Err(CommandError::SYNTAX);
        }
    }
    call.store.edit::<Stream, _>(call.key(1), |stream| {
        let log = Some(stream.view()).filter(|stream| stream.exists()).ok_or(NO_KEY)?.log();
        if last_id < log.history.max_deleted_id {
            return refuse("ERR The ID specified in XSETID is smaller than current max_deleted_entry_id");
        }
        if log.last().is_some_and(|entry| last_id < entry.id) {
            return refuse("ERR The ID specified in XSETID is smaller than the target stream top item");
        }
        if entries_added.is_some_and(|added| added < log.len as u64) {
            return refuse("ERR The entries_added specified in XSETID is smaller than the target stream length");
        }
        let history = History {
            last_id,
            max_deleted_id: if max_deleted_id == Id::ZERO { log.history.max_deleted_id } else { max_deleted_id },
            entries_added: entries_added.unwrap_or(log.history.entries_added),
        };
        stream.set_history(history);
        call.reply.ok();
        Ok(())
    })
}
