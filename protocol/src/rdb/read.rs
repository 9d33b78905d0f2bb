//! Reading a value of any type.

use almandine_core::coding::Malformed;
use almandine_core::{Error, Key, UnixMillis};

use super::packings::{Item, Items, Packing};
use super::{Flaw, Source, code, stream, version};
use crate::dispatch::Keyspace;
use crate::types::Draft;
use crate::types::hash::Hash;
use crate::types::list::{End, List};
use crate::types::set::Set;
use crate::types::sorted_set::{Added, Rule, SortedSet};
use crate::types::stream::Stream;

/// About what an element of a packed string takes once it is unpacked, besides its bytes.
pub(super) const ELEMENT_BYTES: usize = 32;

/// A value that no key has yet.
pub enum Value {
    String(Vec<u8>),
    List(Draft<'static, List>),
    Set(Draft<'static, Set>),
    SortedSet(Draft<'static, SortedSet>),
    Hash(Draft<'static, Hash>),
    Stream(Draft<'static, Stream>),
}

impl Value {
    /// Reads what follows the byte of its type, in a file or a payload of this version.
    pub fn read(from: &mut Source<'_>, code: u8, version: u16) -> Result<Self, Flaw> {
        use Packing::{Intset, Listpack, Ziplist, Zipmap};
        let (is_valkey, has_field_expiry) = (version == version::VALKEY_9, version == version::REDIS_7_4);
        Ok(match code {
            code::STRING => Self::String(from.string()?),

            code::LIST => {
                Self::List(counted(from, |list, from| from.string().map(|text| list.push(End::Right, &text)))?)
            }
            code::LIST_ZIPLIST => Self::List(packed(from, Ziplist, push_element)?),
            code::QUICKLIST_1 => Self::List(counted(from, |list, from| unpack(from, Ziplist, list, push_element))?),
            code::QUICKLIST_2 => Self::List(counted(from, |list, from| match from.number()? {
                1 => from.string().map(|text| list.push(End::Right, &text)),
                2 => unpack(from, Listpack, list, push_element),
                _ => Err(from.flaw("a list has a node of no known kind")),
            })?),

            code::SET => Self::Set(counted(from, |set, from| {
                add_member(set, &from.string()?).map_err(|cause| from.flaw(cause))
            })?),
            code::SET_INTSET => Self::Set(packed(from, Intset, |set, [name]| add_member(set, &name))?),
            code::SET_LISTPACK => Self::Set(packed(from, Listpack, |set, [name]| add_member(set, &name))?),

            code::SORTED_SET | code::SORTED_SET_TEXT => Self::SortedSet(counted(from, |set, from| {
                let name = from.string()?;
                let score =
                    if code == code::SORTED_SET { f64::from_le_bytes(from.array()?) } else { text_score(from)? };
                add_scored(set, &name, score).map_err(|cause| from.flaw(cause))
            })?),
            code::SORTED_SET_ZIPLIST => Self::SortedSet(packed(from, Ziplist, add_scored_item)?),
            code::SORTED_SET_LISTPACK => Self::SortedSet(packed(from, Listpack, add_scored_item)?),

            code::HASH => Self::Hash(counted(from, |hash, from| {
                add_field(hash, &from.string()?, &from.string()?, None).map_err(|cause| from.flaw(cause))
            })?),
            code::HASH_ZIPMAP => Self::Hash(packed(from, Zipmap, add_pair)?),
            code::HASH_ZIPLIST => Self::Hash(packed(from, Ziplist, add_pair)?),
            code::HASH_LISTPACK => Self::Hash(packed(from, Listpack, add_pair)?),
            code::EXPIRING_HASH if is_valkey => Self::Hash(counted(from, |hash, from| {
                let (name, value, time) = (from.string()?, from.string()?, from.time()?);
                add_field(hash, &name, &value, Some(time).filter(|&time| time != -1)).map_err(|cause| from.flaw(cause))
            })?),
            code::EXPIRING_HASH | code::EXPIRING_HASH_RELATIVE if has_field_expiry => {
                // A field has 0 for no expiry. The others count from just before the earliest, or from 1970.
                let origin = if code == code::EXPIRING_HASH { 0 } else { from.time()?.saturating_sub(1) };
                Self::Hash(counted(from, |hash, from| {
                    let time = Some(from.number()?).filter(|&span| span != 0);
                    let time = time.map(|span| origin.checked_add_unsigned(span).unwrap_or(-1));
                    add_field(hash, &from.string()?, &from.string()?, time).map_err(|cause| from.flaw(cause))
                })?)
            }
            code::EXPIRING_HASH_LISTPACK | code::EXPIRING_HASH_LISTPACK_DRAFT if has_field_expiry => {
                if code == code::EXPIRING_HASH_LISTPACK {
                    from.time()?;
                }
                Self::Hash(packed(from, Listpack, |hash, [name, value, time]| {
                    let time = crate::resp::parse_integer(&time).unwrap_or(-1);
                    add_field(hash, &name, &value, Some(time).filter(|&time| time != 0))
                })?)
            }

            code::STREAM_1 | code::STREAM_2 | code::STREAM_3 => Self::Stream(stream::read(from, code)?),

            code::MODULE_1 | code::MODULE_2 => {
                let (start, name) = (from.offset(), module_type(from.number()?));
                return Err(Flaw::at(
                    start,
                    format!("the value is of the type {name}, which only its module can read"),
                ));
            }
            _ => return Err(from.flaw(format!("the value has type {code}, which version {version} does not have"))),
        })
    }

    /// Whether it is a collection with no element, which no key can hold.
    pub fn is_void(&self) -> bool {
        match self {
            Self::String(_) | Self::Stream(_) => false,
            Self::List(list) => !list.view().exists(),
            Self::Set(set) => !set.view().exists(),
            Self::SortedSet(set) => !set.view().exists(),
            Self::Hash(hash) => !hash.view().exists(),
        }
    }

    /// Gives it to a key that is locked, whatever that was.
    pub fn store(self, store: &mut Keyspace<'_>, key: Key<'_>, expiry: Option<UnixMillis>) -> Result<(), Error> {
        match self {
            Self::String(bytes) => return store.upsert(key, &bytes, expiry),
            Self::List(list) => store.replace(key, list)?,
            Self::Set(set) => store.replace(key, set)?,
            Self::SortedSet(set) => store.replace(key, set)?,
            Self::Hash(hash) => store.replace(key, hash)?,
            Self::Stream(stream) => store.replace(key, stream)?,
        }
        if expiry.is_some() {
            store.modify(key)?.set_expiry(expiry)?;
        }
        Ok(())
    }
}

/// The name in the ID of a module's type: nine letters of six bits, above ten bits of version.
pub(super) fn module_type(id: u64) -> String {
    const LETTERS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    (0..9).map(|place| char::from(LETTERS[(id >> (58 - 6 * place)) as usize & 63])).collect()
}

/// A collection that is a count, and so many of what `add` reads.
fn counted<T>(
    from: &mut Source<'_>,
    mut add: impl FnMut(&mut Draft<'static, T>, &mut Source<'_>) -> Result<(), Flaw>,
) -> Result<Draft<'static, T>, Flaw> {
    let mut draft = Draft::default();
    (0..from.number()?).try_for_each(|_| add(&mut draft, from)).map(|()| draft)
}

/// Fails with the cause.
type Addition = Result<(), &'static str>;

/// A collection that is one packed string, in which each element is `N` items.
fn packed<T, const N: usize>(
    from: &mut Source<'_>,
    packing: Packing,
    add: impl Fn(&mut Draft<'static, T>, [Item<'_>; N]) -> Addition,
) -> Result<Draft<'static, T>, Flaw> {
    let mut draft = Draft::default();
    unpack(from, packing, &mut draft, add).map(|()| draft)
}

fn unpack<T, const N: usize>(
    from: &mut Source<'_>,
    packing: Packing,
    draft: &mut Draft<'static, T>,
    add: impl Fn(&mut Draft<'static, T>, [Item<'_>; N]) -> Addition,
) -> Result<(), Flaw> {
    let (start, bytes) = (from.offset(), from.string()?);
    let damaged = |Malformed| Flaw::at(start, packing.complaint());
    let mut items = Items::new(packing, &bytes).map_err(damaged)?;
    while items.has_more().map_err(damaged)? {
        let mut element = [Item::Text(&[]); N];
        element.iter_mut().try_for_each(|item| items.take().map(|taken| *item = taken)).map_err(damaged)?;
        from.charge(ELEMENT_BYTES)?;
        add(draft, element).map_err(|cause| Flaw::at(start, cause))?;
    }
    Ok(())
}

fn push_element(list: &mut Draft<'static, List>, [element]: [Item<'_>; 1]) -> Addition {
    list.push(End::Right, &element);
    Ok(())
}

