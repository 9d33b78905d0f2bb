//! A connection's buffers, as a part of the memory cap.

use almandine_core::Eviction;

use super::{BACKLOG_BYTES, Connection, Status};
use crate::Limits;
use crate::clients::Traits;
use crate::resp::CHUNK_BYTES;
use crate::service::Statistic;

/// Buffers are charged in units of this size, so that most requests change nothing shared.
const UNIT_BYTES: usize = 4 << 10;

/// All clients together may hold half the cap, or this much if that is more. It is little where keys would be evicted for it.
const LEAST_ALLOWED_BYTES: usize = 32 << 20;
const LEAST_EVICTING_BYTES: usize = 2 << 20;

/// A value that is sent from the store's memory is charged after so many alarms, since the store may have let go of it.
const SHARED_ALARMS: u8 = 20;

/// While they hold this share of the cap, a client's requests wait for its replies to go out.
const BACKLOG_SHARE: usize = 16;

const TOO_MUCH: &[u8] =
    b"OOM the clients' buffers take more than half of maxmemory, and this one's is among the largest";

/// What all clients' buffers may take, if there is a cap.
#[inline]
pub(super) fn allowed_bytes(limits: &Limits) -> Option<usize> {
    let least = if limits.cap.eviction == Eviction::Never { LEAST_ALLOWED_BYTES } else { LEAST_EVICTING_BYTES };
    (limits.cap.bytes > 0).then(|| (limits.cap.bytes as usize / 2).max(least))
}

impl Connection<'_> {
    /// One value that is sent from the store's memory is left out at first, so that any which fits the store can be read.
    #[inline]
    pub(super) fn has_uncharged_value(&self) -> bool {
        self.reply.largest_shared_bytes() > 0 && self.shared_alarms < SHARED_ALARMS && self.unsent_bytes() > 0
    }

    /// Whether alarms are to count down to that value's charge, which matters only under a cap.
    #[inline]
    pub fn awaits_charge(&self) -> bool {
        self.has_uncharged_value() && self.place.service.store.is_capped()
    }

    #[inline]
    fn output_memory(&self) -> usize {
        let uncharged = if self.has_uncharged_value() { self.reply.largest_shared_bytes() } else { 0 };
        self.unsent_bytes().saturating_sub(uncharged).max(self.reply.capacity())
    }

    /// Tells the store what the buffers hold. True if that is more than before.
    #[inline]
    pub(super) fn charge(&mut self) -> bool {
        let bytes = self.input.memory() + self.output_memory() + self.client.memory();
        self.charge_for(bytes.next_multiple_of(UNIT_BYTES))
    }

    #[inline]
    pub(super) fn charge_for(&mut self, bytes: usize) -> bool {
        let before = std::mem::replace(&mut self.charged_bytes, bytes);
        if bytes != before {
            self.place.service.store.charge(bytes as i64 - before as i64);
        }
        bytes > before
    }

    /// With so many unsent bytes, requests wait rather than add to them.
    #[inline]
    pub(super) fn backlog_bytes(&self, limits: &Limits) -> usize {
        let is_tight = (1..self.place.service.store.charged() * BACKLOG_SHARE as u64).contains(&limits.cap.bytes);
        if is_tight { CHUNK_BYTES } else { BACKLOG_BYTES }
    }

    /// After the buffers have grown: ends the connection if all clients hold too much, and it holds more than its share. One
    /// that has no replies waiting is told why.
    #[inline(never)]
    pub(super) fn keep_within_cap(&mut self) -> Option<Status> {
        let service = &self.place.service;
        let all = service.store.charged() as usize;
        let is_spared = self.client.is_closing || self.client.traits.contains(Traits::NO_EVICT);
        if is_spared || all <= allowed_bytes(&self.limits())? {
            return None;
        }
        if self.charged_bytes < (all / service.clients.len().max(1)).max(4 * CHUNK_BYTES) {
            return None;
        }
        let handle = &self.client.handle;
        tracing::warn!(id = handle.id, peer = handle.endpoints.peer, "closing a client to stay under maxmemory");
        self.place.counts.add(Statistic::EvictedClients, 1);
        let is_between_replies = self.hold.is_none() && self.client.waiting.is_none() && self.client.deferred.is_none();
        if self.unsent_bytes() > 0 || !is_between_replies {
            return Some(Status::Dropped);
        }
        self.close_with_error(TOO_MUCH);
        Some(Status::Finishing)
    }
}
