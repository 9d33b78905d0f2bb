//! HRANDFIELD, SRANDMEMBER and ZRANDMEMBER.

use super::{Listing, Shown};
use crate::dispatch::{Call, CommandError, Outcome};
use crate::resp::Reply;
use crate::types::View;

pub fn pick<T: Shown>(call: &mut Call<'_>) -> Outcome {
    if call.args.len() == 2 {
        match call.store.view::<T>(call.key(1))?.draws().next() {
            Some((name, _)) => call.reply.bulk(name.as_ref()),
            None => call.reply.null(),
        }
        return Ok(());
    }
    let (count, with_values) = parse_count(call, T::WITH_VALUES)?;
    let (view, listing) = (call.store.view::<T>(call.key(1))?, Listing::new(call.reply, with_values));
    if count < 0 && view.exists() {
        return draw_with_repeats(call.reply, view, listing, count.unsigned_abs() as usize, call.limits.max_bulk_bytes);
    }
    let count = view.len().min(count.unsigned_abs() as usize);
    listing.begin(call.reply, count);
    view.sample(count, |element| listing.write::<T>(call.reply, element));
    Ok(())
}

/// The count, and whether `option` follows it.
fn parse_count(call: &Call<'_>, option: Option<&str>) -> Result<(i64, bool), CommandError> {
    if option.is_none() && call.args.len() > 3 {
        return Err(CommandError::SYNTAX);
    }
    match (call.signed_count(2)?, &call.args[3..]) {
        (count, []) => Ok((count, false)),
        (count, [word]) if option.is_some_and(|option| word.eq_ignore_ascii_case(option.as_bytes())) => (count.abs()
            <= i64::MAX / 2)
            .then_some((count, true))
            .ok_or(CommandError::Fixed("ERR value is out of range")),
        _ => Err(CommandError::SYNTAX),
    }
}

/// A few bytes can ask for a reply without end, so one longer than `max_bytes` is refused.
fn draw_with_repeats<T: Shown>(
    reply: &mut Reply,
    view: View<'_, T>,
    listing: Listing,
    count: usize,
    max_bytes: usize,
) -> Outcome {
    const TOO_LONG: CommandError =
        CommandError::Fixed("ERR count is too large: the reply would exceed proto-max-bulk-len");
    const SHORTEST_BULK: usize = b"$0\r\n\r\n".len();
    let least_each = if listing == Listing::Names { SHORTEST_BULK } else { 2 * SHORTEST_BULK };
    if count > max_bytes / least_each {
        return Err(TOO_LONG);
    }
    let end = reply.len() + max_bytes;
    listing.begin(reply, count);
    for element in view.draws().take(count) {
        listing.write::<T>(reply, element);
        if reply.has_overflowed() {
            break;
        }
        if reply.len() > end {
            return Err(TOO_LONG);
        }
    }
    Ok(())
}
