//! The listening sockets.

use std::fmt;
use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use almandine_protocol::Endpoints;
use rustix::io::Errno;
use socket2::{Domain, SockAddr, SockRef, Socket, TcpKeepalive, Type};

use crate::failure::Failure;
use crate::settings::Settings;

/// A connection that has been silent for this long is probed, so that a peer which has vanished is noticed.
const KEEPALIVE: Duration = Duration::from_secs(300);

/// A socket that never blocks in `accept`.
pub enum Listener {
    Tcp(TcpListener, SocketAddr),
    /// Its file is removed on drop.
    Unix(UnixListener, PathBuf),
}

impl Listener {
    /// Opens all that the settings ask for.
    pub fn open_all(settings: &Settings) -> Result<Vec<Self>, Failure> {
        let mut listeners = Vec::new();
        for bind in settings.bind.iter().filter(|_| settings.port != 0) {
            let address = SocketAddr::new(bind.ip, settings.port);
            match Self::tcp(address, settings.tcp_backlog) {
                Ok(listener) => listeners.push(listener),
                Err(error) if bind.optional && is_missing_address(&error) => {
                    tracing::info!("not listening on {address}, which this machine lacks");
                }
                Err(error) => return Err(cannot_listen(address, &error, "--port or --bind")),
            }
        }
        if let Some(path) = &settings.unixsocket {
            let listener = Self::unix(path, settings.unixsocketperm, settings.tcp_backlog);
            listeners.push(listener.map_err(|error| cannot_listen(path.display(), &error, "--unixsocket"))?);
        }
        if listeners.is_empty() && settings.port != 0 {
            return Err(Failure::new("there is no address to listen on", "give --bind one that this machine has"));
        }
        Ok(listeners)
    }

    pub fn adopt(listener: TcpListener) -> Result<Self, Failure> {
        let address = listener.set_nonblocking(true).and_then(|()| listener.local_addr());
        let address = address
            .map_err(|error| Failure::new(format!("cannot use a listener: {error}"), "give one that is bound"))?;
        Ok(Self::Tcp(listener, address))
    }

    fn tcp(address: SocketAddr, backlog: i32) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        socket.set_reuse_address(true)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        socket.bind(&address.into())?;
        socket.listen(backlog)?;
        Ok(Self::Tcp(socket.into(), address))
    }

    fn unix(path: &Path, mode: u32, backlog: i32) -> io::Result<Self> {
        // Only the socket of a server that has died is replaced: never a live one, and never another kind of file.
        let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
        if is_socket && UnixStream::connect(path).is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused) {
            fs::remove_file(path)?;
        }
        let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
        socket.bind(&SockAddr::unix(path)?)?;
        let listener = Self::Unix(socket.into(), path.into());
        // Nobody can connect before `listen`, so there is no moment with the wrong permissions.
        if mode != 0 {
            fs::set_permissions(path, Permissions::from_mode(mode))?;
        }
        SockRef::from(&listener).listen(backlog)?;
        Ok(listener)
    }

    pub fn accept(&self) -> io::Result<(OwnedFd, Endpoints)> {
        match self {
            Self::Tcp(listener, _) => {
                let (socket, peer) = listener.accept()?;
                socket.set_nodelay(true)?;
                let keepalive = TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE / 3).with_retries(3);
                SockRef::from(&socket).set_tcp_keepalive(&keepalive)?;
                let endpoints = Endpoints::tcp(peer, socket.local_addr()?);
                Ok((socket.into(), endpoints))
            }
            Self::Unix(listener, path) => Ok((listener.accept()?.0.into(), Endpoints::unix(path))),
        }
    }
}

fn is_missing_address(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::ADDRNOTAVAIL | Errno::AFNOSUPPORT | Errno::PROTONOSUPPORT))
}

fn cannot_listen(address: impl fmt::Display, error: &io::Error, flags: &str) -> Failure {
    let help = match error.kind() {
        ErrorKind::AddrInUse => format!("stop or remove what is there, or choose another place with {flags}"),
        _ => format!("choose another place with {flags}"),
    };
    Failure::new(format!("cannot listen on {address}: {error}"), help)
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match self {
            Self::Tcp(listener, _) => listener.as_fd(),
            Self::Unix(listener, _) => listener.as_fd(),
        }
    }
}

impl fmt::Display for Listener {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(_, address) => address.fmt(formatter),
            Self::Unix(_, path) => path.display().fmt(formatter),
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Self::Unix(_, path) = self
            && let Err(error) = fs::remove_file(&*path)
        {
            tracing::warn!("cannot remove {}: {error}", path.display());
        }
    }
}
