//! The keys of a slot.

use almandine_core::slots::{RollCall, SLOTS, slot_of};

use crate::Procedure;
use crate::dispatch::{Call, CommandError, Outcome, Reach};

pub fn slot(call: &mut Call<'_>) -> Outcome {
    call.cluster()?;
    call.reply.integer(slot_of(call.args[2]).into());
    Ok(())
}

fn slot_argument(call: &Call<'_>) -> Result<Option<u16>, CommandError> {
    call.cluster()?;
    Ok(u16::try_from(call.integer(2)?).ok().filter(|&slot| slot < SLOTS))
}

fn is_hidden(call: &Call<'_>, slot: u16) -> bool {
    call.store.place.routes().is_some_and(|routes| routes.chart.hidden.has(slot))
}

pub fn count(call: &mut Call<'_>) -> Outcome {
    let slot = slot_argument(call)?.ok_or(CommandError::Fixed("ERR Invalid slot"))?;
    call.reply.count(if is_hidden(call, slot) { 0 } else { call.service.store.keys_in_slot(slot) as usize });
    Ok(())
}

pub fn names(procedure: &mut Procedure<'_>) -> Outcome {
    let mut is_done = false;
    while !is_done {
        procedure.step(&mut |call| {
            let asked = slot_argument(call)?.zip(usize::try_from(call.integer(3)?).ok());
            let (slot, most) = asked.ok_or(CommandError::Fixed("ERR Invalid slot or number of keys"))?;
            match call.service.store.call_roll(slot, if is_hidden(call, slot) { 0 } else { most }) {
                RollCall::Names(names) => {
                    call.reply.bulks(names.into_iter());
                    is_done = true;
                }
                RollCall::Taken if call.may_wait() => return Err(CommandError::Busy),
                RollCall::Absent | RollCall::Taken => {
                    call.lock(&[], Reach::Everything)?;
                    call.store.begin_roll(slot)?;
                }
                RollCall::Unfinished => {
                    // A transaction cannot give way to whoever has a bucket.
                    if !call.may_wait() {
                        call.lock(&[], Reach::Everything)?;
                    }
                    call.store.go_on_with_roll()??;
                }
            }
            Ok(())
        })?;
    }
    Ok(())
}
