//! A primary's end of the connection to one replica.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use almandine_core::durable::{Delivery, HistoryId, Parcel, Tap};
use almandine_protocol::replication::{Address, Flow, Outlet, Petition};
use bytes::Bytes;
use futures::FutureExt;
use futures::channel::oneshot;

use super::wire::{self, Kind};
use super::{Node, Stage};

const TOO_SLOW: &str =
    "it has fallen further behind than client-output-buffer-limit allows, or the history has changed";

enum Source {
    /// It has yet to be chosen, perhaps after this server's promotion.
    Open(Option<oneshot::Receiver<()>>, Option<(HistoryId, u64)>),
    Snapshot(Parcel),
    Stream(Tap),
    Ended,
}

pub struct Feed {
    node: Arc<Node>,
    /// In the roster.
    number: u64,
    address: Address,
    source: Source,
    unsent: VecDeque<Bytes>,
    sent_at: Instant,
    /// How far the replica has been asked to sync its log.
    asked_on_disk: u64,
    /// The end of the stream that it has been given. It cannot confirm more.
    given: Option<u64>,
}

impl Feed {
    pub fn new(
        node: Arc<Node>,
        Petition { address, place, identity, .. }: Petition,
        promotion: Option<oneshot::Receiver<()>>,
    ) -> Self {
        let now = node.now();
        let number = node.state().roster.join(Some(address.clone()), identity, now);
        let (source, unsent) = (Source::Open(promotion, place), VecDeque::new());
        Self { node, number, address, source, unsent, sent_at: now, asked_on_disk: 0, given: None }
    }

    fn send(&mut self, kind: Kind, number: u64, parts: &[Bytes]) {
        wire::write(kind, number, parts, &mut self.unsent);
        self.sent_at = self.node.now();
    }

    fn choose(&mut self, place: Option<(HistoryId, u64)>) -> Source {
        const FULL: usize = 0;
        const PARTIAL: usize = 1;
        const REFUSED: usize = 2;
        self.unsent.push_back(format!("{}\r\n", wire::ANSWER).into());
        let found = place.and_then(|(id, offset)| self.node.durability.tap_from(id, offset));
        let mut state = self.node.state();
        state.syncs[if found.is_some() { PARTIAL } else { FULL }] += 1;
        state.syncs[REFUSED] += u64::from(found.is_none() && place.is_some());
        drop(state);
        let Some((tap, place)) = found else {
            let why = if place.is_some() {
                "its history is not ours, or the backlog does not reach back to it"
            } else {
                "it has no data of ours"
            };
            tracing::info!("the replica {} gets a snapshot, since {why}", self.address);
            return Source::Snapshot(self.node.durability.ship(true));
        };
        tracing::info!("the replica {} goes on from offset {}", self.address, place.offset);
        self.given = Some(place.offset);
        self.send(Kind::Resume, 0, &[place.encode().into()]);
        Source::Stream(tap)
    }

    fn abort(&mut self, reason: &str) {
        tracing::warn!("dropping the replica {}: {reason}", self.address);
        self.send(Kind::Abort, 0, &[reason.to_owned().into()]);
        self.source = Source::Ended;
    }

    /// Takes one thing from the source.
    fn advance(&mut self, waker: &Waker) -> Poll<()> {
        match &mut self.source {
            Source::Open(promotion, place) => {
                if promotion
                    .as_mut()
                    .is_some_and(|promotion| promotion.poll_unpin(&mut Context::from_waker(waker)).is_pending())
                {
                    return Poll::Pending;
                }
                let place = *place;
                self.source = self.choose(place);
            }
            Source::Snapshot(parcel) => match std::task::ready!(parcel.poll_next(waker)) {
                Delivery::Start { place: Some(place), keys } => {
                    self.given = Some(place.offset);
                    self.send(Kind::Snapshot, keys, &[place.encode().into()]);
                }
                Delivery::Ops(ops) => self.send(Kind::Ops, 0, &[ops]),
                Delivery::End(Some(tap)) => {
                    self.send(Kind::Whole, 0, &[]);
                    self.source = Source::Stream(tap);
                }
                Delivery::Failed(reason) => self.abort(&reason),
                Delivery::Start { place: None, .. } | Delivery::End(None) => self.abort("the stream has ended"),
            },
            Source::Stream(tap) => match std::task::ready!(tap.poll_next(waker)) {
                Some(run) => {
                    self.given = Some(run.end);
                    self.send(Kind::Entries, run.start, &run.parts);
                }
                None => self.abort(TOO_SLOW),
            },
            Source::Ended => return Poll::Pending,
        }
        Poll::Ready(())
    }
}

impl Outlet for Feed {
    fn poll(&mut self, waker: &Waker, has_room: bool) -> Flow {
        let (mut state, now) = (self.node.state(), self.node.now());
        let (timeout, ping_period, wanted) =
            (state.settings.timeout, state.settings.ping_period, state.roster.wanted_on_disk);
        // A replica that has lost its own primary shows no life, so that those below it notice too.
        let is_alive = state.upstream.as_ref().is_none_or(|upstream| upstream.stage == Stage::Up);
        let Some(member) = state.roster.member(self.number) else { return Flow::Broken };
        member.waker = Some(waker.clone());
        let is_silent = now.saturating_duration_since(member.heard_at) > timeout;
        drop(state);
        if is_silent || (!has_room && matches!(&self.source, Source::Stream(tap) if !tap.is_open())) {
            tracing::warn!(
                "dropping the replica {}: {}",
                self.address,
                if is_silent { "it has been silent for repl-timeout" } else { TOO_SLOW }
            );
            return Flow::Broken;
        }
        if !has_room {
            return Flow::Pending;
        }
        if self.unsent.is_empty() {
            match self.source {
                Source::Ended => return Flow::Done,
                Source::Stream(_) if wanted > self.asked_on_disk && self.given >= Some(wanted) => {
                    self.asked_on_disk = wanted;
                    self.send(Kind::Ping, wanted, &[]);
                }
                _ => {
                    let is_idle = self.advance(waker).is_pending() && !matches!(self.source, Source::Open(..));
                    if is_idle
                        && is_alive
                        && now.saturating_duration_since(self.sent_at) >= ping_period.min(timeout / 2)
                    {
                        self.send(Kind::Ping, 0, &[]);
                    }
                }
            }
        }
        self.unsent.pop_front().map_or(Flow::Pending, Flow::Bytes)
    }

    fn confirm(&mut self, offset: Option<u64>, synced: Option<u64>) {
        let is_given = |offset: &u64| matches!(self.source, Source::Stream(_)) && Some(*offset) <= self.given;
        let (offset, synced, now) = (offset.filter(is_given), synced.filter(is_given), self.node.now());
        self.node.update(|state| {
            let Some(member) = state.roster.member(self.number) else { return };
            let is_new = member.offset.is_none() && offset.is_some();
            (member.offset, member.synced, member.heard_at) =
                (member.offset.max(offset), member.synced.max(synced), now);
            if is_new {
                tracing::info!("the replica {} is online", self.address);
                state.roster.replace_others(self.number);
            }
            state.roster.wake_waiting();
        });
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        tracing::info!("the replica {} has gone", self.address);
        self.node.update(|state| state.roster.leave(self.number));
    }
}
