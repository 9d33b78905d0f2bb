//! HSCAN, SSCAN and ZSCAN.

use super::Shown;
use crate::commands::scan::{ScanOptions, parse_cursor};
use crate::dispatch::{Call, Outcome};
use crate::glob;

pub fn scan<T: Shown>(call: &mut Call<'_>) -> Outcome {
    let cursor = parse_cursor(call.args[2])?;
    let view = call.store.view::<T>(call.key(1))?;
    // Valkey does not look at the options if the key is absent.
    let options = ScanOptions::parse(if view.exists() { &call.args[3..] } else { &[] }, Some(T::TYPE))?;
    let (next, elements) = view.scan(cursor, options.count);
    let found: Vec<_> = elements.filter(|(name, _)| glob::matches(options.pattern, name.as_ref())).collect();
    let with_values = T::WITH_VALUES.is_some() && !options.names_only;
    call.reply.array(2);
    call.reply.bulk(itoa::Buffer::new().format(next).as_bytes());
    call.reply.array(if with_values { 2 * found.len() } else { found.len() });
    for (name, value) in found {
        call.reply.bulk(name.as_ref());
        if with_values {
            T::write_value_as_text(call.reply, value);
        }
    }
    Ok(())
}
