//! MONITOR: a line for each command, to the clients that have asked for that.

use std::collections::BTreeMap;
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{SystemTime, UNIX_EPOCH};

use almandine_core::Database;

use super::secrets::shown;
use crate::clients::Handle;
use crate::dispatch::{Command, Flags};
use crate::hub::lock;

/// A line shows about so much of a request.
const LINE_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Monitors {
    by_id: Mutex<BTreeMap<u64, Arc<Handle>>>,
    are_listening: AtomicBool,
}

fn quote(line: &mut Vec<u8>, text: &[u8]) {
    line.extend(b" \"");
    for &byte in text {
        match byte {
            b'\'' => line.push(byte),
            7 => line.extend(br"\a"),
            8 => line.extend(br"\b"),
            _ => line.extend(byte.escape_ascii()),
        }
    }
    line.push(b'"');
}

impl Monitors {
    #[inline]
    pub fn are_listening(&self) -> bool {
        self.are_listening.load(Ordering::Relaxed)
    }

    pub fn set(&self, handle: &Arc<Handle>, listens: bool) {
        let mut all = lock(&self.by_id);
        _ = if listens { all.insert(handle.id, Arc::clone(handle)) } else { all.remove(&handle.id) };
        self.are_listening.store(!all.is_empty(), Ordering::Relaxed);
    }

    /// `source` is the client's address, or what else has made the request. An operator's commands are left out.
    #[cold]
    pub fn show(&self, command: &Command, args: &[&[u8]], database: Database, source: &str) {
        if command.flags.contains(Flags::ADMIN) {
            return;
        }
        let (now, mut line) = (SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default(), Vec::new());
        let _ = write!(line, "{}.{:06} [{} {source}]", now.as_secs(), now.subsec_micros(), database.number());
        for argument in shown(command, args) {
            let room = LINE_BYTES.saturating_sub(line.len());
            quote(&mut line, &argument[..argument.len().min(room)]);
            if argument.len() >= room {
                line.extend(b" ...");
                break;
            }
        }
        for monitor in lock(&self.by_id).values() {
            monitor.send(|inbox| {
                inbox.messages.line(b'+', &line);
                inbox.messages.cut_if_full();
            });
        }
    }
}
