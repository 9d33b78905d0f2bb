//! Reading a primary's RDB file as its bytes arrive. The reader has a stack of its own, and stops wherever they end.

use std::cell::RefCell;
use std::io::{self, BufRead, Read};
use std::rc::Rc;

use almandine_core::durable::Staging;
use almandine_core::{Busy, Database, Error};
use bytes::{Buf, Bytes};
use corosensei::{Coroutine, CoroutineResult, Yielder};

use super::Import;

/// The database that the commands go on in, and the bytes after the file.
type Ending = Result<(Database, Bytes), String>;

/// One file on its way into a store's shadows.
pub struct Intake {
    reader: Coroutine<Bytes, (), Ending>,
    staging: Rc<RefCell<Staging>>,
}

struct Arrivals<'a> {
    yielder: &'a Yielder<Bytes, ()>,
    unread: Bytes,
}

impl BufRead for Arrivals<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.unread.is_empty() {
            self.unread = self.yielder.suspend(());
        }
        Ok(&self.unread)
    }

    fn consume(&mut self, len: usize) {
        self.unread.advance(len);
    }
}

impl Read for Arrivals<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?.read(buffer).inspect(|&len| self.consume(len))
    }
}

impl Intake {
    /// Before the file's first byte.
    pub fn new(staging: Staging) -> Self {
        let staging = Rc::new(RefCell::new(staging));
        let own = Rc::clone(&staging);
        let reader = Coroutine::new(move |yielder, unread| {
            let mut arrivals = Arrivals { yielder, unread };
            let (database, imported) = Import::stage(&mut arrivals, own)?;
            imported
                .modules
                .iter()
                .for_each(|name| tracing::warn!("what the module of {name} keeps outside keys is left out"));
            Ok((database, arrivals.unread))
        });
        Self { reader, staging }
    }

    /// As [`Staging::find_room`].
    pub fn find_room(&mut self) -> Result<Result<(), Error>, Busy> {
        self.staging.borrow_mut().find_room()
    }

    /// Reads on. At the file's end it gives the database that the commands go on in, and the bytes that are left over. It must
    /// not be called after that, or after an error.
    pub fn read(&mut self, bytes: Bytes) -> Option<Ending> {
        match self.reader.resume(bytes) {
            CoroutineResult::Yield(()) => None,
            CoroutineResult::Return(ending) => Some(ending),
        }
    }

    /// After the file's end.
    pub fn finish(self) -> Staging {
        drop(self.reader);
        Rc::into_inner(self.staging).expect("the reader has ended").into_inner()
    }
}
