//! SYNC: a snapshot as an RDB file. A thread converts it, as fast as the client reads.

use std::future::poll_fn;
use std::io::{self, Write};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::{iter, thread};

use almandine_core::durable::{Delivery, Parcel};
use almandine_protocol::replication::{Flow, Outlet};
use almandine_protocol::transfer::convert;
use bytes::Bytes;
use futures::StreamExt;
use futures::channel::mpsc;
use futures::executor::block_on;

use super::Node;

/// Each has a thread.
const MOST_DUMPS: usize = 8;

pub struct Dump {
    node: Arc<Node>,
    /// In the roster, which has its session woken in time.
    number: u64,
    pieces: mpsc::Receiver<Bytes>,
}

struct Pieces(mpsc::Sender<Bytes>);

impl Write for Pieces {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let has_left = |_| io::Error::other("the client has left");
        block_on(poll_fn(|context| self.0.poll_ready(context))).map_err(has_left)?;
        self.0.start_send(Bytes::copy_from_slice(bytes)).map(|()| bytes.len()).map_err(has_left)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A file whose size is not known ahead is framed by a random mark. Without the second one, a client knows that it has failed.
fn write_file(mut parcel: Parcel, mut to: Pieces) -> Result<(), String> {
    let mark: String = iter::repeat_with(|| fastrand::digit(16)).take(40).collect();
    to.write_all(format!("$EOF:{mark}\r\n").as_bytes()).map_err(|error| error.to_string())?;
    let mut chunks = iter::from_fn(|| match block_on(poll_fn(|context| parcel.poll_next(context.waker()))) {
        Delivery::Start { .. } => Some(Ok(Bytes::new())),
        Delivery::Ops(ops) => Some(Ok(ops)),
        Delivery::Failed(reason) => Some(Err(reason)),
        Delivery::End(_) => None,
    });
    let exported = convert(&mut chunks, &mut to)?;
    let (keys, left_out) = (exported.keys, exported.custom_keys);
    let without_expiries = exported.expiring_hashes + exported.expiring_sorted_sets;
    tracing::info!(keys, left_out, without_expiries, without_etags = exported.tagged_keys, "an RDB file has been sent");
    to.write_all(mark.as_bytes()).map_err(|error| error.to_string())
}

impl Dump {
    pub fn start(node: Arc<Node>) -> Result<Self, &'static str> {
        let mut state = node.state();
        // Its client may leave long before the thread ends.
        let permit = Arc::clone(&node.dumps);
        if Arc::strong_count(&permit) > 1 + MOST_DUMPS {
            return Err("ERR too many RDB files are being sent");
        }
        let (number, (sender, pieces)) = (state.roster.join(None, None, node.now()), mpsc::channel(1));
        drop(state);
        let (parcel, dump) = (node.durability.ship(false), Self { node, number, pieces });
        let work = || {
            write_file(parcel, Pieces(sender))
                .unwrap_or_else(|why| tracing::warn!("an RDB file has been given up: {why}"));
            drop(permit);
        };
        thread::Builder::new()
            .name("rdb-sender".into())
            .spawn(work)
            .map(|_| dump)
            .map_err(|_| "ERR cannot start a thread")
    }
}

impl Outlet for Dump {
    fn poll(&mut self, waker: &Waker, has_room: bool) -> Flow {
        let (mut state, now) = (self.node.state(), self.node.now());
        let timeout = state.settings.timeout;
        let Some(member) = state.roster.member(self.number) else { return Flow::Broken };
        member.waker = Some(waker.clone());
        if !has_room {
            return if now.saturating_duration_since(member.heard_at) > timeout { Flow::Broken } else { Flow::Pending };
        }
        member.heard_at = now;
        drop(state);
        match self.pieces.poll_next_unpin(&mut Context::from_waker(waker)) {
            Poll::Ready(piece) => piece.map_or(Flow::Done, Flow::Bytes),
            Poll::Pending => Flow::Pending,
        }
    }
}

impl Drop for Dump {
    fn drop(&mut self) {
        self.node.state().roster.leave(self.number);
    }
}
