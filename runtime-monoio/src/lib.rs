//! Almandine's runtime on monoio: io_uring, or epoll where io_uring is forbidden.
#![warn(missing_docs)]

use std::io;
use std::ops::Deref;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::time::Duration;

use almandine_core::runtime::{Chunk, IoDriver, Probe, Receiver, RingFile, Runtime, SECTOR_BYTES, Sender, Unavailable};
use monoio::buf::{IoBuf, IoBufMut};
use monoio::io::{AsyncReadRent, AsyncWriteRent, OwnedReadHalf, OwnedWriteHalf, Splitable};
use monoio::net::TcpStream;
use monoio::{IoUringDriver, LegacyDriver, RuntimeBuilder};
use rustix::io::Errno;
use rustix::net::SendFlags;

/// A chunk of up to this size is sent by a system call of its own. Through the ring it would wait for every other
/// session's turn, and then cost a second poll of its task. A larger one is worth that wait: sends that go out together
/// wake a client once.
const DIRECT_BYTES: usize = 2 << 10;

/// The monoio runtime.
#[derive(Debug, Clone, Copy)]
pub struct Monoio;

/// A ring whose completions wait for the worker's next system call instead of interrupting it. Linux 5.19 has that.
fn ring_builder() -> io_uring::Builder {
    let mut cooperative = io_uring::IoUring::builder();
    cooperative.setup_coop_taskrun();
    if cooperative.build(2).is_ok() { cooperative } else { io_uring::IoUring::builder() }
}

fn check_io_uring() -> Result<(), Unavailable> {
    io_uring::IoUring::new(1024).map_err(|error| Unavailable::io_uring(&error))?;
    match monoio::utils::detect_uring() {
        true => Ok(()),
        false => Err(Unavailable::io_uring(&io::Error::other("the kernel lacks operations that monoio uses"))),
    }
}

impl Runtime for Monoio {
    const NAME: &'static str = "monoio";

    type Receiver = ReceiveHalf;
    type Sender = SendHalf;
    type File = File;

    fn probe(wish: Option<IoDriver>) -> Result<Probe, Unavailable> {
        match wish {
            Some(IoDriver::IoUring) => check_io_uring().map(|()| Probe { driver: IoDriver::IoUring, fallback: None }),
            Some(_) => Ok(Probe { driver: IoDriver::Epoll, fallback: None }),
            None => {
                let fallback = check_io_uring().err();
                Ok(Probe { driver: if fallback.is_some() { IoDriver::Epoll } else { IoDriver::IoUring }, fallback })
            }
        }
    }

    fn block_on<F: Future + 'static>(driver: IoDriver, main: F) -> io::Result<F::Output> {
        Ok(match driver {
            IoDriver::IoUring => RuntimeBuilder::<IoUringDriver>::new()
                .uring_builder(ring_builder())
                .enable_timer()
                .build()?
                .block_on(main),
            _ => RuntimeBuilder::<LegacyDriver>::new().enable_timer().build()?.block_on(main),
        })
    }

    fn spawn(task: impl Future<Output = ()> + 'static) {
        monoio::spawn(task);
    }

    async fn sleep(duration: Duration) {
        monoio::time::sleep(duration).await;
    }

    fn adopt(socket: OwnedFd) -> io::Result<(ReceiveHalf, SendHalf)> {
        // This type only receives and sends, which is the same for a Unix socket.
        let socket = std::net::TcpStream::from(socket);
        // Some kernels make a ring fail with EAGAIN, rather than wait, on a socket that does not block.
        socket.set_nonblocking(monoio::utils::is_legacy())?;
        let descriptor = socket.as_raw_fd();
        let (receiver, sender) = TcpStream::from_std(socket)?.into_split();
        Ok((ReceiveHalf(receiver), SendHalf { half: sender, descriptor }))
    }

    fn adopt_file(file: OwnedFd) -> Option<File> {
        (!monoio::utils::is_legacy()).then(|| monoio::fs::File::from_std(file.into()).ok().map(File))?
    }
}

/// A file that is read through the ring.
#[derive(Debug)]
pub struct File(monoio::fs::File);

impl RingFile for File {
    async fn read(&self, offset: u64, len: usize) -> io::Result<impl Deref<Target = [u8]>> {
        let unit = 1 << (offset as usize | len | SECTOR_BYTES).trailing_zeros();
        let mut bytes: Vec<u8> = Vec::with_capacity(len + unit);
        let start = bytes.as_ptr().addr().wrapping_neg() % unit;
        bytes.resize(start, 0);
        let (read, landed) = self.0.read_at(bytes.slice_mut(start..start + len), offset).await;
        read.map(|_| Landed { bytes: landed.into_inner(), start })
    }
}

/// The bytes from `start` on.
struct Landed {
    bytes: Vec<u8>,
    start: usize,
}

impl Deref for Landed {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.start..]
    }
}

/// The half of a connection that receives.
#[derive(Debug)]
pub struct ReceiveHalf(OwnedReadHalf<TcpStream>);

impl Receiver for ReceiveHalf {
    async fn receive(&mut self, buffer: Box<[u8]>) -> (io::Result<usize>, Box<[u8]>) {
        self.0.read(buffer).await
    }
}

/// The half of a connection that sends.
#[derive(Debug)]
pub struct SendHalf {
    half: OwnedWriteHalf<TcpStream>,
    descriptor: RawFd,
}

impl Sender for SendHalf {
    async fn send(&mut self, chunk: Chunk, from: usize) -> (io::Result<usize>, Chunk) {
        if chunk.len() <= DIRECT_BYTES {
            #[allow(unsafe_code)]
            // SAFETY: the write half keeps the socket open.
            let socket = unsafe { BorrowedFd::borrow_raw(self.descriptor) };
            match rustix::net::send(socket, &chunk[from..], SendFlags::DONTWAIT | SendFlags::NOSIGNAL) {
                Err(Errno::WOULDBLOCK) => {}
                sent => return (sent.map_err(Into::into), chunk),
            }
        }
        let (sent, unsent) = self.half.write(Unsent { chunk, from }).await;
        (sent, unsent.chunk)
    }

    async fn finish(&mut self) -> io::Result<()> {
        self.half.shutdown().await
    }
}

struct Unsent {
    chunk: Chunk,
    from: usize,
}

#[allow(unsafe_code)]
// SAFETY: the pointer and the length are those of one slice, which is on the heap and so stays where it is when the
// chunk moves.
unsafe impl IoBuf for Unsent {
    fn read_ptr(&self) -> *const u8 {
        self.chunk[self.from..].as_ptr()
    }

    fn bytes_init(&self) -> usize {
        self.chunk[self.from..].len()
    }
}
