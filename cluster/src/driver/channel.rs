//! One connection of the bus: sealed frames over a socket that does not block, with or without TLS.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes, BytesMut};
use rustix::event::{PollFd, PollFlags};
use rustls::{ClientConnection, Connection, ServerConnection};
use socket2::{SockRef, TcpKeepalive};

use super::BusTls;
use super::seal::{Purpose, Seal};
use crate::council::Id;
use crate::member::Member;

/// One call reads no more, so that other connections have their turn.
const TURN_BYTES: usize = 1 << 20;

const KEPT_BYTES: usize = 16 << 10;

pub struct Channel {
    pub socket: TcpStream,
    tls: Option<Connection>,
    pub seal: Seal,
    input: BytesMut,
    output: BytesMut,
    /// The frames that wait for the other side to prove itself, and their bytes.
    early: (Vec<Vec<u8>>, usize),
    /// When it was made, and when it last sent anything or had nothing to send.
    pub made_at: Instant,
    pub sent_at: Instant,
}

/// `None` if it would block.
fn unless_blocked(result: io::Result<usize>) -> io::Result<Option<usize>> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => Ok(None),
        result => result.map(Some),
    }
}

impl Channel {
    /// With a `purpose`, this side has made the connection, which may not be complete yet.
    pub fn new(socket: TcpStream, purpose: Option<Purpose>, member: &Member, tls: &BusTls) -> io::Result<Self> {
        let state = member.state();
        let (secret, caller): (_, Option<(Id, _)>) =
            (state.council.settings.secret.clone(), purpose.map(|purpose| (state.council.id(), purpose)));
        let timeout = Duration::from_millis(state.council.timeout().clamp(2000, 600_000));
        drop(state);
        socket.set_nonblocking(true).and_then(|()| socket.set_nodelay(true))?;
        let options = SockRef::from(&socket);
        options.set_tcp_keepalive(&TcpKeepalive::new().with_time(timeout).with_interval(timeout).with_retries(2))?;
        if purpose == Some(Purpose::Council) {
            // After a partition, a new connection is quicker than TCP's next try.
            options.set_tcp_user_timeout(Some(timeout / 2))?;
        }
        let tls = match (tls(), purpose) {
            (None, _) => None,
            (Some((config, _)), None) => Some(ServerConnection::new(config).map_err(io::Error::other)?.into()),
            (Some((_, config)), Some(_)) => {
                Some(ClientConnection::new(config, socket.local_addr()?.ip().into()).map_err(io::Error::other)?.into())
            }
        };
        let (mut output, now) = (BytesMut::new(), Instant::now());
        let seal = Seal::new(&secret, caller, &mut output);
        Ok(Self {
            socket,
            tls,
            seal,
            input: BytesMut::new(),
            output,
            early: Default::default(),
            made_at: now,
            sent_at: now,
        })
    }

    /// Whether the other side has shown a certificate that an authority vouches for.
    pub fn has_certificate(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.peer_certificates().is_some())
    }

    /// What waits to be sent, and the memory for that.
    pub fn unsent_bytes(&self) -> [usize; 2] {
        [self.output.len(), self.output.capacity()].map(|bytes| bytes + self.early.1)
    }

    pub fn wants_to_write(&self) -> bool {
        self.tls.as_ref().map_or(!self.output.is_empty(), |tls| {
            tls.wants_write() || (!tls.is_handshaking() && !self.output.is_empty())
        })
    }

    pub fn interest(&self) -> PollFd<'_> {
        PollFd::new(&self.socket, if self.wants_to_write() { PollFlags::IN | PollFlags::OUT } else { PollFlags::IN })
    }

    /// Adds a frame.
    pub fn send(&mut self, parts: &[&[u8]]) {
        if self.unsent_bytes()[0] == 0 {
            self.sent_at = Instant::now();
        }
        if self.seal.is_proven {
            return self.seal.write(parts, &mut self.output);
        }
        self.early.0.push(parts.concat());
        self.early.1 += parts.iter().map(|part| part.len()).sum::<usize>();
    }

    /// Writes as much as the socket takes.
    pub fn push(&mut self) -> io::Result<()> {
        while self.wants_to_write() {
            let written = match &mut self.tls {
                None => unless_blocked(self.socket.write(&self.output))?.inspect(|&len| self.output.advance(len)),
                Some(tls) => {
                    if !tls.is_handshaking() {
                        self.output.advance(tls.writer().write(&self.output)?);
                    }
                    unless_blocked(tls.write_tls(&mut self.socket))?
                }
            };
            if written.is_none() {
                return Ok(());
            }
            self.sent_at = Instant::now();
        }
        if self.output.is_empty()
            && self.seal.caller.is_none_or(|(_, purpose)| purpose != Purpose::Blocks)
            && self.output.try_reclaim(KEPT_BYTES)
        {
            self.output = BytesMut::new();
        }
        Ok(())
    }

    /// Reads what has come into `landing`, and on into its own buffer. Says whether that was anything.
    pub fn pull(&mut self, landing: &mut [u8]) -> io::Result<bool> {
        let (before, most) = (self.input.len(), if self.seal.is_proven { TURN_BYTES } else { 1 });
        let mut has_read = false;
        while self.input.len() < before + most {
            let read = match &mut self.tls {
                None => unless_blocked(self.socket.read(landing))?
                    .inspect(|&len| self.input.extend_from_slice(&landing[..len])),
                Some(tls) => {
                    let read = unless_blocked(tls.read_tls(&mut self.socket))?;
                    tls.process_new_packets().map_err(io::Error::other)?;
                    while let Ok(len @ 1..) = tls.reader().read(landing) {
                        self.input.extend_from_slice(&landing[..len]);
                    }
                    read
                }
            };
            match read {
                // What has come before the end is to be taken first.
                Some(0) if !has_read => {
                    return Err(io::Error::new(ErrorKind::UnexpectedEof, "the other side has closed the connection"));
                }
                Some(0) | None => break,
                Some(_) => has_read = true,
            }
        }
        Ok(has_read)
    }

    /// The next frame that has come whole.
    pub fn take(&mut self) -> io::Result<Option<Bytes>> {
        let frame = self
            .seal
            .read(&mut self.input, &mut self.output)
            .map_err(|why| io::Error::new(ErrorKind::InvalidData, why))?;
        if self.seal.is_proven {
            std::mem::take(&mut self.early).0.iter().for_each(|frame| self.seal.write(&[frame], &mut self.output));
        }
        if self.input.is_empty() {
            self.input = BytesMut::new();
        }
        Ok(frame)
    }
}
