//! Payloads: one value, or the libraries of functions, before a version (`u16`) and a checksum (`u64`).
//!
//! A value is written in the oldest version that has its type, so that the most servers take it. What that version has no place
//! for follows the value as a *supplement*, where Redis and Valkey do not look. It is `ALM1`, and then up to the footer:
//!
//! | For | Each of | Is |
//! |---|---|---|
//! | A sorted set | The members that expire | Its name, and the time |
//! | A stream | The consumers that were not last active when they were last seen | Its group's name, its own, and the time or -1 |

use std::io;

use super::packings::Dialect;
use super::stream::read_active_time;
use super::write::Put;
use super::{CHECKSUM, Flaw, LIBRARY, Source, Stored, Value, code, version};

const SUPPLEMENT: &[u8; 4] = b"ALM1";

pub fn sealed(write: impl FnOnce(&mut Vec<u8>) -> io::Result<u16>) -> Vec<u8> {
    let mut payload = Vec::new();
    let version = write(&mut payload).expect("a vector takes all that it is given");
    payload.extend(version.to_le_bytes());
    payload.extend(CHECKSUM.checksum(&payload).to_le_bytes());
    payload
}

/// A payload's body and its version, if its footer is right.
pub fn unseal(payload: &[u8]) -> Option<(&[u8], u16)> {
    let (checked, checksum) = payload.split_last_chunk()?;
    let (body, version) = checked.split_last_chunk()?;
    let version = u16::from_le_bytes(*version);
    (version <= version::VALKEY_9 && u64::from_le_bytes(*checksum) == CHECKSUM.checksum(checked))
        .then_some((body, version))
}

pub fn dump_libraries<'a>(sources: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    sealed(|to| {
        for source in sources {
            to.push(LIBRARY);
            to.put_string(source)?;
        }
        Ok(version::REDIS_7_2)
    })
}

pub fn dump(value: Stored<'_>) -> Vec<u8> {
    sealed(|to| {
        if let Stored::Hash(hash) = value
            && value.has_expiring_elements()
        {
            to.push(code::EXPIRING_HASH);
            to.put_count(hash.len())?;
            for (name, value) in hash.elements() {
                [name, value].into_iter().try_for_each(|text| to.put_string(text))?;
                to.put_time(hash.deadline(name).unwrap_or(-1))?;
            }
            return Ok(version::VALKEY_9);
        }
        to.push(value.code());
        value.write(to, Dialect::Valkey9)?;
        let end = to.len();
        to.extend(SUPPLEMENT);
        write_supplement(to, value)?;
        if to.len() == end + SUPPLEMENT.len() {
            to.truncate(end);
        }
        Ok(match value {
            // Redis would take it unchecked, and stumble later.
            _ if value.is_disputed() => version::VALKEY_9,
            Stored::Stream(_) => version::REDIS_7_0,
            _ => version::REDIS_5,
        })
    })
}

fn write_supplement(to: &mut Vec<u8>, value: Stored<'_>) -> io::Result<()> {
    match value {
        Stored::SortedSet(set) if value.has_expiring_elements() => {
            for (name, time) in set.elements().filter_map(|(name, _)| Some((name, set.deadline(name)?))) {
                to.put_string(name)?;
                to.put_time(time)?;
            }
        }
        Stored::Stream(stream) => {
            for (group_name, group) in stream.groups() {
                for (name, consumer) in group.consumers().iter().filter(|(_, it)| it.active_at != Some(it.seen_at)) {
                    [&group_name[..], name].into_iter().try_for_each(|text| to.put_string(text))?;
                    to.put_time(consumer.active_at.unwrap_or(-1))?;
                }
            }
        }
        _ => {}
    }
    Ok(())
}

impl Value {
    /// Reads all of a payload's body.
    pub fn of_payload(from: &mut Source<'_>, version: u16) -> Result<Self, Flaw> {
        let code = from.byte()?;
        let mut value = Self::read(from, code, version)?;
        if value.is_void() {
            return Err(from.flaw("the collection is empty"));
        }
        let end = from.offset();
        let stray = || Flaw::at(end, "other bytes follow the value");
        if from.peek()?.is_some() && from.array().ok().as_ref() != Some(SUPPLEMENT) {
            return Err(stray());
        }
        while from.peek()?.is_some() {
            let is_known = match &mut value {
                Self::SortedSet(set) => {
                    let (name, time) = (from.string()?, from.time()?);
                    (time >= 0 && set.view().contains(&name)).then(|| set.set_deadline(&name, time)).is_some()
                }
                Self::Stream(stream) => {
                    let (group, name, time) = (from.string()?, from.string()?, read_active_time(from)?);
                    stream.edit_group(&group, |group, _| group.set_active_at(&name, time)) == Some(true)
                }
                _ => false,
            };
            is_known.then_some(()).ok_or_else(stray)?;
        }
        Ok(value)
    }
}
