//! The session actor: one task that owns a connection, from its socket to its replies.
//!
//! It keeps a receive and a send going side by side, and runs requests in between, on the worker's own thread. It never
//! drops a receive but with the connection, and holds no latch and no pin while it waits.

mod connection;
mod input;
#[cfg(any(test, feature = "simulation"))]
mod line;
mod pipeline;

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use almandine_core::runtime::{Chunk, Receiver, Runtime, Sender};
use almandine_core::tier::{Fetched, Read};
pub use connection::{Connection, Status};
use futures::FutureExt;
use futures::future::{Fuse, FusedFuture, select};
pub use input::Input;
#[cfg(any(test, feature = "simulation"))]
pub use line::Line;
pub use pipeline::Pipeline;

use crate::clients::{Handle, Message};
use crate::worker::{Files, Workplace};

/// How long a closing connection waits for its client to close too. Input that comes after the socket has closed makes
/// the kernel reset the connection, and drop the replies that it has not delivered.
const LINGER: Duration = Duration::from_secs(1);

/// How often a connection is looked at while it has large buffers, or is above the soft limit on its unsent bytes.
const ALARM_INTERVAL: Duration = Duration::from_millis(100);

enum Event<In, Out> {
    Sent(Out, (io::Result<usize>, Chunk)),
    Received(In, (io::Result<usize>, Box<[u8]>)),
    Rested,
    Fetched(Vec<Fetched>),
    Alarm,
    Deadline,
    Message(Message),
}

async fn send<In, Out: Sender>(mut sender: Out, chunk: Chunk, from: usize) -> Event<In, Out> {
    let result = sender.send(chunk, from).await;
    Event::Sent(sender, result)
}

async fn receive<In: Receiver, Out>(mut receiver: In, landing: Box<[u8]>) -> Event<In, Out> {
    let result = receiver.receive(landing).await;
    Event::Received(receiver, result)
}

async fn rest<R: Runtime, In, Out>(
    place: &Workplace,
    files: &Rc<Files<R>>,
    status: Status,
    reads: Vec<Read>,
) -> Event<In, Out> {
    match status {
        // Boxed, so that no session is larger for it.
        Status::Blocked if !reads.is_empty() => return Event::Fetched(Box::pin(files.fetch(reads)).await),
        Status::Blocked => place.service.store.pause().await,
        _ => place.pacer.yield_now().await,
    }
    Event::Rested
}

async fn alarm<R: Runtime, In, Out>() -> Event<In, Out> {
    R::sleep(ALARM_INTERVAL).await;
    Event::Alarm
}

/// It may end early, since the runtimes' timers reach only so far.
async fn until<R: Runtime, In, Out>(deadline: Instant) -> Event<In, Out> {
    R::sleep(deadline.saturating_duration_since(Instant::now()).min(Duration::from_secs(3600))).await;
    Event::Deadline
}

