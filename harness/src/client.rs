//! A blocking client for TCP, TLS and Unix sockets.

use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustls::{ClientConfig, ClientConnection, StreamOwned};

use crate::{PATIENCE, Value, printable};

/// Appends a command to `wire` as an array of bulk strings.
pub fn encode(wire: &mut Vec<u8>, command: &[impl AsRef<[u8]>]) {
    wire.extend_from_slice(format!("*{}\r\n", command.len()).as_bytes());
    for argument in command {
        let argument = argument.as_ref();
        wire.extend_from_slice(format!("${}\r\n", argument.len()).as_bytes());
        wire.extend_from_slice(argument);
        wire.extend_from_slice(b"\r\n");
    }
}

enum Socket {
    Tcp(TcpStream),
    Unix(UnixStream),
    Tls(Box<StreamOwned<ClientConnection, TcpStream>>),
}

macro_rules! on_socket {
    ($socket:expr, $stream:ident => $action:expr) => {
        match $socket {
            Socket::Tcp($stream) => $action,
            Socket::Unix($stream) => $action,
            Socket::Tls(tls) => {
                let $stream = &tls.sock;
                $action
            }
        }
    };
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Tcp(stream) => stream.read(buffer),
            Self::Unix(stream) => stream.read(buffer),
            Self::Tls(stream) => stream.read(buffer),
        }
    }
}

/// One connection. A read or write that makes no progress for [`PATIENCE`] fails.
pub struct Client {
    socket: BufReader<Socket>,
}

impl Client {
    pub fn connect(address: impl Into<SocketAddr>) -> io::Result<Self> {
        let stream = TcpStream::connect_timeout(&address.into(), PATIENCE)?;
        stream.set_nodelay(true)?;
        Self::new(Socket::Tcp(stream))
    }

    /// The handshake is made with the first request.
    pub fn connect_tls(address: SocketAddr, config: &Arc<ClientConfig>) -> io::Result<Self> {
        let stream = TcpStream::connect_timeout(&address, PATIENCE)?;
        stream.set_nodelay(true)?;
        let connection = ClientConnection::new(Arc::clone(config), address.ip().into()).map_err(io::Error::other)?;
        Self::new(Socket::Tls(Box::new(StreamOwned::new(connection, stream))))
    }

    pub fn connect_unix(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::new(Socket::Unix(UnixStream::connect(path)?))
    }

    fn new(socket: Socket) -> io::Result<Self> {
        let client = Self { socket: BufReader::with_capacity(64 << 10, socket) };
        client.set_timeout(PATIENCE)?;
        Ok(client)
    }

    /// A second handle on the connection, so that one thread can send while another receives.
    pub fn try_clone(&self) -> io::Result<Self> {
        let socket = match self.socket.get_ref() {
            Socket::Tcp(stream) => Socket::Tcp(stream.try_clone()?),
            Socket::Unix(stream) => Socket::Unix(stream.try_clone()?),
            Socket::Tls(_) => return Err(ErrorKind::Unsupported.into()),
        };
        Ok(Self { socket: BufReader::new(socket) })
    }

    pub fn set_timeout(&self, timeout: Duration) -> io::Result<()> {
        on_socket!(self.socket.get_ref(), stream => {
            stream.set_read_timeout(Some(timeout))?;
            stream.set_write_timeout(Some(timeout))
        })
    }

    /// This end's address, if the connection is TCP.
    pub fn local_address(&self) -> Option<SocketAddr> {
        match self.socket.get_ref() {
            Socket::Tcp(stream) => stream.local_addr().ok(),
            Socket::Tls(stream) => stream.sock.local_addr().ok(),
            Socket::Unix(_) => None,
        }
    }

    /// Calls the command whose arguments are the words of `line`.
    #[track_caller]
    pub fn run(&mut self, line: &str) -> Value {
        self.call(&line.split_whitespace().collect::<Vec<_>>())
    }

    /// Sends a command and returns its reply, which may be an error reply. Panics if none comes.
    #[track_caller]
    pub fn call(&mut self, command: &[impl AsRef<[u8]>]) -> Value {
        match self.try_call(command) {
            Ok(reply) => reply,
            Err(error) => {
                let words: Vec<String> = command.iter().take(8).map(|word| printable(word.as_ref())).collect();
                panic!("no reply to {}: {error}", words.join(" "))
            }
        }
    }

    pub fn try_call(&mut self, command: &[impl AsRef<[u8]>]) -> io::Result<Value> {
        self.send(command)?;
        self.receive()
    }

    /// Sends all the commands, then reads one reply for each. Panics if one is missing.
    #[track_caller]
    pub fn pipeline<C: AsRef<[A]>, A: AsRef<[u8]>>(&mut self, commands: impl IntoIterator<Item = C>) -> Vec<Value> {
        let mut wire = Vec::new();
        let mut count = 0;
        for command in commands {
            encode(&mut wire, command.as_ref());
            count += 1;
        }
        self.send_raw(&wire).expect("the server takes the whole pipeline");
        (0..count)
            .map(|_| self.receive())
            .collect::<io::Result<_>>()
            .expect("every command of the pipeline is answered")
    }

    pub fn send(&mut self, command: &[impl AsRef<[u8]>]) -> io::Result<()> {
        let mut wire = Vec::new();
        encode(&mut wire, command);
        self.send_raw(&wire)
    }

    pub fn send_raw(&mut self, bytes: &[u8]) -> io::Result<()> {
        match self.socket.get_mut() {
            Socket::Tcp(stream) => stream.write_all(bytes),
            Socket::Unix(stream) => stream.write_all(bytes),
            Socket::Tls(stream) => stream.write_all(bytes).and_then(|()| stream.flush()),
        }
    }

    pub fn receive(&mut self) -> io::Result<Value> {
        Value::read(&mut self.socket)
    }

    /// Reads exactly `length` bytes.
    pub fn receive_raw(&mut self, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        self.socket.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    /// Everything that arrives until the server closes or resets the connection. An error if it stays open.
    pub fn receive_until_closed(&mut self) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        match self.socket.read_to_end(&mut bytes) {
            Err(error) if error.kind() != ErrorKind::ConnectionReset => {
                Err(io::Error::new(error.kind(), format!("not closed after {}: {error}", printable(&bytes))))
            }
            _ => Ok(bytes),
        }
    }

    /// Closes the sending half; replies can still be received.
    pub fn finish_sending(&self) -> io::Result<()> {
        on_socket!(self.socket.get_ref(), stream => stream.shutdown(Shutdown::Write))
    }

    /// Waits until that line of INFO has `value`.
    #[track_caller]
    pub fn wait_for_info(&mut self, field: &str, value: &str) {
        crate::wait_until(&format!("INFO has {field}:{value}"), || self.info(field) == value);
    }

    /// The value of one line of `INFO everything`. Panics if there is no such line.
    #[track_caller]
    pub fn info(&mut self, field: &str) -> String {
        let info = self.run("INFO everything").text();
        match info.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')) {
            Some(value) => value.to_owned(),
            None => panic!("INFO has no {field}:\n{info}"),
        }
    }

    /// As `info`, for a number.
    pub fn figure(&mut self, field: &str) -> u64 {
        let value = self.info(field);
        value.parse().unwrap_or_else(|_| panic!("{field} is {value}"))
    }
}
