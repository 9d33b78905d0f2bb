//! Sets.
//!
//! There are two packed forms. While every member is an integer in its canonical spelling, it is that of `integers`.
//! Otherwise it is a packed table in the order of insertion, with empty payloads.

mod changes;
mod integers;
#[cfg(test)]
mod tests;

use almandine_core::coding::{Decoder, Malformed};
use integers::Integers;

use super::containers::{Elements, Journalled, Packed, Table, packed};
use super::parts::Parts;
use super::{Aim, Change, Collection, Draft, Form, Type, View};
use crate::resp::parse_integer;

#[derive(Clone, Default)]
pub struct Set {
    members: Table<()>,
}

/// A member's name, which for a packed integer has to be spelled out.
#[derive(Clone, Copy)]
pub enum Member<'a> {
    Stored(&'a [u8]),
    Spelled { len: u8, digits: [u8; 20] },
}

impl Member<'_> {
    fn spell(number: i64) -> Self {
        let (mut buffer, mut digits) = (itoa::Buffer::new(), [0; 20]);
        let text = buffer.format(number);
        digits[..text.len()].copy_from_slice(text.as_bytes());
        Self::Spelled { len: text.len() as u8, digits }
    }
}

impl AsRef<[u8]> for Member<'_> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        match self {
            Self::Stored(name) => name,
            Self::Spelled { len, digits } => &digits[..usize::from(*len)],
        }
    }
}

impl Set {
    fn unpack(bytes: &[u8]) -> Self {
        let mut set = Self::default();
        for member in View::<Self>::Packed(bytes).members() {
            set.insert(member.as_ref());
        }
        set
    }

    #[inline]
    fn insert(&mut self, name: &[u8]) -> bool {
        self.members.find(name).map_err(|absent| self.members.insert(absent, name, ())).is_err()
    }
}

impl Collection for Set {
    const TYPE: Type = Type::Set;

    #[inline]
    fn is_void(&self) -> bool {
        self.members.len() == 0
    }

    #[inline]
    fn heap_bytes(&self) -> usize {
        self.members.heap_bytes()
    }

    fn replay(draft: &mut Draft<'_, Self>, changes: &[u8]) -> Result<(), Malformed> {
        changes::replay(draft, Decoder(changes))
    }

    fn describe(&self, part: &mut dyn FnMut(&[u8])) {
        Parts::of(part, |parts| changes::describe(self, parts));
    }

    #[inline]
    fn prefetch(&self, step: usize, aim: &mut Aim<'_>) -> bool {
        self.members.prefetch(step, aim)
    }
}

impl Elements for Set {
    type Name<'a> = Member<'a>;
    type Value<'a> = ();

    #[inline]
    fn len(view: View<'_, Self>) -> usize {
        match view {
            Form::Packed(bytes) => Integers::new(bytes).map_or_else(|| Packed::new(bytes).len(), Integers::len),
            Form::Large(set) => set.members.len(),
        }
    }

    fn span(view: View<'_, Self>) -> usize {
        if let Form::Large(set) = view { set.members.span() } else { view.len() }
    }

    #[inline]
    fn at(view: View<'_, Self>, position: usize) -> Option<(Member<'_>, ())> {
        let member = match view {
            Form::Packed(bytes) => match Integers::new(bytes) {
                Some(numbers) => Member::spell(numbers.get(position)),
                None => Member::Stored(Packed::new(bytes).get(position).0),
            },
            Form::Large(set) => Member::Stored(set.members.at(position)?.0),
        };
        Some((member, ()))
    }

    #[inline]
    fn get<'a>(view: View<'a, Self>, name: &[u8]) -> Option<Self::Value<'a>> {
        match view {
            Form::Packed(bytes) => match Integers::new(bytes) {
                Some(numbers) => numbers.find(parse_integer(name)?).ok().map(drop),
                None => Packed::new(bytes).find(name).map(drop),
            },
            Form::Large(set) => set.members.get(name).copied(),
        }
    }

    #[inline]
    fn remove(draft: &mut Draft<'_, Self>, name: &[u8], _: Journalled) -> bool {
        if let Form::Packed(bytes) = draft.view()
            && let Some(numbers) = Integers::new(bytes)
        {
            let found = parse_integer(name).and_then(|number| numbers.find(number).ok());
            return found.inspect(|&index| integers::remove(draft.packed_mut(), index)).is_some();
        }
        draft.remove_from_table(name, |set| set.members.remove(name))
    }
}

impl<'a> View<'a, Set> {
    pub fn is_packed_as_integers(self) -> bool {
        matches!(self, Form::Packed(bytes) if Integers::new(bytes).is_some())
    }

    pub fn members(self) -> impl Iterator<Item = Member<'a>> {
        self.elements().map(|(member, ())| member)
    }
}

impl Draft<'_, Set> {
    /// Says whether the member is new.
    #[inline]
    pub fn insert(&mut self, name: &[u8]) -> bool {
        let is_packed = matches!(self.view(), Form::Packed(_));
        let is_new = is_packed.then(|| self.insert_packed(name)).flatten().unwrap_or_else(|| {
            let is_new = self.enlarge(Change::None, Set::unpack).insert(name);
            self.note(if is_new { Change::Visible } else { Change::None });
            is_new
        });
        if is_new {
            self.log(|to| changes::put(to, name));
        }
        is_new
    }

    pub fn clear(&mut self) {
        if self.view().exists() {
            self.log(changes::clear);
            match self.edit() {
                Form::Packed(bytes) => bytes.clear(),
                Form::Large(set) => *set = Set::default(),
            }
        }
    }

    /// `None` if it takes the large form.
    #[inline]
    fn insert_packed(&mut self, name: &[u8]) -> Option<bool> {
        let Form::Packed(bytes) = self.view() else { return None };
        let Some(numbers) = Integers::new(bytes) else {
            let table = Packed::new(bytes);
            if table.find(name).is_some() {
                return Some(false);
            }
            let end = table.has_room_for(name, &[]).then_some(table.len())?;
            packed::insert(self.packed_mut(), end, name, &[]);
            return Some(true);
        };
        match parse_integer(name).map(|number| (number, numbers.find(number))) {
            Some((_, Ok(_))) => return Some(false),
            Some(_) if numbers.is_full() => return None,
            Some((number, Err(index))) => integers::insert(self.packed_mut(), index, number),
            None => self.respell_with(name)?,
        }
        Some(true)
    }

    /// Turns packed integers into a packed table with one more member, if they all fit in one.
    fn respell_with(&mut self, name: &[u8]) -> Option<()> {
        let mut bytes = Vec::new();
        for (index, member) in self.view().members().chain([Member::Stored(name)]).enumerate() {
            let member = member.as_ref();
            Packed::new(&bytes).has_room_for(member, &[]).then(|| packed::insert(&mut bytes, index, member, &[]))?;
        }
        bytes.clone_into(self.packed_mut());
        Some(())
    }
}

impl<N: AsRef<[u8]>> FromIterator<N> for Draft<'static, Set> {
    fn from_iter<I: IntoIterator<Item = N>>(members: I) -> Self {
        let mut draft = Self::default();
        for name in members {
            draft.insert(name.as_ref());
        }
        draft
    }
}
