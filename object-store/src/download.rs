//! Copying files from the bucket into the folder.

use std::io;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use almandine_core::durable::{Device, File, Mode};
use almandine_core::runtime::Aligned;

use crate::ledger::Shared;
use crate::lock;
use crate::manifest::Stored;
use crate::marker::State;

/// A file has this after its name until it is complete.
pub const UNFINISHED: &str = ".download";

const COPIED_BYTES: u64 = 4 << 20;
const RETRY_PAUSE: Duration = Duration::from_secs(2);

impl Shared {
    /// Returns the copy's name, and the copy, which has been synced.
    pub fn download(&self, name: &str, stored: &Stored) -> Result<(String, Box<dyn File>), String> {
        let draft = format!("{name}{UNFINISHED}");
        let copy = || -> io::Result<_> {
            let _ = self.folder.remove(&draft);
            let file = self.folder.open(&draft, Mode::Create)?;
            for offset in (0..stored.size).step_by(COPIED_BYTES as usize) {
                let mut bytes = Aligned::new(COPIED_BYTES.min(stored.size - offset) as usize);
                stored.read(&self.bucket, name, offset, &mut bytes)?;
                file.write(offset, &bytes)?;
            }
            file.sync().map(|()| file)
        };
        match copy() {
            Ok(file) => Ok((draft, file)),
            Err(error) => {
                let _ = self.folder.remove(&draft);
                Err(format!("cannot download {name}: {error}"))
            }
        }
    }

    /// Downloads the segments that are only in the bucket, while the store reads them from there.
    pub fn fetch_segments(self: Arc<Self>) {
        loop {
            let outcome = self.fetch_next();
            let before = std::mem::replace(&mut lock(&self.ledger).download_error, outcome.clone().err());
            match outcome {
                Ok(true) => {}
                Ok(false) => return,
                Err(error) if before.is_none() => tracing::error!("{error}. It is tried again"),
                Err(_) => thread::sleep(RETRY_PAUSE),
            }
        }
    }

    /// False if there is none.
    fn fetch_next(&self) -> Result<bool, String> {
        // Any, so that one which cannot be had holds up no other.
        let remote: Vec<_> =
            lock(&self.ledger).files.values().filter(|file| file.local.get().is_none()).cloned().collect();
        let Some(tracked) = fastrand::choice(remote) else {
            return self.mark(|marker| marker.state = State::Whole).map(|_| false);
        };
        let (name, stored) = tracked.remote.as_ref().expect("a file is in one of the tiers");
        let (draft, file) = self.download(name, stored)?;
        let ledger = lock(&self.ledger);
        let is_needed = ledger.files.get(name).is_some_and(|own| Arc::ptr_eq(own, &tracked));
        let named = if is_needed { self.folder.rename(&draft, name) } else { self.folder.remove(&draft) };
        named.map_err(|error| format!("cannot download {name}: {error}"))?;
        tracked.local.get_or_init(|| file);
        Ok(true)
    }
}
