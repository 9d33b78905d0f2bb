//! Replaying stored changes to collections, by the path that commands take.

use std::sync::Arc;

use almandine_core::durable::{Collections, Unreplayable};
use almandine_core::{Entry, Kind, Object};

use super::keyspace::{Large, edit_entry};
use crate::types::custom::Custom;
use crate::types::hash::Hash;
use crate::types::list::List;
use crate::types::set::Set;
use crate::types::sorted_set::SortedSet;
use crate::types::stream::Stream;
use crate::types::{Collection, Type};

/// Redis's collections, for a store that is to recover them.
pub fn collections() -> Arc<dyn Collections> {
    Arc::new(Types)
}

struct Types;

impl Collections for Types {
    fn edit(&self, entry: &mut Entry<'_>, kind: Kind, changes: &[u8]) -> Result<(), Unreplayable> {
        match Type::ALL.get(usize::from(kind.0)) {
            Some(Type::List) => replay::<List>(entry, changes),
            Some(Type::Set) => replay::<Set>(entry, changes),
            Some(Type::SortedSet) => replay::<SortedSet>(entry, changes),
            Some(Type::Hash) => replay::<Hash>(entry, changes),
            Some(Type::Stream) => replay::<Stream>(entry, changes),
            Some(Type::Custom) => replay::<Custom>(entry, changes),
            Some(Type::String) | None => Err(Unreplayable::Malformed),
        }
    }

    fn blank(&self, kind: Kind) -> Option<Arc<dyn Object>> {
        match Type::ALL.get(usize::from(kind.0))? {
            Type::List => Some(Arc::new(Large(List::default()))),
            Type::Set => Some(Arc::new(Large(Set::default()))),
            Type::SortedSet => Some(Arc::new(Large(SortedSet::default()))),
            Type::Hash => Some(Arc::new(Large(Hash::default()))),
            Type::Stream => Some(Arc::new(Large(Stream::default()))),
            Type::Custom => Some(Arc::new(Large(Custom::default()))),
            Type::String => None,
        }
    }
}

fn replay<T: Collection>(entry: &mut Entry<'_>, changes: &[u8]) -> Result<(), Unreplayable> {
    Ok(edit_entry::<T, _>(entry, Vec::new(), None, |draft| T::replay(draft, changes))?.0?)
}
