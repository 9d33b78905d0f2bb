//! The annex: a few named strings that belong to no database. They are logged and saved like keys, and never cleared, evicted
//! or spilled.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::Transaction;
use crate::durable::lock;
use crate::oplog::write_annex;
use crate::{Error, Store};

#[doc(hidden)]
pub type Annex = Arc<BTreeMap<Vec<u8>, Arc<[u8]>>>;

#[doc(hidden)]
impl Store {
    /// It changes only under a lock on everything.
    pub fn annex(&self) -> Annex {
        Arc::clone(&lock(&self.shared().annex))
    }

    /// Moves on with each change of the annex.
    #[inline]
    pub fn annex_version(&self) -> u64 {
        self.shared().annex_version.load(Ordering::Relaxed)
    }
}

#[doc(hidden)]
impl Transaction<'_> {
    /// An empty value removes the name. Needs a lock on everything.
    pub fn set_annex(&mut self, name: &[u8], value: &[u8]) -> Result<(), Error> {
        self.check_alone()?;
        if let Some(ops) = self.begin_sweeping(1) {
            write_annex(name, value, ops);
        }
        let mut annex = lock(&self.scope.shared.annex);
        match value {
            [] => Arc::make_mut(&mut annex).remove(name),
            _ => Arc::make_mut(&mut annex).insert(name.to_vec(), value.into()),
        };
        self.scope.shared.annex_version.fetch_add(1, Ordering::Relaxed);
        Ok(())
    }
}
