//! Keys that hold an extension's objects.

use std::panic;

use almandine_core::Key;

use crate::dispatch::{CommandError, Keyspace};
use crate::types::custom::{Applied, Custom, ObjectType, OtherType};

impl From<OtherType> for CommandError {
    fn from(OtherType: OtherType) -> Self {
        Self::WRONG_TYPE
    }
}

impl Keyspace<'_> {
    /// The key's object, which must be of this type if the key exists.
    pub fn object<T: ObjectType>(&self, key: Key<'_>) -> Result<Option<&T>, CommandError> {
        Ok(self.view::<Custom>(key)?.custom().map(Custom::object).transpose()?)
    }

    /// Has the key's object, or the default one for an absent key, [`apply`](ObjectType::apply) a change. Only that goes to the log.
    pub fn change<T: ObjectType>(&mut self, key: Key<'_>, change: &[u8]) -> Result<(), CommandError> {
        const { assert!(!T::NAME.is_empty(), "a type needs a name") };
        let Applied::Panicked(panic) = self.edit::<Custom, _>(key, |draft| Ok(draft.apply::<T>(change)?))? else {
            return Ok(());
        };
        // Only the whole object tells the log what has become of it.
        if let Some((value, expiry)) = self.peek(key)?.map(|record| (record.to_owned_value(), record.expiry())) {
            self.modify(key)?.set_owned(value, expiry)?;
        }
        panic::resume_unwind(panic)
    }
}
