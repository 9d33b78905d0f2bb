//! Commands whose reply waits for the disk. Their client runs no other request meanwhile, and delays no other client.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use almandine_core::durable::Done;
use futures::FutureExt;
use futures::channel::oneshot;

use super::{Call, CommandError, Outcome, Timeout};
use crate::clients::{Client, ReplyMode};
use crate::resp::Reply;

/// Writes the reply if it can. It is told whether its time is up, and must then be ready.
type Finish = Box<dyn FnMut(&Waker, &mut Client, &mut Reply, bool) -> Poll<Outcome>>;

/// A reply that is still to come.
pub struct Deferred {
    pub finish: Finish,
    pub deadline: Option<Instant>,
    /// Whether it comes by itself, so that a client which has only stopped sending still gets it.
    pub is_sure: bool,
    /// Whether CLIENT REPLY lets it through.
    pub wants_reply: bool,
    /// Whether it is that of a request which goes on in a lane, and may show any write.
    pub is_in_lane: bool,
}

impl Call<'_> {
    /// Ends a run whose reply `finish` is to write. Not inside a transaction.
    pub(crate) fn defer(
        &mut self,
        timeout: Option<Timeout>,
        mut finish: impl FnMut(&Waker, &mut Reply, bool) -> Poll<Outcome> + 'static,
    ) -> Outcome {
        debug_assert!(self.may_wait());
        self.client.deferred = Some(Deferred {
            finish: Box::new(move |waker, _, reply, is_late| finish(waker, reply, is_late)),
            is_in_lane: false,
            deadline: timeout.and_then(Timeout::deadline),
            is_sure: timeout.is_none(),
            wants_reply: self.client.reply_mode == ReplyMode::On,
        });
        Err(CommandError::Waits)
    }

    /// Replies OK once the request that `ask` makes is done, or else with `complaint` and the reason.
    pub(crate) fn defer_until_done(&mut self, complaint: &'static str, ask: impl FnOnce(Done)) -> Outcome {
        let (sender, mut receiver) = oneshot::channel();
        ask(Box::new(|outcome| _ = sender.send(outcome.map_err(Arc::<str>::from))));
        self.defer(None, move |waker, reply, _| match receiver.poll_unpin(&mut Context::from_waker(waker)) {
            Poll::Ready(Ok(Ok(()))) => {
                reply.ok();
                Poll::Ready(Ok(()))
            }
            Poll::Ready(Ok(Err(reason))) => Poll::Ready(Err(CommandError::new(format!("{complaint}{reason}")))),
            // A request that is dropped has stopped the server.
            Poll::Ready(Err(oneshot::Canceled)) | Poll::Pending => Poll::Pending,
        })
    }
}
