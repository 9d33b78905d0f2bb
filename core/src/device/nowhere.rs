//! The device of a store that has been given no folder.

use std::io;

use super::{Device, File, Mode};

/// Has no files, and takes none.
pub struct Nowhere;

fn refusal<T>() -> io::Result<T> {
    Err(io::Error::other("the store was opened with no `dir`"))
}

impl Device for Nowhere {
    fn name(&self) -> String {
        "the data folder".into()
    }

    fn lock(&self) -> io::Result<()> {
        refusal()
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(Vec::new())
    }

    fn open(&self, _: &str, _: Mode) -> io::Result<Box<dyn File>> {
        refusal()
    }

    fn rename(&self, _: &str, _: &str) -> io::Result<()> {
        refusal()
    }

    fn remove(&self, _: &str) -> io::Result<()> {
        refusal()
    }

    fn sync(&self) -> io::Result<()> {
        refusal()
    }
}
