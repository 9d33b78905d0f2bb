//! Reading records from disk for a worker's sessions, on its own ring.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use almandine_core::runtime::{RingFile, Runtime};
use almandine_core::tier::{Fetched, Read};
use futures::StreamExt;
use futures::channel::oneshot;

/// One session has so many reads under way at most.
const DEPTH: usize = 256;

/// A worker has so many files open at most, and for so long. The room of one that has been removed comes back only then.
const OPEN_FILES: usize = 64;
const OPEN_FOR: Duration = Duration::from_secs(1);

/// The segments that a worker has read from lately. `None` is one that its executor cannot read.
pub struct Files<R: Runtime>(RefCell<HashMap<u64, Option<Rc<R::File>>>>);

impl<R: Runtime> Files<R> {
    pub fn new() -> Rc<Self> {
        Rc::new(Self(RefCell::default()))
    }

    /// Makes all the reads, side by side.
    pub async fn fetch(self: &Rc<Self>, reads: Vec<Read>) -> Vec<Fetched> {
        futures::stream::iter(reads).map(|read| self.fetch_one(read)).buffer_unordered(DEPTH).collect().await
    }

    /// Whatever the ring cannot read is left to a thread, which also finds out why.
    async fn fetch_one(self: &Rc<Self>, read: Read) -> Fetched {
        if let Some((file, range)) = self.open(&read) {
            let len = (range.end - range.start) as usize;
            if let Some(bytes) = file.read(range.start, len).await.ok().filter(|bytes| bytes.len() == len) {
                return read.finish(range.start, &bytes);
            }
        }
        let (sender, receiver) = oneshot::channel();
        read.spawn(|fetched| _ = sender.send(fetched));
        receiver.await.expect("a read ends")
    }

    fn open(self: &Rc<Self>, read: &Read) -> Option<(Rc<R::File>, Range<u64>)> {
        let ((id, descriptor, range), mut files) = (read.place()?, self.0.borrow_mut());
        if !files.contains_key(&id) {
            if files.is_empty() {
                let files = Rc::clone(self);
                R::spawn(async move {
                    R::sleep(OPEN_FOR).await;
                    files.0.borrow_mut().clear();
                });
            } else if let Some(&other) = files.keys().next().filter(|_| files.len() >= OPEN_FILES) {
                files.remove(&other);
            }
            files.insert(id, R::adopt_file(descriptor.try_clone_to_owned().ok()?).map(Rc::new));
        }
        Some((files[&id].clone()?, range))
    }
}
