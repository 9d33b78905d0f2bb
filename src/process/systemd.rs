//! Telling systemd of the server's state, by datagrams to the socket that it names.

use std::ffi::OsString;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;
use std::{env, io};

use crate::settings::Supervision;

#[derive(Clone)]
pub struct Systemd(OsString);

impl Systemd {
    /// `None` unless systemd is listening, and is to be told.
    pub fn find(supervised: Supervision) -> Option<Self> {
        env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty() && supervised != Supervision::None).map(Self)
    }

    pub fn tell(&self, state: &str) {
        if let Err(error) = self.send(state) {
            tracing::warn!("cannot send {state} to systemd at {}: {error}", self.0.display());
        }
    }

    fn send(&self, state: &str) -> io::Result<usize> {
        let address = match self.0.as_encoded_bytes() {
            [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
            _ => SocketAddr::from_pathname(&self.0)?,
        };
        let socket = UnixDatagram::unbound()?;
        socket.set_write_timeout(Some(Duration::from_secs(5)))?;
        socket.send_to_addr(format!("{state}\n").as_bytes(), &address)
    }
}
