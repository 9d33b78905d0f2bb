//! Almandine's runtime on glommio, which needs io_uring.
#![warn(missing_docs)]

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::ops::Deref;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd};
use std::pin::Pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::{Duration, Instant};

use almandine_core::runtime::{Chunk, IoDriver, Probe, Receiver, RingFile, Runtime, Sender, Unavailable};
use futures::{AsyncRead, AsyncWrite};
use glommio::io::BufferedFile;
use glommio::net::TcpStream;
use glommio::{LocalExecutorBuilder, Placement};
use rustix::io::Errno;
use rustix::net::RecvFlags;
use rustix::process::{Resource, getrlimit};

/// glommio refuses to start with a lower limit on locked memory.
const LOCKED_BYTES: u64 = 512 << 10;

/// Buffers for file I/O, which glommio locks in memory. This is the least that it takes, and a read that finds
/// none uses the heap.
const IO_MEMORY_BYTES: usize = 64 << 10;

/// glommio 0.9 goes to sleep with tasks ready to run if it is preempted before the first of them. Its timer for that is
/// therefore set out of reach, since sessions yield by themselves.
const PREEMPT_AFTER: Duration = Duration::from_secs(3600);

/// A burst of completions can preempt it too, so a timer limits how long it can then sleep.
const HEARTBEAT: Duration = Duration::from_millis(100);
const QUIET_HEARTBEAT: Duration = Duration::from_secs(1);

/// How long receives may bypass the ring before all wait on it, so that the executor looks at its other connections.
const DIRECT_RECEIVING: Duration = Duration::from_millis(1);

/// A larger chunk waits for the other tasks, since sends that go out together wake a client once.
const PROMPT_BYTES: usize = 2 << 10;

thread_local! {
    /// When a receive last came back from waiting on the ring.
    static RING_SEEN: Cell<Instant> = Cell::new(Instant::now());
}

const OTHER_BUILD: &str = "use the default build, on monoio, which falls back to epoll";

/// The glommio runtime.
#[derive(Debug, Clone, Copy)]
pub struct Glommio;

impl Runtime for Glommio {
    const NAME: &'static str = "glommio";

    type Receiver = Half;
    type Sender = Half;
    type File = File;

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
        Ok(builder.preempt_timer(PREEMPT_AFTER).make()?.run(async {
            Self::spawn(async {
                loop {
                    let is_quiet = RING_SEEN.get().elapsed() > QUIET_HEARTBEAT;
                    Self::sleep(if is_quiet { QUIET_HEARTBEAT } else { HEARTBEAT }).await;
                }
            });
            main.await
        }))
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

    fn adopt_file(file: OwnedFd) -> Option<File> {
        #[allow(unsafe_code)]
        // SAFETY: the descriptor is an open file, and ours to give.
        Some(File(unsafe { BufferedFile::from_raw_fd(file.into_raw_fd()) }))
    }
}

/// A file that is read through the ring. glommio's type for direct I/O opens only by path, but this one's buffers are aligned
/// too, and it is the descriptor that decides.
#[derive(Debug)]
pub struct File(BufferedFile);

impl RingFile for File {
    async fn read(&self, offset: u64, len: usize) -> io::Result<impl Deref<Target = [u8]>> {
        Ok(self.0.read_at(offset, len).await?)
    }
}

/// Either half of a connection.
#[derive(Debug)]
pub struct Half(Rc<RefCell<TcpStream>>);

/// Goes to the back of the run queue. The rings are not looked at meanwhile.
async fn let_others_run() {
    let mut has_yielded = false;
    poll_fn(|context| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// Whether tasks may go on keeping the executor from its rings.
fn is_ring_fresh() -> bool {
    RING_SEEN.get().elapsed() < DIRECT_RECEIVING
}

impl Half {
    /// Receives what has come by the time that the other tasks have run. `None` if nothing has.
    ///
    /// Waiting on the ring costs a request of its own, and an interrupt when it fires. On a busy worker this mostly
    /// makes that needless.
    async fn receive_directly(&self, buffer: &mut [u8]) -> Option<io::Result<usize>> {
        let_others_run().await;
        #[allow(unsafe_code)]
        // SAFETY: the stream keeps the socket open.
        let socket = unsafe { BorrowedFd::borrow_raw(self.0.borrow().as_raw_fd()) };
        match rustix::net::recv(socket, buffer, RecvFlags::DONTWAIT) {
            Err(Errno::WOULDBLOCK) => None,
            received => Some(received.map(|(len, _)| len).map_err(Into::into)),
        }
    }

    async fn receive_through_ring(&self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut has_waited = false;
        let received = poll_fn(|context| {
            let poll = Pin::new(&mut *self.0.borrow_mut()).poll_read(context, buffer);
            has_waited |= poll.is_pending();
            poll
        });
        let received = received.await;
        if has_waited {
            RING_SEEN.set(Instant::now());
        }
        received
    }
}

impl Receiver for Half {
    async fn receive(&mut self, mut buffer: Box<[u8]>) -> (io::Result<usize>, Box<[u8]>) {
        if is_ring_fresh()
            && let Some(received) = self.receive_directly(&mut buffer).await
        {
            return (received, buffer);
        }
        (self.receive_through_ring(&mut buffer).await, buffer)
    }
}

impl Sender for Half {
    async fn send(&mut self, chunk: Chunk, from: usize) -> (io::Result<usize>, Chunk) {
        if chunk.len() > PROMPT_BYTES && is_ring_fresh() {
            let_others_run().await;
        }
        (poll_fn(|context| Pin::new(&mut *self.0.borrow_mut()).poll_write(context, &chunk[from..])).await, chunk)
    }

    async fn finish(&mut self) -> io::Result<()> {
        poll_fn(|context| Pin::new(&mut *self.0.borrow_mut()).poll_close(context)).await
    }
}
