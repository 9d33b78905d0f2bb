//! Connections that are no sockets.

use std::io;

use almandine_core::runtime::{Chunk, Receiver, Sender};
use futures::io::{ReadHalf, WriteHalf};
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

/// A stream of bytes to and from one client. It is polled on a worker's thread, and must wake that from wherever its bytes come.
pub trait Transport: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Transport for T {}

pub struct Incoming(ReadHalf<Box<dyn Transport>>);
pub struct Outgoing(WriteHalf<Box<dyn Transport>>);

pub fn split(transport: Box<dyn Transport>) -> (Incoming, Outgoing) {
    let (reader, writer) = transport.split();
    (Incoming(reader), Outgoing(writer))
}

impl Receiver for Incoming {
    async fn receive(&mut self, mut buffer: Box<[u8]>) -> (io::Result<usize>, Box<[u8]>) {
        (self.0.read(&mut buffer).await, buffer)
    }
}

impl Sender for Outgoing {
    async fn send(&mut self, chunk: Chunk, from: usize) -> (io::Result<usize>, Chunk) {
        let sent = match self.0.write(&chunk[from..]).await {
            Ok(len) if from + len == chunk.len() => self.0.flush().await.map(|()| len),
            sent => sent,
        };
        (sent, chunk)
    }

    async fn finish(&mut self) -> io::Result<()> {
        self.0.close().await
    }
}
