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
use crate::settings::{BindAddress, Settings};

/// The longest silence that Linux can wait for before it probes a connection.
const MAX_KEEPALIVE_SECONDS: u32 = 32_767;

/// A socket that never blocks in `accept`.
pub enum Listener {
    Tcp(TcpListener, SocketAddr),
    Tls(TcpListener, SocketAddr),
    /// Its file is removed on drop.
    Unix(UnixListener, PathBuf),
}

impl Listener {
    /// Opens all that the settings ask for.
    pub fn open_all(settings: &Settings) -> Result<Vec<Self>, Failure> {
        let open = |kind, port, flags| Self::open_port(kind, &settings.bind, port, settings.tcp_backlog, flags);
        let mut listeners = open(Self::Tcp, settings.port, "--port or --bind")?;
        listeners.extend(open(Self::Tls, settings.tls_port, "--tls-port or --bind")?);
        if let Some(path) = &settings.unixsocket {
            let listener = Self::unix(path, settings.unixsocketperm, settings.tcp_backlog);
            listeners.push(listener.map_err(|error| cannot_listen(path.display(), &error, "--unixsocket"))?);
        }
        Ok(listeners)
    }

    /// Those for `metrics-port`.
    pub fn open_for_metrics(settings: &Settings) -> Result<Vec<Self>, Failure> {
        let Settings { metrics_bind, metrics_port, tcp_backlog, .. } = settings;
        Self::open_port(Self::Tcp, metrics_bind, *metrics_port, *tcp_backlog, "--metrics-port or --metrics-bind")
    }

    /// Those for a cluster's bus.
    pub fn open_for_bus(settings: &Settings) -> Result<Vec<TcpListener>, Failure> {
        let no_port = || {
            Failure::new("the bus has no port: it would be the clients' plus 10000", "choose one with --cluster-port")
        };
        let port = settings.bus_port().ok_or_else(no_port)?;
        let listeners =
            Self::open_port(Self::Tcp, &settings.bind, port, settings.tcp_backlog, "--cluster-port or --bind")?;
        let take = |listener: &Self| listener.as_fd().try_clone_to_owned().map(TcpListener::from);
        listeners
            .iter()
            .map(take)
            .collect::<Result<_, _>>()
            .map_err(|error| cannot_listen(port, &error, "--cluster-port"))
    }

    /// None for port 0.
    fn open_port(
        kind: fn(TcpListener, SocketAddr) -> Self,
        binds: &[BindAddress],
        port: u16,
        backlog: i32,
        flags: &str,
    ) -> Result<Vec<Self>, Failure> {
        let mut listeners = Vec::new();
        for bind in binds.iter().filter(|_| port != 0) {
            let address = SocketAddr::new(bind.ip, port);
            match Self::tcp(address, backlog) {
                Ok(listener) => listeners.push(kind(listener, address)),
                Err(error) if bind.optional && is_missing_address(&error) => {
                    tracing::info!("not listening on {address}, which this machine lacks");
                }
                Err(error) => return Err(cannot_listen(address, &error, flags)),
            }
        }
        if listeners.is_empty() && port != 0 {
            let help = format!("choose one that this machine has, with {flags}");
            return Err(Failure::new("there is no address to listen on", help));
        }
        Ok(listeners)
    }

    pub fn adopt(listener: TcpListener) -> Result<Self, Failure> {
        let address = listener.set_nonblocking(true).and_then(|()| listener.local_addr());
        let address = address
            .map_err(|error| Failure::new(format!("cannot use a listener: {error}"), "give one that is bound"))?;
        Ok(Self::Tcp(listener, address))
    }

    fn tcp(address: SocketAddr, backlog: i32) -> io::Result<TcpListener> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        socket.set_reuse_address(true)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        socket.bind(&address.into())?;
        socket.listen(backlog)?;
        Ok(socket.into())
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

    /// A TCP connection is probed once it has been silent for `keepalive_seconds`, unless that is 0. It is asked for after the
    /// accept, so that a connection made after a change gets the new value.
    pub fn accept(&self, keepalive_seconds: impl FnOnce() -> u32) -> io::Result<(OwnedFd, Endpoints)> {
        match self {
            Self::Tcp(listener, _) | Self::Tls(listener, _) => {
                let (socket, peer) = listener.accept()?;
                socket.set_nodelay(true)?;
                if let seconds @ 1.. = keepalive_seconds() {
                    let time = Duration::from_secs(seconds.min(MAX_KEEPALIVE_SECONDS).into());
                    let keepalive =
                        TcpKeepalive::new().with_time(time).with_interval((time / 3).max(Duration::from_secs(1)));
                    SockRef::from(&socket).set_tcp_keepalive(&keepalive.with_retries(3))?;
                }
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
            Self::Tcp(listener, _) | Self::Tls(listener, _) => listener.as_fd(),
            Self::Unix(listener, _) => listener.as_fd(),
        }
    }
}

impl fmt::Display for Listener {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(_, address) => address.fmt(formatter),
            Self::Tls(_, address) => write!(formatter, "{address} (TLS)"),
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
