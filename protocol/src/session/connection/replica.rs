//! A connection that has become a replica's. It sends what its outlet has, and its requests get no replies.

use super::{Connection, Status};
use crate::Limits;
use crate::replication::Flow;

/// No more is taken from the outlet while so much is unsent. So a slow replica's bytes wait where all replicas share them.
const WINDOW_BYTES: usize = 512 << 10;

/// The outlet has the limit.
#[cold]
pub fn for_replicas(limits: Limits) -> Limits {
    Limits { output: Default::default(), cap: Default::default(), ..limits }
}

impl Connection<'_> {
    #[inline(never)]
    pub(super) fn feed(&mut self, status: Status) -> Status {
        let waker = self.waker();
        self.reply.set_limit(0);
        self.reply.set_memory_limit(0);
        loop {
            let has_room = self.unsent_bytes() < WINDOW_BYTES;
            let Some(outlet) = self.client.candidate.as_mut().and_then(|candidate| candidate.outlet.as_mut()) else {
                return status;
            };
            match outlet.poll(&waker, has_room) {
                Flow::Bytes(bytes) => self.reply.raw(bytes),
                Flow::Pending => return status,
                Flow::Broken => return Status::Dropped,
                Flow::Done => {
                    (self.client.candidate, self.client.is_closing) = (None, true);
                    return Status::Finishing;
                }
            }
        }
    }
}
