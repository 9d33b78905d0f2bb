//! Turning the operations of a snapshot into whole records, one key at a time.

use std::sync::Arc;

use super::replay::apply;
use super::{Collections, Unreplayable};
use crate::coding::Decoder;
use crate::oplog::{Body, Op};
use crate::{Access, Annex, Database, Error, Options, Record, Session, Store};

/// Builds each record in a store of its own, which has no other.
pub struct Unpacker {
    session: Session,
    collections: Arc<dyn Collections>,
    /// The key that further operations may add to.
    open: Option<(Database, Vec<u8>)>,
    annex: Annex,
}

impl Unpacker {
    /// For one snapshot.
    pub fn new(collections: Arc<dyn Collections>) -> Result<Self, Error> {
        let store = Store::open(Options::default())?;
        store.begin_following();
        Ok(Self { session: store.session(), collections, open: None, annex: Annex::default() })
    }

    /// Shows `visit` the records that these operations complete.
    pub fn add(&mut self, ops: &[u8], visit: &mut dyn FnMut(Database, Record<'_>)) -> Result<(), Unreplayable> {
        let mut ops = Decoder(ops);
        while !ops.is_empty() {
            let op = Op::read(&mut ops)?;
            if let Body::Annex(value) = op.body {
                Arc::make_mut(&mut self.annex).insert(op.subject.key.into(), value.into());
                continue;
            }
            if !matches!(op.body, Body::Edit { is_new: false, .. }) {
                self.close(visit)?;
                self.open = Some((op.subject.database, op.subject.key.into()));
            }
            let key = self.session.store().key(op.subject.database, op.subject.key);
            self.session
                .insist(|batch| Ok(apply(&mut batch.lock(key.hash(), Access::Write)?, &*self.collections, &op, key)))?;
        }
        Ok(())
    }

    fn close(&mut self, visit: &mut dyn FnMut(Database, Record<'_>)) -> Result<(), Error> {
        let Some((database, name)) = self.open.take() else { return Ok(()) };
        let key = self.session.store().key(database, &name);
        self.session.insist(|batch| {
            let mut locked = batch.lock(key.hash(), Access::Write)?;
            locked.set_repeating(true);
            let shown = locked.peek(key).map(|record| record.into_iter().for_each(|record| visit(database, record)));
            Ok(shown.and_then(|()| locked.delete(key).map(drop)))
        })
    }

    /// Shows `visit` the last record.
    pub fn finish(mut self, visit: &mut dyn FnMut(Database, Record<'_>)) -> Result<Annex, Error> {
        self.close(visit).map(|()| self.annex)
    }
}