fn add_member(set: &mut Draft<'static, Set>, name: &[u8]) -> Addition {
    set.insert(name).then_some(()).ok_or("a set has a member twice")
}

fn add_scored(set: &mut Draft<'static, SortedSet>, name: &[u8], score: f64) -> Addition {
    if score.is_nan() {
        return Err("a score is not a number");
    }
    matches!(set.add(name, score, Rule::default()), Added::New(_))
        .then_some(())
        .ok_or("a sorted set has a member twice")
}

fn add_scored_item(set: &mut Draft<'static, SortedSet>, [name, score]: [Item<'_>; 2]) -> Addition {
    add_scored(set, &name, parse_score(&score))
}

fn parse_score(text: &[u8]) -> f64 {
    str::from_utf8(text).ok().and_then(|text| text.parse().ok()).unwrap_or(f64::NAN)
}

fn text_score(from: &mut Source<'_>) -> Result<f64, Flaw> {
    Ok(match from.byte()? {
        253 => f64::NAN,
        254 => f64::INFINITY,
        255 => f64::NEG_INFINITY,
        len => parse_score(&from.bytes(len.into())?),
    })
}

fn add_pair(hash: &mut Draft<'static, Hash>, [name, value]: [Item<'_>; 2]) -> Addition {
    add_field(hash, &name, &value, None)
}

fn add_field(hash: &mut Draft<'static, Hash>, name: &[u8], value: &[u8], expiry: Option<i64>) -> Addition {
    if !hash.set_keeping_deadline(name, value) {
        return Err("a hash has a field twice");
    }
    match expiry {
        Some(..0) => return Err("a field's expiry is not a time"),
        Some(time) => hash.set_deadline(name, time),
        None => {}
    }
    Ok(())
}
