//! Hashes.
//!
//! The packed form is a packed table in the order of insertion, whose payloads are the values.

mod changes;
#[cfg(test)]
mod tests;
mod value;

use almandine_core::coding::{Decoder, Malformed};
use value::Value;

use super::containers::{Deadlines, Elements, Expiring, Journalled, Packed, Table, packed};
use super::parts::Parts;
use super::{Aim, Change, Collection, Draft, Form, Type, View};

#[derive(Clone, Default)]
pub struct Hash {
    fields: Table<Value>,
    deadlines: Deadlines,
}

impl Hash {
    /// Says whether the field is new.
    #[inline]
    fn set(&mut self, name: &[u8], value: &[u8]) -> bool {
        let found = self.fields.find(name);
        let is_new = found.is_err();
        match found {
            Ok(position) => self.fields.update(position, |old| old.set(value)),
            Err(absent) => _ = self.fields.insert(absent, name, Value::new(value)),
        }
        is_new
    }
}

impl Collection for Hash {
    const TYPE: Type = Type::Hash;

    #[inline]
    fn is_void(&self) -> bool {
        self.fields.len() == 0
    }

    #[inline]
    fn heap_bytes(&self) -> usize {
        self.fields.heap_bytes() + self.deadlines.heap_bytes()
    }

    #[inline]
    fn next_expiry(&self) -> Option<i64> {
        self.deadlines.earliest()
    }

    fn last_expiry(&self) -> Option<i64> {
        self.deadlines.latest_of_all(self.fields.len())
    }

    fn expire(&mut self, now: i64, most: usize) {
        self.deadlines.expire(now, most, |name| _ = self.fields.remove(name));
    }

    fn replay(draft: &mut Draft<'_, Self>, changes: &[u8]) -> Result<(), Malformed> {
        changes::replay(draft, Decoder(changes))
    }

    fn describe(&self, part: &mut dyn FnMut(&[u8])) {
        Parts::of(part, |parts| changes::describe(self, parts));
    }

    #[inline]
    fn prefetch(&self, step: usize, aim: &mut Aim<'_>) -> bool {
        self.fields.prefetch(step, aim)
    }
}

impl Elements for Hash {
    type Name<'a> = &'a [u8];
    type Value<'a> = &'a [u8];

    #[inline]
    fn len(view: View<'_, Self>) -> usize {
        match view {
            Form::Packed(bytes) => Packed::new(bytes).len(),
            Form::Large(hash) => hash.fields.len(),
        }
    }

    fn span(view: View<'_, Self>) -> usize {
        if let Form::Large(hash) = view { hash.fields.span() } else { view.len() }
    }

    #[inline]
    fn at(view: View<'_, Self>, position: usize) -> Option<(&[u8], &[u8])> {
        match view {
            Form::Packed(bytes) => Some(Packed::new(bytes).get(position)),
            Form::Large(hash) => hash.fields.at(position).map(|(name, value)| (name, value.bytes())),
        }
    }

    #[inline]
    fn get<'a>(view: View<'a, Self>, name: &[u8]) -> Option<Self::Value<'a>> {
        match view {
            Form::Packed(bytes) => Packed::new(bytes).find(name).map(|(_, value)| value),
            Form::Large(hash) => hash.fields.get(name).map(Value::bytes),
        }
    }

    #[inline]
    fn remove(draft: &mut Draft<'_, Self>, name: &[u8], _: Journalled) -> bool {
        draft.remove_from_table(name, |hash| {
            hash.deadlines.clear(name);
            hash.fields.remove(name)
        })
    }
}

impl Expiring for Hash {
    fn unpack(bytes: &[u8]) -> Self {
        let mut hash = Self::default();
        for (name, value) in Packed::new(bytes).iter() {
            hash.set(name, value);
        }
        hash
    }

    fn deadlines(&self) -> &Deadlines {
        &self.deadlines
    }

    fn deadlines_mut(&mut self) -> &mut Deadlines {
        &mut self.deadlines
    }
}

impl Draft<'_, Hash> {
    /// Gives a field a value and no expiry. Says whether the field is new.
    #[inline]
    pub fn set(&mut self, name: &[u8], value: &[u8]) -> bool {
        self.clear_deadline(name);
        self.set_keeping_deadline(name, value)
    }

    /// Says whether the field is new.
    #[inline]
    pub fn set_keeping_deadline(&mut self, name: &[u8], value: &[u8]) -> bool {
        self.log(|to| changes::put(to, name, value));
        if let Form::Packed(bytes) = self.view() {
            let table = Packed::new(bytes);
            match table.find(name) {
                Some((index, old)) if table.can_grow_by(value.len().saturating_sub(old.len())) => {
                    packed::set_payload(self.packed_mut(), index, value);
                    return false;
                }
                None if table.has_room_for(name, value) => {
                    let end = table.len();
                    packed::insert(self.packed_mut(), end, name, value);
                    return true;
                }
                _ => {}
            }
        }
        self.enlarge(Change::Visible, Hash::unpack).set(name, value)
    }
}
