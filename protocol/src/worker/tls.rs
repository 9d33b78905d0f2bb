//! TLS, as a wrapper around the two halves of a connection.
//!
//! Neither half has a buffer of its own. Records land in the session's buffer, and their plaintext goes back into the same
//! one. Replies are encrypted a piece at a time, into memory that is freed once the piece is sent.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io::{self, ErrorKind, Read, Write};
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use almandine_core::runtime::{Chunk, Receiver, Runtime, Sender};
use futures::future::{Either, select};
use rustls::{ServerConfig, ServerConnection};

use crate::clients::{Mailbox, Message};

/// Less than rustls holds of plaintext, so that requests which come right after the handshake can wait there.
const HANDSHAKE_LANDING_BYTES: usize = 2 << 10;

/// The most plaintext of one send.
const PIECE_BYTES: usize = 64 << 10;

/// How to secure a connection.
#[derive(Debug, Clone)]
pub struct Tls {
    /// The certificates and the versions.
    pub config: Arc<ServerConfig>,
    /// How long the whole handshake may take.
    pub patience: Duration,
}

/// Never borrowed across an await.
type Shared = Rc<RefCell<ServerConnection>>;

pub struct Decrypting<In>(In, Shared);
pub struct Encrypting<Out>(Out, Shared);

/// Makes the handshake. It fails if that takes too long, or if the client is told to close meanwhile.
pub async fn accept<R: Runtime>(
    Tls { config, patience }: Tls,
    mailbox: &Mailbox,
    (receiver, sender): (R::Receiver, R::Sender),
) -> io::Result<(Decrypting<R::Receiver>, Encrypting<R::Sender>)> {
    let mut connection = ServerConnection::new(config).map_err(io::Error::other)?;
    // `PIECE_BYTES` bounds it.
    connection.set_buffer_limit(None);
    let shared = Rc::new(RefCell::new(connection));
    let mut halves = (Decrypting(receiver, Rc::clone(&shared)), Encrypting(sender, shared));

    let mut kept: Vec<Message> = Vec::new();
    let dismissed = poll_fn(|context| {
        while let Poll::Ready(message) = mailbox.poll_take(context) {
            kept.extend(Some(message).filter(|message| !kept.contains(message)));
        }
        if mailbox.is_dismissed() { Poll::Ready(()) } else { Poll::Pending }
    });
    match select(pin!(shake_hands(&mut halves)), select(pin!(R::sleep(patience)), dismissed)).await {
        Either::Left((outcome, _)) => outcome?,
        Either::Right((Either::Left(_), _)) => return Err(io::Error::other("the TLS handshake has timed out")),
        Either::Right(_) => return Err(ErrorKind::ConnectionAborted.into()),
    }
    kept.into_iter().for_each(|message| mailbox.post(message));
    Ok(halves)
}

async fn shake_hands<In: Receiver, Out: Sender>(
    (Decrypting(receiver, shared), sender): &mut (Decrypting<In>, Encrypting<Out>),
) -> io::Result<()> {
    let mut landing: Box<[u8]> = vec![0; HANDSHAKE_LANDING_BYTES].into();
    while shared.borrow().is_handshaking() {
        let received;
        (received, landing) = receiver.receive(landing).await;
        let mut records = match received {
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            received => &landing[..received?],
        };
        let mut outcome = Ok(());
        while !records.is_empty() && outcome.is_ok() {
            outcome = take_in(&mut shared.borrow_mut(), &mut records);
        }
        // After a failure this is the alert that tells the client why.
        outcome.and(sender.flush().await)?;
    }
    Ok(())
}

/// Processes the first few kilobytes of `records`.
fn take_in(connection: &mut ServerConnection, records: &mut &[u8]) -> io::Result<()> {
    if connection.read_tls(records)? == 0 {
        // The client has said goodbye, and what follows that is not a part of the stream.
        *records = &[];
    }
    connection.process_new_packets().map(drop).map_err(|error| io::Error::new(ErrorKind::InvalidData, error))
}

/// Replaces the records in `buffer[..len]` by their plaintext, and returns its length.
///
/// Plaintext overwrites only what rustls has taken in. It can be ahead of that by one record at most, the one that an earlier
/// receive has begun, and so much can wait in rustls.
fn decrypt(connection: &mut ServerConnection, buffer: &mut [u8], len: usize) -> io::Result<usize> {
    let (mut taken, mut written) = (0, 0);
    while taken < len {
        let mut records = &buffer[taken..len];
        take_in(connection, &mut records)?;
        taken = len - records.len();
        let free = if taken == len { buffer.len() } else { taken };
        written += connection.reader().read(&mut buffer[written..free]).unwrap_or(0);
    }
    // rustls gives back the room of a long record only as it begins a read, which an idle connection would never do.
    let _ = connection.read_tls(&mut Nothing);
    Ok(written)
}

struct Nothing;

impl Read for Nothing {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(ErrorKind::WouldBlock.into())
    }
}

impl<In: Receiver> Receiver for Decrypting<In> {
    /// A stream that ends without TLS's goodbye has merely ended: a request that is cut short is never run.
    async fn receive(&mut self, mut buffer: Box<[u8]>) -> (io::Result<usize>, Box<[u8]>) {
        loop {
            let waiting = self.1.borrow_mut().reader().read(&mut buffer);
            if waiting.is_ok() {
                return (waiting, buffer);
            }
            let received;
            (received, buffer) = self.0.receive(buffer).await;
            let Ok(len @ 1..) = received else { return (received, buffer) };
            let decrypted = decrypt(&mut self.1.borrow_mut(), &mut buffer, len);
            if !matches!(decrypted, Ok(0)) {
                return (decrypted, buffer);
            }
        }
    }
}

impl<Out: Sender> Encrypting<Out> {
    /// Sends all records that rustls has made.
    async fn flush(&mut self) -> io::Result<()> {
        let mut records = Vec::new();
        while self.1.borrow().wants_write() {
            self.1.borrow_mut().write_tls(&mut records)?;
        }
        let (mut chunk, mut from) = (Chunk::Owned(records), 0);
        while from < chunk.len() {
            let sent;
            (sent, chunk) = self.0.send(chunk, from).await;
            from += match sent {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Err(error) if error.kind() == ErrorKind::Interrupted => 0,
                sent => sent?,
            };
        }
        Ok(())
    }
}

impl<Out: Sender> Sender for Encrypting<Out> {
    async fn send(&mut self, chunk: Chunk, from: usize) -> (io::Result<usize>, Chunk) {
        let encrypted = self.1.borrow_mut().writer().write(&chunk[from..chunk.len().min(from + PIECE_BYTES)]);
        (self.flush().await.and(encrypted), chunk)
    }

    async fn finish(&mut self) -> io::Result<()> {
        self.1.borrow_mut().send_close_notify();
        self.flush().await?;
        self.0.finish().await
    }
}
