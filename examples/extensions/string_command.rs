//! A custom string operation: `SETIFLONGER key value`.

use almandine::extension::{Call, Categories, Command, Flags, KeyFlags, KeySpec, Outcome};

pub const COMMAND: Command = Command::new("setiflonger", 3, set_if_longer)
    .summary("Gives a key a string, unless it has one that is as long.")
    .flags(&[Flags::WRITE, Flags::DENYOOM, Flags::FAST])
    .categories(&[Categories::STRING])
    .keys(&[KeySpec::at(1, &[KeyFlags::RW, KeyFlags::UPDATE])]);

fn set_if_longer(call: &mut Call<'_>) -> Outcome {
    let (key, value) = (call.key(1), call.args[2]);
    let is_longer = call.store.read_string(key)?.is_none_or(|old| value.len() > old.bytes().len());
    if is_longer {
        call.store.upsert(key, value, None)?;
    }
    call.reply.integer(is_longer.into());
    Ok(())
}
