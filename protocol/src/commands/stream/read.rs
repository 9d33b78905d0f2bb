//! Reading on from a position in several streams, alone or in a group, at once or when there is something.

use std::ops::Range;

use smallvec::SmallVec;

use super::id::{parse_id, spell, write_id};
use super::{is_option, limit, no_key_or_group, stream, tell_if_new, write_entry};
use crate::dispatch::{Call, Command, CommandError, Events, Flags, KeyFlags, KeySpec, Outcome, Timeout, Wait, view_of};
use crate::resp::Version;
use crate::types::stream::{Id, Stream};
use crate::types::{Type, View};

const SEEN: KeyFlags = KeyFlags::RO.union(KeyFlags::ACCESS);

pub const COMMANDS: &[Command] = &[
    stream("xread", -4, |call| read(call, false))
        .summary("Returns the entries after given IDs in several streams, or waits for some.")
        .flags(&[Flags::READONLY, Flags::BLOCKING])
        .keys(&[KeySpec::after("STREAMS", 1, &[SEEN]).and_half_the_rest()])
        .keys_found_by(|args, found| find_keys(args).for_each(|position| found(position, SEEN))),
    // The spec says what Valkey's does, but a read in a group changes the group.
    stream("xreadgroup", -7, |call| read(call, true))
        .tells(Events::Edits(&[]))
        .summary("Gives a consumer its group's next entries or its own pending ones, or waits for new ones.")
        .flags(&[Flags::WRITE, Flags::BLOCKING])
        .keys(&[KeySpec::after("STREAMS", 4, &[SEEN]).and_half_the_rest()])
        .keys_found_by(|args, found| {
            find_keys(args).for_each(|position| found(position, KeyFlags::RW | KeyFlags::ACCESS));
        }),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Word {
    Block,
    Count,
    Group,
    NoAck,
    Streams,
}

/// The options in turn, each with the position of its operands. They end with STREAMS, or with a word that is none.
fn options<'a>(args: &'a [&[u8]]) -> impl Iterator<Item = (Word, usize)> + 'a {
    const WORDS: [(&str, usize, Word); 5] = [
        ("streams", 1, Word::Streams),
        ("count", 1, Word::Count),
        ("block", 1, Word::Block),
        ("group", 2, Word::Group),
        ("noack", 0, Word::NoAck),
    ];
    let mut next = 1;
    std::iter::from_fn(move || {
        let &(_, operands, word) = WORDS.iter().find(|(name, operands, _)| is_option(args, next, name, *operands))?;
        let position = next + 1;
        next = if word == Word::Streams { args.len() } else { position + operands };
        Some((word, position))
    })
}

/// The first half of the arguments from `start` on, if they have halves.
fn first_half(args: &[&[u8]], start: usize) -> Option<Range<usize>> {
    (args.len() - start).is_multiple_of(2).then(|| start..start.midpoint(args.len()))
}

fn find_keys(args: &[&[u8]]) -> Range<usize> {
    let streams = options(args).find(|&(word, _)| word == Word::Streams);
    streams.and_then(|(_, start)| first_half(args, start)).unwrap_or_default()
}

struct Request<'a> {
    keys: Range<usize>,
    most: usize,
    timeout: Option<Timeout>,
    /// The names of the group and the consumer.
    member: Option<(&'a [u8], &'a [u8])>,
    needs_ack: bool,
}

impl<'a> Request<'a> {
    fn parse(call: &Call<'a>, is_in_group: bool) -> Result<Self, CommandError> {
        let mut request = Self { keys: 0..0, most: usize::MAX, timeout: None, member: None, needs_ack: true };
        for (word, position) in options(call.args) {
            match word {
                Word::Block => request.timeout = Some(Timeout::millis(call, position)?),
                Word::Count => request.most = limit(call.integer(position)?),
                Word::Group | Word::NoAck if !is_in_group => {
                    let name = if word == Word::Group { "GROUP" } else { "NOACK" };
                    return Err(CommandError::new(format!(
                        "ERR The {name} option is only supported by XREADGROUP. You called XREAD instead."
                    )));
                }
                Word::Group => request.member = Some((call.args[position], call.args[position + 1])),
                Word::NoAck => request.needs_ack = false,
                Word::Streams => {
                    request.keys = first_half(call.args, position).ok_or_else(|| {
                        let (name, id) = (call.command.name, if is_in_group { '>' } else { '$' });
                        CommandError::new(format!(
                            "ERR Unbalanced '{name}' list of streams: for each stream key an ID or '{id}' must be \
                             specified."
                        ))
                    })?;
                }
            }
        }
        match request {
            _ if request.keys.is_empty() => Err(CommandError::SYNTAX),
            Self { member: None, .. } if is_in_group => {
                Err(CommandError::Fixed("ERR Missing GROUP option for XREADGROUP"))
            }
            _ => Ok(request),
        }
    }

