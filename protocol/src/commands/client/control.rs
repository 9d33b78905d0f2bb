//! CLIENT's switches: pausing all clients, and what one asks for itself.

use crate::clients::{Paused, Traits};
use crate::dispatch::{Call, CommandError, Outcome, Timeout};

/// It runs alone in the store, so no write that had begun is still going on after its reply.
pub fn pause(call: &mut Call<'_>) -> Outcome {
    const NO_MODE: CommandError = CommandError::Fixed("ERR CLIENT PAUSE mode must be WRITE or ALL");
    let what = match call.args.len() {
        4 => call.choice(3, &[("write", Paused::Writes), ("all", Paused::All)]).map_err(|_| NO_MODE)?,
        _ => Paused::All,
    };
    if let Some(until) = Timeout::millis(call, 2)?.deadline() {
        call.service.pause.extend(what, until);
    }
    call.reply.ok();
    Ok(())
}

pub fn unpause(call: &mut Call<'_>) -> Outcome {
    call.service.pause.end();
    call.service.clients.wake_all();
    call.reply.ok();
    Ok(())
}

pub fn switch(call: &mut Call<'_>, which: Traits) -> Outcome {
    let is_on = call.choice(2, &[("on", true), ("off", false)])?;
    call.client.traits.set(which, is_on);
    call.reply.ok();
    Ok(())
}

/// A capability that is unknown is passed over.
pub fn capa(call: &mut Call<'_>) -> Outcome {
    if call.args[2..].iter().any(|name| name.eq_ignore_ascii_case(b"redirect")) {
        call.client.traits |= Traits::FOLLOWS_REDIRECTS;
    }
    call.reply.ok();
    Ok(())
}
