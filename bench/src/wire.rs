//! One connection's bytes, plain or in TLS. Once it is open, no call blocks.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex};

use anyhow::Result;
use rustix::net::{RecvFlags, SendFlags, recv, send};
use rustls::{ClientConfig, ClientConnection};

pub struct Wire {
    pub socket: OwnedFd,
    tls: Option<Mutex<Box<ClientConnection>>>,
}

impl From<OwnedFd> for Wire {
    fn from(socket: OwnedFd) -> Self {
        Self { socket, tls: None }
    }
}

impl Wire {
    pub fn tls(mut stream: TcpStream, config: &Arc<ClientConfig>) -> Result<Self> {
        let mut tls = ClientConnection::new(Arc::clone(config), stream.peer_addr()?.ip().into())?;
        while tls.is_handshaking() || tls.wants_write() {
            tls.complete_io(&mut stream)?;
        }
        Ok(Self { socket: stream.into(), tls: Some(Box::new(tls).into()) })
    }

    /// Returns how many of `bytes` it has taken, and whether it has more to send, of those or of earlier ones.
    pub fn send(&self, bytes: &[u8]) -> io::Result<(usize, bool)> {
        let unless_full =
            |sent: io::Result<usize>| sent.or_else(|error| if is_passing(&error) { Ok(0) } else { Err(error) });
        let send = |bytes| {
            unless_full(send(&self.socket, bytes, SendFlags::DONTWAIT | SendFlags::NOSIGNAL).map_err(Into::into))
        };
        let Some(tls) = &self.tls else {
            let sent = if bytes.is_empty() { 0 } else { send(bytes)? };
            return Ok((sent, sent < bytes.len()));
        };
        let mut tls = tls.lock().expect("no thread has panicked");
        let taken = tls.writer().write(bytes)?;
        if tls.wants_write() {
            unless_full(tls.write_tls(&mut Socket(&self.socket)))?;
        }
        Ok((taken, taken < bytes.len() || tls.wants_write()))
    }

    /// Receives once, and returns how many bytes of `buffer` that fills. `None` at the end of the stream.
    pub fn receive(&self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        // With TLS the records land in the second half, and their plaintext goes to the first.
        let start = if self.tls.is_some() { buffer.len() / 2 + (16 << 10) } else { 0 };
        let (plaintext, landing) = buffer.split_at_mut(start);
        let mut records = match recv(&self.socket, &mut *landing, RecvFlags::DONTWAIT).map_err(io::Error::from) {
            Ok((0, _)) => return Ok(None),
            Ok((len, _)) => &landing[..len],
            Err(error) if is_passing(&error) => return Ok(Some(0)),
            Err(error) => return Err(error),
        };
        let Some(tls) = &self.tls else { return Ok(Some(records.len())) };
        let (mut tls, mut len) = (tls.lock().expect("no thread has panicked"), 0);
        while !records.is_empty() && tls.read_tls(&mut records)? > 0 {
            tls.process_new_packets().map_err(io::Error::other)?;
            len += tls.reader().read(&mut plaintext[len..]).unwrap_or(0);
        }
        Ok(Some(len))
    }
}

fn is_passing(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

/// Sends all of a batch's records in one call.
struct Socket<'a>(&'a OwnedFd);

impl Write for Socket<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[io::IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, parts: &[io::IoSlice<'_>]) -> io::Result<usize> {
        Ok(rustix::net::sendmsg(self.0, parts, &mut Default::default(), SendFlags::DONTWAIT | SendFlags::NOSIGNAL)?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
