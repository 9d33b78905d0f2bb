//! Almandine's runtime on glommio, which needs io_uring.
#![warn(missing_docs)]

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::os::fd::{FromRawFd, IntoRawFd, OwnedFd};
use std::pin::Pin;
use std::rc::Rc;
use std::time::Duration;

use almandine_core::runtime::{Chunk, IoDriver, Probe, Receiver, Runtime, Sender, Unavailable};
use futures::{AsyncRead, AsyncWrite};
use glommio::net::TcpStream;
use glommio::{LocalExecutorBuilder, Placement};
use rustix::process::{Resource, getrlimit};

/// glommio refuses to start with a lower limit on locked memory.
const LOCKED_BYTES: u64 = 512 << 10;

/// Buffers for file I/O, which glommio locks in memory. Sockets use none, so this is the least that it takes.
const IO_MEMORY_BYTES: usize = 64 << 10;

const OTHER_BUILD: &str = "use the default build, on monoio, which falls back to epoll";

/// The glommio runtime.
#[derive(Debug, Clone, Copy)]
pub struct Glommio;

impl Runtime for Glommio {
    const NAME: &'static str = "glommio";

    type Receiver = Half;
    type Sender = Half;

    /// glommio itself panics where io_uring is forbidden, so a ring is tried here first.
    fn probe(wish: Option<IoDriver>) -> Result<Probe, Unavailable> {
        if let Some(driver) = wish.filter(|&driver| driver != IoDriver::IoUring) {
            return Err(Unavailable { cause: format!("glommio cannot run on {driver}"), cure: OTHER_BUILD.into() });
        }
        let ring = io_uring::IoUring::new(2);
        if let Err(error) = ring.and_then(|ring| ring.submitter().register_probe(&mut io_uring::Probe::new())) {
            let Unavailable { cause, cure } = Unavailable::io_uring(&error);
            return Err(Unavailable { cause, cure: format!("{cure}; or {OTHER_BUILD}") });
        }
        if let Some(limit) = getrlimit(Resource::Memlock).current.filter(|&limit| limit < LOCKED_BYTES) {
            return Err(Unavailable {
                cause: format!("glommio needs to lock {LOCKED_BYTES} bytes of memory, and the limit is {limit}"),
                cure: format!("raise the limit (`ulimit -l 512`); or {OTHER_BUILD}"),
            });
        }
        Ok(Probe { driver: IoDriver::IoUring, fallback: None })
    }

    fn block_on<F: Future + 'static>(driver: IoDriver, main: F) -> io::Result<F::Output> {
        Self::probe(Some(driver)).map_err(io::Error::other)?;
        let builder = LocalExecutorBuilder::new(Placement::Unbound).io_memory(IO_MEMORY_BYTES);
        Ok(builder.make()?.run(main))
    }

    fn spawn(task: impl Future<Output = ()> + 'static) {
        glommio::spawn_local(task).detach();
    }

    async fn sleep(duration: Duration) {
        glommio::timer::sleep(duration).await;
    }

    fn adopt(socket: OwnedFd) -> io::Result<(Half, Half)> {
        #[allow(unsafe_code)]
        // SAFETY: the descriptor is an open socket, and ours to give. The type only receives and sends, which is the
        // same for a Unix socket.
        let stream = Rc::new(RefCell::new(unsafe { TcpStream::from_raw_fd(socket.into_raw_fd()) }));
        Ok((Half(Rc::clone(&stream)), Half(stream)))
    }
}

/// Either half of a connection.
#[derive(Debug)]
pub struct Half(Rc<RefCell<TcpStream>>);

impl Receiver for Half {
    async fn receive(&mut self, mut buffer: Box<[u8]>) -> (io::Result<usize>, Box<[u8]>) {
        (poll_fn(|context| Pin::new(&mut *self.0.borrow_mut()).poll_read(context, &mut buffer)).await, buffer)
    }
}

impl Sender for Half {
    async fn send(&mut self, chunk: Chunk, from: usize) -> (io::Result<usize>, Chunk) {
        (poll_fn(|context| Pin::new(&mut *self.0.borrow_mut()).poll_write(context, &chunk[from..])).await, chunk)
    }

    async fn finish(&mut self) -> io::Result<()> {
        poll_fn(|context| Pin::new(&mut *self.0.borrow_mut()).poll_close(context)).await
    }
}
