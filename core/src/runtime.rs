//! What the server needs from an executor. Each runtime adapter implements it, and one test suite holds them to it.
//!
//! Nothing here is `Send`, and buffers are handed over rather than lent, because that is what an io_uring executor can
//! promise. Listening and accepting are not here: they happen on a thread of their own, which hands over sockets.

use std::future::Future;
use std::ops::Deref;
use std::os::fd::OwnedFd;
use std::time::Duration;
use std::{fmt, io};

use bytes::Bytes;

pub use crate::device::{Aligned, SECTOR_BYTES};

/// A single-threaded executor with sockets, timers and reads from files. Its wakers work from any thread.
pub trait Runtime: 'static {
    /// The runtime's name, for logs.
    const NAME: &'static str;

    /// The half of a connection that receives.
    type Receiver: Receiver;
    /// The half of a connection that sends.
    type Sender: Sender;
    /// A file that is read through the executor's ring.
    type File: RingFile;

    /// Finds out how this machine lets the runtime do I/O. With no wish, it is the best way that works.
    fn probe(wish: Option<IoDriver>) -> Result<Probe, Unavailable>;

    /// Starts an executor on this thread and runs `main` on it. Tasks that outlive `main` are abandoned.
    fn block_on<F: Future + 'static>(driver: IoDriver, main: F) -> io::Result<F::Output>;

    /// Runs `task` on this thread's executor.
    fn spawn(task: impl Future<Output = ()> + 'static);

    /// Waits for at least `duration`.
    fn sleep(duration: Duration) -> impl Future<Output = ()>;

    /// Takes over a connected stream socket, TCP or Unix. It closes when both halves are dropped.
    fn adopt(socket: OwnedFd) -> io::Result<(Self::Receiver, Self::Sender)>;

    /// Takes over a file that is open for reading. `None` if the executor has no ring, so that a read would stall it.
    fn adopt_file(file: OwnedFd) -> Option<Self::File>;
}

/// A file that is read through an executor's ring.
pub trait RingFile: 'static {
    /// Reads up to `len` bytes. Whatever part of [`SECTOR_BYTES`] divides both numbers also divides their address, as direct I/O
    /// needs.
    fn read(&self, offset: u64, len: usize) -> impl Future<Output = io::Result<impl Deref<Target = [u8]>>>;
}

/// The half of a connection that receives.
pub trait Receiver: 'static {
    /// Fills the start of `buffer`, and returns how many bytes that is: 0 at the end of the stream.
    ///
    /// Dropping the future can lose bytes, so drop it only with the connection.
    fn receive(&mut self, buffer: Box<[u8]>) -> impl Future<Output = (io::Result<usize>, Box<[u8]>)>;
}

/// The half of a connection that sends.
pub trait Sender: 'static {
    /// Sends some of `chunk` from byte `from` on, and returns how many bytes that is.
    fn send(&mut self, chunk: Chunk, from: usize) -> impl Future<Output = (io::Result<usize>, Chunk)>;

    /// Ends the stream in this direction, after all that has been sent.
    fn finish(&mut self) -> impl Future<Output = io::Result<()>>;
}

/// Bytes to send. They stay at one address when the chunk moves.
#[derive(Debug)]
pub enum Chunk {
    /// A buffer that its owner can use again afterwards.
    Owned(Vec<u8>),
    /// Bytes that the store or another connection shares.
    Shared(Bytes),
}

impl Deref for Chunk {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Owned(bytes) => bytes,
            Self::Shared(bytes) => bytes,
        }
    }
}

/// A kernel interface for I/O.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum IoDriver {
    /// Completions, through io_uring.
    IoUring,
    /// Readiness, through epoll.
    Epoll,
}

impl fmt::Display for IoDriver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::IoUring => "io_uring",
            Self::Epoll => "epoll",
        })
    }
}

/// How a runtime will do I/O.
#[derive(Debug, Clone)]
pub struct Probe {
    /// The interface to pass to [`Runtime::block_on`].
    pub driver: IoDriver,
    /// Why io_uring was passed over, if it was tried.
    pub fallback: Option<Unavailable>,
}

/// Why a runtime cannot use an interface here.
#[derive(Debug, Clone)]
pub struct Unavailable {
    /// What is in the way.
    pub cause: String,
    /// What the user can do about it.
    pub cure: String,
}

impl Unavailable {
    /// Explains a failure to set up a ring.
    pub fn io_uring(error: &io::Error) -> Self {
        let cure = match error.raw_os_error() {
            Some(libc::ENOMEM) => "raise the limit on locked memory (`ulimit -l`)",
            Some(libc::EMFILE | libc::ENFILE) => "raise the limit on open files (`ulimit -n`)",
            _ => {
                "use Linux 5.8 or later with `sysctl kernel.io_uring_disabled=0`, and in a container a seccomp profile \
                 that allows io_uring_setup, io_uring_enter and io_uring_register"
            }
        };
        Self { cause: format!("io_uring is not available: {error}"), cure: cure.into() }
    }
}

impl fmt::Display for Unavailable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; {}", self.cause, self.cure)
    }
}

impl std::error::Error for Unavailable {}

/// Whether a socket's peer has closed it, or its sending half, though no receive may have shown that yet.
pub fn has_hung_up(socket: std::os::fd::RawFd) -> bool {
    let mut poll = libc::pollfd { fd: socket, events: libc::POLLRDHUP, revents: 0 };
    #[allow(unsafe_code)]
    // SAFETY: the call writes to `poll` alone, and changes nothing about the descriptor, whatever it is.
    let ready = unsafe { libc::poll(&raw mut poll, 1, 0) };
    ready > 0
}
