//! A client in the server's own process: RESP3 through two pipes in memory.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::{fmt, io};

use almandine_protocol::{Framer, Value};
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

const PIPE_BYTES: usize = 64 << 10;

/// Follows a command whose only answer is messages.
const MARK: &[u8] = b"end of a change of subscriptions";

/// One end of both pipes.
pub(crate) struct End(piper::Reader, piper::Writer);

impl AsyncRead for End {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, to: &mut [u8]) -> Poll<io::Result<usize>> {
        self.0.poll_drain_bytes(context, to).map(Ok)
    }
}

impl AsyncWrite for End {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.1.poll_fill_bytes(context, bytes).map(Ok)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// Why a [`Client`] has no value.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum ClientError {
    /// The command's error reply, which starts with its code.
    Reply(String),
    /// The server has closed the connection.
    Closed,
}

impl fmt::Display for ClientError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if let Self::Reply(message) = self { message } else { "the server has closed the connection" })
    }
}

impl std::error::Error for ClientError {}

/// A connection like any other, with its own database, transaction and subscriptions. It speaks RESP3, and expects every reply: do not
/// send it HELLO 2, RESET or CLIENT REPLY.
///
/// A future that is dropped loses only its own result. Its command runs all the same.
pub struct Client {
    end: End,
    unsent: Vec<u8>,
    sent: usize,
    received: Vec<u8>,
    framer: Framer,
    /// For each request that has no reply yet, whether `MARK` follows it.
    unanswered: VecDeque<bool>,
    messages: VecDeque<Vec<Value>>,
    is_in_multi: bool,
}

impl Client {
    pub(crate) fn new() -> (Self, End) {
        let ((own_reader, far_writer), (far_reader, own_writer)) = (piper::pipe(PIPE_BYTES), piper::pipe(PIPE_BYTES));
        let (unsent, received, framer, messages) = Default::default();
        let mut client = Self {
            end: End(own_reader, own_writer),
            unsent,
            sent: 0,
            received,
            framer,
            unanswered: [false].into(),
            messages,
            is_in_multi: false,
        };
        client.encode(&["HELLO", "3"]);
        (client, End(far_reader, far_writer))
    }

    fn encode(&mut self, words: &[impl AsRef<[u8]>]) {
        self.unsent.extend(format!("*{}\r\n", words.len()).bytes());
        for word in words.iter().map(AsRef::as_ref) {
            self.unsent.extend(format!("${}\r\n", word.len()).bytes());
            [word, b"\r\n"].iter().for_each(|part| self.unsent.extend_from_slice(part));
        }
    }

    /// Runs a command, whose name is the first word. SUBSCRIBE and its kin give `Null`, and their confirmations as
    /// [messages](Self::message).
    pub fn command(
        &mut self,
        words: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> impl Future<Output = Result<Value, ClientError>> + Send {
        let words: Vec<_> = words.into_iter().collect();
        let name = words.first().map(|name| name.as_ref().to_ascii_lowercase());
        let name = name.ok_or("ERR a command needs a name").and_then(|name| {
            let stem = name.strip_suffix(b"subscribe");
            let is_marked = stem.is_some_and(|stem| matches!(stem, b"" | b"p" | b"s" | b"un" | b"pun" | b"sun"));
            self.is_in_multi = (self.is_in_multi || name == b"multi") && name != b"exec" && name != b"discard";
            if is_marked && self.is_in_multi {
                return Err("ERR this client changes no subscription inside MULTI");
            }
            self.encode(&words);
            if is_marked {
                self.encode(&[b"ECHO", MARK]);
            }
            self.unanswered.push_back(is_marked);
            Ok(())
        });
        async move {
            name.map_err(|complaint| ClientError::Reply(complaint.into()))?;
            let mut last = Value::Null;
            while !self.unanswered.is_empty() {
                let is_own = self.unanswered.len() == 1;
                last = self.advance().await?.filter(|_| is_own).unwrap_or(last);
            }
            if let Value::Error(message) = last { Err(ClientError::Reply(message)) } else { Ok(last) }
        }
    }

    /// Waits for the next message from a channel, or about a tracked key. Its first part says which kind it is.
    pub async fn message(&mut self) -> Result<Vec<Value>, ClientError> {
        loop {
            match self.messages.pop_front() {
                Some(message) => return Ok(message),
                None => self.advance().await?,
            };
        }
    }

    /// Takes in one value, and returns it if it is the oldest request's reply.
    async fn advance(&mut self) -> Result<Option<Value>, ClientError> {
        let moved = |result: io::Result<usize>| result.ok().filter(|&len| len > 0).ok_or(ClientError::Closed);
        while self.sent < self.unsent.len() {
            self.sent += moved(self.end.write(&self.unsent[self.sent..]).await)?;
        }
        (self.unsent, self.sent) = (Vec::new(), 0);
        let len = loop {
            if let Some(len) = self.framer.whole(&self.received) {
                break len;
            }
            let mut part = [0; 4 << 10];
            let len = moved(self.end.read(&mut part).await)?;
            self.received.extend_from_slice(&part[..len]);
        };
        let value = Value::read(&mut &self.received[..len]).expect("it is whole");
        self.received.drain(..len);
        self.received.shrink_to(PIPE_BYTES);
        Ok(match (value, self.unanswered.front()) {
            (Value::Push(message), _) => {
                self.messages.push_back(message);
                None
            }
            (value, Some(true)) if value.as_bytes() != Some(MARK) => Some(value),
            (value, _) => self.unanswered.pop_front().and_then(|is_marked| (!is_marked).then_some(value)),
        })
    }
}
