//! What nodes tell each other, and what each keeps in its file. Any message may be lost, late or repeated.

use std::collections::BTreeMap;

use almandine_core::slots::Slots;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Atlas, Id, Progress};

/// A set of slots as pairs of a first and a last.
pub mod ranges {
    use almandine_core::slots::{SLOTS, Slots};
    use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

    pub fn serialize<S: Serializer>(slots: &Slots, to: S) -> Result<S::Ok, S::Error> {
        slots.ranges().map(|range| range.into_inner()).collect::<Vec<_>>().serialize(to)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Slots, D::Error> {
        let pairs = Vec::<(u16, u16)>::deserialize(from)?;
        let is_sound = pairs.iter().all(|&(first, last)| first <= last && last < SLOTS);
        let slots = is_sound.then(|| pairs.into_iter().map(|(first, last)| first..=last).collect());
        slots.ok_or_else(|| de::Error::custom("there is no such range of slots"))
    }
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_allocvec(value).expect("every type here has a size")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    postcard::from_bytes(bytes).ok()
}

/// Slots that go to another shard, which has their keys.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Transfer {
    #[serde(with = "ranges")]
    pub slots: Slots,
    pub to: Id,
    pub epoch: u64,
}

/// What a primary asks the majority to remember. One with no transfer only ends those before it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Deed {
    /// The term, and a number within it.
    pub ballot: (u64, u64),
    pub transfer: Option<Transfer>,
}

/// What a voter has said about one shard.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pledge {
    /// It takes nothing from an earlier term than this, and has voted in this one for `to`.
    pub term: u64,
    pub to: Option<Id>,
    pub deed: Deed,
}

/// Why a node stands for election.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Candidacy {
    /// The primary has failed.
    Unasked,
    /// The primary or an operator has told it to.
    Asked,
    /// It is the primary, and has restarted or been doubted.
    Incumbent,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Message {
    /// foca's.
    Probe(Vec<u8>),
    /// These two are all that is taken from a stranger, and the second only in answer to the first.
    Meet(u64, Atlas),
    Welcome(u64, Atlas),
    News(Atlas),
    /// All that the sender knows. It wants the same back.
    Compare(Atlas),
    /// With the sender's time, which the answer repeats along with who leads the sender's shard.
    Hail(u64),
    Answer(u64, Atlas),
    /// `basis` is the term of the charter that the candidate knows.
    Canvass {
        shard: Id,
        term: u64,
        basis: u64,
        candidacy: Candidacy,
    },
    Vote {
        term: u64,
        atlas: Atlas,
        pledges: BTreeMap<Id, Pledge>,
    },
    Propose {
        shard: Id,
        deed: Deed,
        atlas: Atlas,
    },
    Accept((u64, u64)),
    /// With the term that the voter has pledged itself to.
    Refuse(u64, Atlas),
    /// A replica asks its primary to stop writing.
    Yield,
    /// The primary of this term asks a replica to stand, once that has come so far.
    Invite(u64, Option<Progress>),
    /// A node has copies of keys in these slots, and asks their owner whether it may remove them.
    Doubt(u64, #[serde(with = "ranges")] Slots),
    Settled(u64, #[serde(with = "ranges")] Slots),
}

/// What a node says of its data with each message.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    pub is_loaded: bool,
    /// `None` if the data is not its shard's.
    pub progress: Option<Progress>,
    /// Whether it would stand if its primary failed.
    pub is_eligible: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Envelope {
    pub from: Id,
    /// `None` for whoever is at the address.
    pub to: Option<Id>,
    /// The sender's, in foca.
    pub generation: u64,
    /// Of the sender's atlas.
    pub digest: u32,
    pub report: Report,
    pub message: Message,
}

/// A node's file. docs/cluster.md describes it, and every later release must read it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ledger {
    pub format: u32,
    pub id: Id,
    /// Rises at each start.
    pub starts: u64,
    pub atlas: Atlas,
    /// By shard.
    pub pledges: BTreeMap<Id, Pledge>,
    /// The slots whose keys move one by one, each with the shard at the other end.
    pub leaving: BTreeMap<u16, Id>,
    pub arriving: BTreeMap<u16, Id>,
}

impl Ledger {
    pub const FORMAT: u32 = 1;

    pub fn to_text(&self) -> Vec<u8> {
        let mut text = serde_json::to_vec(self).expect("its maps' keys are strings and numbers");
        text.push(b'\n');
        text
    }

    pub fn from_text(text: &[u8]) -> Result<Self, String> {
        let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
        if text.get(..40).and_then(|start| Id::parse(str::from_utf8(start).ok()?)).is_some() {
            return Err("it is Redis's, whose nodes cannot join Almandine's".into());
        }
        let damaged = |error: serde_json::Error| format!("it is damaged: {error}");
        let format = serde_json::from_slice::<serde_json::Value>(text).map_err(damaged)?["format"].as_u64();
        if let Some(format) = format.filter(|&format| format > Self::FORMAT.into()) {
            return Err(format!("it has format {format}, which a later release has written"));
        }
        let ledger: Self = serde_json::from_slice(text).map_err(damaged)?;
        let has_itself = ledger.atlas.member(ledger.id).is_some_and(|own| ledger.atlas.shards.contains_key(&own.shard));
        let has_slots_only =
            ledger.leaving.keys().chain(ledger.arriving.keys()).all(|&slot| slot < almandine_core::slots::SLOTS);
        (has_itself && has_slots_only && ledger.atlas.is_sound())
            .then_some(ledger)
            .ok_or_else(|| "it is damaged: its parts do not fit".into())
    }
}
