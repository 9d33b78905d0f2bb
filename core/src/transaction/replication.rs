//! What a transaction has to do with primaries and replicas.

use super::Transaction;
use crate::oplog::{Code, Subject};
use crate::restraints::Restraint;
use crate::{Database, Error, Key, Kind, UnixMillis, record};

/// Nobody waits to publish. So a message is not passed on while the scribe is this far behind.
const WAITING_BYTES: u64 = 64 << 20;

#[doc(hidden)]
impl Transaction<'_> {
    /// Whether the rest of the batch repeats another server's writes. That server says what has expired, so nothing has.
    #[inline]
    pub fn set_repeating(&self, is_on: bool) {
        self.scope.clock.is_repeating.set(is_on);
    }

    pub fn is_repeating(&self) -> bool {
        self.scope.clock.is_repeating.get()
    }

    /// A command that names this time, or an earlier one, as an expiry removes the key.
    #[inline]
    pub fn horizon(&self) -> UnixMillis {
        if self.is_repeating() { UnixMillis(0) } else { self.now() }
    }

    /// Writes the operations that make the key what it is, or that remove it.
    pub(crate) fn describe(&self, key: Key<'_>, out: &mut Vec<u8>) -> Result<(), Error> {
        match self.find(key)?.map(|slot| (Subject::of(key.database(), slot), slot)) {
            Some((subject, slot)) => match slot.object() {
                Some(object) => subject.write_object(object, out, |_| ()),
                None => subject.write(Code::Put, slot.value(), out),
            },
            None => Subject::bare(key.database(), key.bytes()).begin(Code::Delete, out),
        }
        Ok(())
    }

    /// Has the replicas hear a message along with the transaction's writes, unless this store is one itself.
    pub fn pass_on(&mut self, sort: u8, channel: &[u8], message: &[u8]) {
        let (scope, shared) = (self.scope, self.scope.shared);
        let is_local = shared.restraints.has(&[Restraint::Closing])
            || (!self.is_repeating() && shared.restraints.has(&[Restraint::ReadOnly]));
        if shared.backlog.is_on() && !is_local && shared.oplog().ring.waiting_bytes() < WAITING_BYTES {
            record::take_back_lent(scope, self.local);
            let subject = Subject { kind: Kind(sort), ..Subject::bare(Database::default(), channel) };
            subject.write(Code::Message, message, self.local.journal.for_expiry());
        }
    }
}