/// Serves one connection until it ends.
pub async fn run<R: Runtime, In: Receiver, Out: Sender>(
    place: &Workplace,
    files: &Rc<Files<R>>,
    handle: Arc<Handle>,
    (receiver, sender): (In, Out),
) -> io::Result<()> {
    let (mut input, mut has_hung_up) = (Input::default(), false);
    // Each half is here while it is idle, and inside its future while it works.
    let (mut receiver, mut sender) = (Some((receiver, input.first_landing())), Some(sender));
    let mut half_sent = None;
    let (mut receiving, mut sending) = (pin!(Fuse::terminated()), pin!(Fuse::terminated()));
    let (mut resting, mut alarming) = (pin!(Fuse::terminated()), pin!(Fuse::terminated()));
    let (mut timing, mut timed) = (pin!(Fuse::terminated()), None);
    // Last, so that it is dropped first: the client must be out of every queue before its descriptor can be another's.
    let mut connection = Connection::new(place, Arc::clone(&handle), input);

    let mut status = Status::Starved;
    loop {
        if resting.is_terminated() {
            status = connection.run();
            if status == Status::Waiting && has_hung_up {
                connection.abandon_wait();
            }
            if matches!(status, Status::Tired | Status::Blocked) {
                let reads = if status == Status::Blocked { connection.take_reads() } else { Vec::new() };
                resting.set(rest::<R, In, Out>(place, files, status, reads).fuse());
            }
        }
        let grace = connection.soft_limit_grace();
        if status != Status::Dropped && grace == Some(Duration::ZERO) {
            status = connection.drop_for_output();
        }
        if alarming.is_terminated() && (grace.is_some() || connection.has_large_buffers() || connection.awaits_charge())
        {
            alarming.set(alarm::<R, In, Out>().fuse());
        }
        if timed != connection.deadline() {
            timed = connection.deadline();
            timing.set(timed.map_or_else(Fuse::terminated, |deadline| until::<R, In, Out>(deadline).fuse()));
        }
        let has_run_all = status == Status::Finishing || (status == Status::Starved && has_hung_up);
        if status == Status::Dropped {
            return Ok(());
        }
        if has_run_all && connection.unsent_bytes() == 0 {
            break;
        }

        if sender.is_some()
            && (resting.is_terminated() || !connection.is_exhausted())
            && let Some((chunk, from)) = half_sent.take().or_else(|| connection.take_chunk().map(|chunk| (chunk, 0)))
            && let Some(sender) = sender.take()
        {
            sending.set(send::<In, Out>(sender, chunk, from).fuse());
        }
        if let Some((receiver, landing)) = receiver.take_if(|_| resting.is_terminated() && !has_hung_up) {
            receiving.set(receive::<In, Out>(receiver, landing).fuse());
        }

        let event = poll_fn(|context| {
            let event = ready(sending.as_mut().poll(context))
                .or_else(|| ready(receiving.as_mut().poll(context)))
                .or_else(|| ready(resting.as_mut().poll(context)))
                .or_else(|| ready(alarming.as_mut().poll(context)))
                .or_else(|| ready(timing.as_mut().poll(context)))
                .or_else(|| ready(handle.mailbox.poll_take(context)).map(Event::Message));
            event.map_or_else(
                || {
                    connection.rested();
                    Poll::Pending
                },
                Poll::Ready,
            )
        });
        match event.await {
            Event::Sent(idle, (result, chunk)) => {
                half_sent = connection.sent(chunk, moved(result, io::ErrorKind::WriteZero)?);
                sender = Some(idle);
            }
            Event::Received(_, (Ok(0), _)) => has_hung_up = true,
            Event::Received(idle, (result, landing)) => {
                let len = moved(result, io::ErrorKind::UnexpectedEof)?;
                receiver = Some((idle, connection.received(landing, len)?));
            }
            Event::Rested => connection.rested(),
            Event::Fetched(records) => connection.deliver(records),
            Event::Alarm => connection.heed_alarm(),
            Event::Deadline => timed = None,
            Event::Message(message) => {
                if !connection.obey(message) {
                    return Ok(());
                }
            }
        }
    }

    if let Some(mut sender) = sender.filter(|_| connection.leave(LINGER) && !has_hung_up && handle.descriptor >= 0) {
        sender.finish().await?;
        let discard = async {
            let mut event = match receiver {
                Some((receiver, landing)) => receive::<In, Out>(receiver, landing).await,
                None => receiving.await,
            };
            while let Event::Received(receiver, (Ok(1..), landing)) = event {
                place.pacer.yield_now().await;
                event = receive::<In, Out>(receiver, landing).await;
            }
        };
        select(pin!(discard), pin!(R::sleep(LINGER))).await;
    }
    Ok(())
}

fn ready<T>(poll: Poll<T>) -> Option<T> {
    if let Poll::Ready(value) = poll { Some(value) } else { None }
}

/// The bytes that a send or a receive has moved: none if a signal got in its way.
fn moved(result: io::Result<usize>, if_none: io::ErrorKind) -> io::Result<usize> {
    match result {
        Ok(0) => Err(if_none.into()),
        Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(0),
        result => result,
    }
}
