//! CLIENT TRACKING and its kin: having the server say when cached keys change.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use crate::dispatch::{Call, CommandError, Outcome};
use crate::hub::{Mode, Tracker};

/// A client may have so many prefixes, since each write looks at the clients that have any.
const PREFIXES: usize = 1 << 16;

pub fn tracking(call: &mut Call<'_>) -> Outcome {
    let (mut redirect, mut prefixes) = (None, Vec::new());
    let [mut is_broadcast, mut is_opt_in, mut is_opt_out, mut has_no_loop] = [false; 4];
    let mut rest = 3..call.args.len();
    while let Some(position) = rest.next() {
        let is = |name: &str| call.args[position].eq_ignore_ascii_case(name.as_bytes());
        match () {
            () if is("bcast") => is_broadcast = true,
            () if is("optin") => is_opt_in = true,
            () if is("optout") => is_opt_out = true,
            () if is("noloop") => has_no_loop = true,
            () if is("prefix") => prefixes.push(call.args[rest.next().ok_or(CommandError::SYNTAX)?]),
            () if is("redirect") => {
                let position = rest.next().ok_or(CommandError::SYNTAX)?;
                if redirect.is_some() {
                    return Err(CommandError::Fixed("ERR A client can only redirect to a single other client"));
                }
                let other = call.service.clients.get(call.integer(position)? as u64);
                redirect =
                    Some(other.ok_or(CommandError::Fixed("ERR The client ID you want redirect to does not exist"))?);
            }
            () => return Err(CommandError::SYNTAX),
        }
    }
    if !call.choice(2, &[("on", true), ("off", false)])? {
        call.client.track(call.service, None);
        call.reply.ok();
        return Ok(());
    }
    let old = call.client.tracker.as_ref().map(|tracker| tracker.mode);
    let mode = match (is_broadcast, is_opt_in, is_opt_out) {
        (false, ..) if !prefixes.is_empty() => Err("ERR PREFIX option requires BCAST mode to be enabled"),
        _ if old.is_some_and(|old| (old == Mode::Broadcast) != is_broadcast) => Err(
            "ERR You can't switch BCAST mode on/off before disabling tracking for this client, and then re-enabling it with a \
             different mode.",
        ),
        (true, false, false) => Ok(Mode::Broadcast),
        (true, ..) => Err("ERR OPTIN and OPTOUT are not compatible with BCAST"),
        (_, true, true) => Err("ERR You can't specify both OPTIN mode and OPTOUT mode"),
        _ if (is_opt_in && old == Some(Mode::OptOut)) || (is_opt_out && old == Some(Mode::OptIn)) => Err(
            "ERR You can't switch OPTIN/OPTOUT mode before disabling tracking for this client, and then re-enabling it with a \
             different mode.",
        ),
        (_, true, _) => Ok(Mode::OptIn),
        (_, _, true) => Ok(Mode::OptOut),
        _ => Ok(Mode::Default),
    };
    let mode = mode.map_err(CommandError::Fixed)?;
    let prefixes = if is_broadcast { all_prefixes(call, prefixes)? } else { Vec::new() };
    let tracker = Tracker {
        handle: Arc::clone(&call.client.handle),
        mode,
        prefixes,
        has_no_loop,
        redirect,
        is_broken: false.into(),
    };
    call.client.track(call.service, Some(Arc::new(tracker)));
    call.is_attended = true;
    call.reply.ok();
    Ok(())
}

/// The client's prefixes with the `added` ones, in order. With none added, it gets every key.
fn all_prefixes(call: &Call<'_>, added: Vec<&[u8]>) -> Result<Vec<Box<[u8]>>, CommandError> {
    let old = call.client.tracker.iter().flat_map(|tracker| &tracker.prefixes).map(|prefix| (&**prefix, true));
    let mut all: Vec<(&[u8], bool)> = added.iter().map(|&prefix| (prefix, false)).chain(old).collect();
    if added.is_empty() {
        return Ok(vec![Box::default()]);
    }
    if all.len() > PREFIXES
        || all.iter().map(|(prefix, _)| prefix.len()).sum::<usize>() > call.limits.query_buffer_bytes
    {
        return Err(CommandError::Fixed("ERR a client may have 65536 prefixes, within client-query-buffer-limit"));
    }
    all.sort();
    if let Some(pair) = all.windows(2).find(|pair| pair[1].0.starts_with(pair[0].0)) {
        let (one, (other, is_old)) = if pair[0].1 { (pair[1].0, pair[0]) } else { (pair[0].0, pair[1]) };
        let which =
            if is_old { "' overlaps with an existing prefix '" } else { "' overlaps with another provided prefix '" };
        let start = CommandError::quoting("ERR Prefix '", one, which);
        let end = CommandError::quoting("", other, "'. Prefixes for a single client must not overlap.");
        return Err(CommandError::Built([start.message(), end.message()].concat().into()));
    }
    Ok(all.into_iter().map(|(prefix, _)| prefix.into()).collect())
}

pub fn caching(call: &mut Call<'_>) -> Outcome {
    let mode = call.client.tracker.as_ref().map(|tracker| tracker.mode).ok_or(CommandError::Fixed(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
    ))?;
    match (call.choice(2, &[("yes", true), ("no", false)])?, mode) {
        (true, Mode::OptIn) | (false, Mode::OptOut) => call.client.has_caching_exception = true,
        (true, _) => {
            return Err(CommandError::Fixed(
                "ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.",
            ));
        }
        (false, _) => {
            return Err(CommandError::Fixed(
                "ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.",
            ));
        }
    }
    call.reply.ok();
    Ok(())
}

/// Who gets a client's invalidations: 0 is the client itself, and -1 nobody.
pub fn redirection(tracker: Option<&Tracker>) -> i64 {
    tracker.map_or(-1, |tracker| tracker.redirect.as_ref().map_or(0, |other| other.id as i64))
}

pub fn getredir(call: &mut Call<'_>) -> Outcome {
    call.reply.integer(redirection(call.client.tracker.as_deref()));
    Ok(())
}

pub fn trackinginfo(Call { client, reply, .. }: &mut Call<'_>) -> Outcome {
    let tracker = client.tracker.as_deref();
    let mut flags = vec![if tracker.is_some() { "on" } else { "off" }];
    if let Some(tracker) = tracker {
        let exception = |name| client.has_caching_exception.then_some(name);
        flags.extend(
            match tracker.mode {
                Mode::Default => [None, None],
                Mode::Broadcast => [Some("bcast"), None],
                Mode::OptIn => [Some("optin"), exception("caching-yes")],
                Mode::OptOut => [Some("optout"), exception("caching-no")],
            }
            .into_iter()
            .flatten(),
        );
        flags.extend(tracker.has_no_loop.then_some("noloop"));
        flags.extend(tracker.is_broken.load(Ordering::Relaxed).then_some("broken_redirect"));
    }
    reply.map(3);
    reply.bulk(b"flags");
    reply.set(flags.len());
    flags.iter().for_each(|flag| reply.bulk(flag.as_bytes()));
    reply.bulk(b"redirect");
    reply.integer(redirection(tracker));
    reply.bulk(b"prefixes");
    let prefixes = tracker.map_or(&[][..], |tracker| &tracker.prefixes);
    reply.array(prefixes.len());
    prefixes.iter().for_each(|prefix| reply.bulk(prefix));
    Ok(())
}
