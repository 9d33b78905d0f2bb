//! A transport of one's own: packets through two queues, where a network card's rings would be.

use std::error::Error;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use almandine::Almandine;
use futures::channel::mpsc::{self, Receiver, Sender};
use futures::{AsyncRead, AsyncWrite, SinkExt, StreamExt};

const PACKET_BYTES: usize = 16;
const RING_PACKETS: usize = 4;

struct Rings {
    incoming: Receiver<Vec<u8>>,
    /// What is left of the last packet.
    unread: Vec<u8>,
    outgoing: Sender<Vec<u8>>,
}

impl AsyncRead for Rings {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, to: &mut [u8]) -> Poll<io::Result<usize>> {
        if self.unread.is_empty() {
            self.unread = ready!(self.incoming.poll_next_unpin(context)).unwrap_or_default();
        }
        let len = to.len().min(self.unread.len());
        to[..len].copy_from_slice(self.unread.drain(..len).as_slice());
        Poll::Ready(Ok(len))
    }
}

impl AsyncWrite for Rings {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let packet = &bytes[..bytes.len().min(PACKET_BYTES)];
        let sent = ready!(self.outgoing.poll_ready(context)).and_then(|()| self.outgoing.start_send(packet.to_vec()));
        Poll::Ready(sent.map(|()| packet.len()).map_err(io::Error::other))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.outgoing.close_channel();
        Poll::Ready(Ok(()))
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let almandine = Almandine::builder().set("threads", "1").open()?;
    let ((mut requests, incoming), (outgoing, replies)) = (mpsc::channel(RING_PACKETS), mpsc::channel(RING_PACKETS));
    almandine.attach("ring-0", Rings { incoming, unread: Vec::new(), outgoing })?;

    let replies = futures::executor::block_on(async {
        for packet in b"SET route bypass\r\nGET route\r\nCLIENT INFO\r\nQUIT\r\n".chunks(PACKET_BYTES) {
            requests.send(packet.to_vec()).await?;
        }
        Ok::<_, mpsc::SendError>(replies.concat().await)
    })?;
    let replies = String::from_utf8(replies)?;
    assert!(replies.starts_with("+OK\r\n$6\r\nbypass\r\n") && replies.contains(" addr=ring-0:0 "), "{replies}");
    Ok(almandine.close()?)
}
