//! Published messages on their way to other nodes. They travel in batches, on connections of their own.

use std::mem;
use std::sync::{MutexGuard, PoisonError};

use almandine_core::coding::{Decoder, Encoder};
use almandine_protocol::replication::Address;

use super::Member;
use crate::council::{Council, Id};

/// With so much waiting, publishers wait too.
const WAITING_BYTES: usize = 16 << 20;

/// For all nodes, and for those of this shard.
#[derive(Default)]
pub struct Post {
    audiences: [Vec<Address>; 2],
    batches: [Vec<u8>; 2],
}

impl Post {
    pub fn set_audience(&mut self, council: &Council) {
        let addresses = |ids: &mut dyn Iterator<Item = &Id>| {
            ids.filter(|id| !council.failed.contains(id)).map(|id| council.atlas().nodes[id].contact.bus()).collect()
        };
        self.audiences = [addresses(&mut council.peers.keys()), addresses(&mut council.siblings.iter())];
    }
}

impl Member {
    pub(super) fn post(&self) -> MutexGuard<'_, Post> {
        self.post.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn post_message(&self, is_for_shard: bool, channel: &[u8], message: &[u8]) -> bool {
        let (Post { audiences, batches }, sort) = (&mut *self.post(), usize::from(is_for_shard));
        let batch = &mut batches[sort];
        if audiences[sort].is_empty() || batch.len() > WAITING_BYTES {
            return audiences[sort].is_empty();
        }
        if batch.is_empty() {
            batch.push(is_for_shard.into());
            (self.bell)();
        }
        [channel, message].into_iter().for_each(|part| batch.put_bytes(part));
        true
    }

    /// Each batch, and where it is to go.
    pub fn take_post(&self) -> Vec<(Vec<u8>, Vec<Address>)> {
        let Post { audiences, batches } = &mut *self.post();
        let waiting = batches.iter_mut().zip(audiences).filter(|(batch, _)| !batch.is_empty());
        waiting.map(|(batch, audience)| (mem::take(batch), audience.clone())).collect()
    }

    pub fn deliver_post(&self, from: Id, batch: &[u8]) {
        let is_member = self.state().council.peers.contains_key(&from);
        let (Some(service), [sort, rest @ ..]) = (self.service.upgrade().filter(|_| is_member), batch) else { return };
        let mut rest = Decoder(rest);
        while let (Ok(channel), Ok(message)) = (rest.bytes(), rest.bytes()) {
            service.pass_on(*sort == 1, channel, message);
        }
    }
}