    /// The ID after which the key at `position` is read. In a group, `Id::MAX` is wherever the group has got to.
    fn start(&self, call: &Call<'_>, position: usize) -> Result<Id, CommandError> {
        let stream = call.store.view::<Stream>(call.key(position))?;
        let text = call.args[position + self.keys.len()];
        let Some((group, _)) = self.member else { return start_alone(stream, text) };
        if !stream.groups().contains_key(group) {
            return Err(no_key_or_group(call.args[position], group, "' in XREADGROUP with GROUP option"));
        }
        match text {
            b">" => Ok(Id::MAX),
            &[sign @ (b'$' | b'+')] => Err(CommandError::new(format!(
                "ERR The {0} ID is meaningless in the context of XREADGROUP: you want to read the history of this \
                 consumer by specifying a proper ID, or use the > ID to get new messages. The {0} ID would just return \
                 an empty result set.",
                char::from(sign)
            ))),
            _ => parse_id(text),
        }
    }

    /// Finds what a key has for the reader. In a group, that delivers it.
    fn take(&self, call: &mut Call<'_>, position: usize, after: Id) -> Result<Option<Share>, CommandError> {
        let (key, now) = (call.key(position), call.store.now().0);
        let run = |after: Id, len: usize| (len > 0).then_some(Share::Run { after, len });
        let Some((group, consumer)) = self.member else {
            return Ok(run(
                after,
                view_of::<Stream>(call.store.peek(key)?)?.log().after(after).take(self.most).count(),
            ));
        };
        tell_if_new(call, key, group, consumer);
        call.store.edit::<Stream, _>(key, |stream| {
            let share = stream.edit_group(group, |group, log| {
                group.see(consumer, now);
                match after {
                    Id::MAX => run(group.last_id, group.deliver(&log, consumer, self.most, self.needs_ack, now)),
                    _ => Some(Share::Pending(group.redeliver(&log, consumer, after, self.most, now))),
                }
            });
            Ok(share.flatten())
        })
    }
}

fn start_alone(stream: View<'_, Stream>, text: &[u8]) -> Result<Id, CommandError> {
    let log = stream.log();
    match text {
        b"$" => Ok(log.history.last_id),
        b"+" => Ok(log.history.last_id.previous().filter(|_| log.len > 0).unwrap_or(Id::ZERO)),
        b">" => Err(CommandError::Fixed(
            "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
        )),
        _ => parse_id(text),
    }
}

/// What one stream adds to the reply.
enum Share {
    Run {
        after: Id,
        len: usize,
    },
    /// These entries, some of which may be gone.
    Pending(Vec<Id>),
}

fn read(call: &mut Call<'_>, is_in_group: bool) -> Outcome {
    let request = Request::parse(call, is_in_group)?;
    let starts: SmallVec<[Id; 4]> =
        request.keys.clone().map(|position| request.start(call, position)).collect::<Result<_, _>>()?;
    let mut shares = SmallVec::<[(usize, Share); 4]>::new();
    for (position, &after) in request.keys.clone().zip(&starts) {
        shares.extend(request.take(call, position, after)?.map(|share| (position, share)));
    }
    if !shares.is_empty() {
        return write_shares(call, &shares);
    }

    let Some(timeout) = request.timeout else {
        call.reply.null_array();
        return Ok(());
    };
    let mut wait = Wait::new(Type::Stream, request.keys.clone(), timeout);
    for (position, &after) in (request.keys.end..).zip(&starts) {
        if call.args[position] == b"$" {
            wait.amend(position, spell(after, <[u8]>::to_vec));
        }
    }
    call.wait(if is_in_group { wait.or_its_loss() } else { wait })
}

fn write_shares(call: &mut Call<'_>, shares: &[(usize, Share)]) -> Outcome {
    let is_map = call.reply.version == Version::Resp3;
    if is_map {
        call.reply.map(shares.len())
    } else {
        call.reply.array(shares.len())
    };
    for (position, share) in shares {
        if !is_map {
            call.reply.array(2);
        }
        call.reply.bulk(call.args[*position]);
        let log = view_of::<Stream>(call.store.peek(call.key(*position))?)?.log();
        match *share {
            Share::Run { after, len } => {
                call.reply.array(len);
                log.after(after).take(len).for_each(|entry| write_entry(call.reply, entry));
            }
            Share::Pending(ref ids) => super::write_all(call.reply, ids.iter(), |reply, &id| match log.get(id) {
                Some(entry) => write_entry(reply, entry),
                None => {
                    reply.array(2);
                    write_id(reply, id);
                    reply.null_array();
                }
            }),
        }
    }
    Ok(())
}
