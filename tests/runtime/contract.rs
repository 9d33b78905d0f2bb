//! What the server relies on a runtime for.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use almandine_core::runtime::{Chunk, IoDriver, Receiver, RingFile, Runtime, SECTOR_BYTES, Sender};
use futures::StreamExt;
use futures::channel::{mpsc::unbounded, oneshot};
use futures::future::{Either, join, join_all, select};

/// A lost wake-up would otherwise hang the test. The thread gets the driver's name.
pub fn within_a_minute(driver: IoDriver, run: impl FnOnce() -> io::Result<()> + Send + 'static) {
    let (done, finished) = mpsc::channel();
    thread::Builder::new().name(format!("{driver:?}")).spawn(move || done.send(run())).unwrap();
    finished.recv_timeout(Duration::from_secs(60)).unwrap().unwrap();
}

/// A TCP connection and a Unix one. The far end of each is used through blocking calls.
fn connections() -> [(OwnedFd, std::fs::File); 2] {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let far = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let (near_unix, far_unix) = UnixStream::pair().unwrap();
    [
        (listener.accept().unwrap().0.into(), OwnedFd::from(far).into()),
        (near_unix.into(), OwnedFd::from(far_unix).into()),
    ]
}

async fn on_a_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let (done, result) = oneshot::channel();
    thread::spawn(move || done.send(work()).ok());
    result.await.unwrap()
}

pub async fn spawned_tasks_run_and_are_abandoned_with_main<R: Runtime>() {
    let (done, result) = oneshot::channel();
    R::spawn(std::future::pending());
    R::spawn(async { R::spawn(async { done.send(thread::current().id()).unwrap() }) });
    assert_eq!(result.await, Ok(thread::current().id()));
}

pub async fn sleepers_wake_in_order_and_not_early<R: Runtime>() {
    let (woken, order) = unbounded();
    let began = Instant::now();
    for millis in [900, 5] {
        let woken = woken.clone();
        R::spawn(async move {
            R::sleep(Duration::from_millis(millis)).await;
            woken.unbounded_send((millis, began.elapsed() >= Duration::from_millis(millis))).unwrap();
        });
    }
    assert_eq!(order.take(2).collect::<Vec<_>>().await, [(5, true), (900, true)]);
}

pub async fn no_wake_up_from_another_thread_is_lost<R: Runtime>() {
    let ((ask, asked), (answer, mut answers)) = (mpsc::channel(), unbounded());
    thread::spawn(move || asked.into_iter().try_for_each(|number| answer.unbounded_send(number)));
    let (done, finished) = oneshot::channel();
    R::spawn(async move {
        for number in 0..20_000 {
            ask.send(number).unwrap();
            assert_eq!(answers.next().await, Some(number));
        }
        done.send(()).unwrap();
    });
    finished.await.unwrap();
}

/// Far more than the socket holds, to a peer that writes everything before it reads anything.
pub async fn bytes_cross_a_socket_both_ways_at_once<R: Runtime>() {
    let data: Vec<u8> = (0..20_000_000_u32).map(|at| (at % 251) as u8).collect();
    for (near, mut far) in connections() {
        let (mut receiver, mut sender) = R::adopt(near).unwrap();
        let sent_by_peer = data.clone();
        let peer = on_a_thread(move || {
            far.write_all(&sent_by_peer).unwrap();
            let mut received = vec![0; sent_by_peer.len()];
            far.read_exact(&mut received).map(|()| received)
        });
        let sending = async {
            let (mut chunk, mut from) = (Chunk::Owned(data.clone()), 0);
            while from < data.len() {
                let sent;
                (sent, chunk) = sender.send(chunk, from).await;
                from += sent.unwrap();
            }
        };
        let receiving = async {
            let (mut buffer, mut received) = (vec![0; 100_000].into_boxed_slice(), Vec::<u8>::new());
            while received.len() < data.len() {
                let len;
                (len, buffer) = receiver.receive(buffer).await;
                assert_eq!(buffer.len(), 100_000);
                received.extend(&buffer[..len.unwrap()]);
            }
            received
        };
        let (((), received), at_peer) = join(join(sending, receiving), peer).await;
        assert!(received == data && at_peer.unwrap() == data);
    }
}

pub async fn a_send_starts_where_it_is_told<R: Runtime>() {
    for (near, mut far) in connections() {
        let (_receiver, mut sender) = R::adopt(near).unwrap();
        let (sent, chunk) = sender.send(Chunk::Shared("skip this".into()), 5).await;
        assert_eq!((sent.unwrap(), &*chunk), (4, &b"skip this"[..]));
        let mut received = [0; 4];
        far.read_exact(&mut received).unwrap();
        assert_eq!(&received, b"this");
    }
}

pub async fn the_end_of_the_stream_is_zero_bytes<R: Runtime>() {
    for (near, mut far) in connections() {
        let (mut receiver, _sender) = R::adopt(near).unwrap();
        far.write_all(b"last").unwrap();
        drop(far);
        let (len, buffer) = receiver.receive([0; 16].into()).await;
        assert_eq!(&buffer[..len.unwrap()], b"last");
        assert_eq!(receiver.receive(buffer).await.0.unwrap(), 0);
    }
}

pub async fn finishing_ends_one_direction_only<R: Runtime>() {
    for (near, mut far) in connections() {
        let (mut receiver, mut sender) = R::adopt(near).unwrap();
        sender.finish().await.unwrap();
        assert_eq!(far.read(&mut [0]).unwrap(), 0);
        far.write_all(b"more").unwrap();
        assert_eq!(receiver.receive([0; 16].into()).await.0.unwrap(), 4);
    }
}

pub async fn a_send_to_a_closed_peer_is_an_error<R: Runtime>() {
    for (near, far) in connections() {
        let (_receiver, mut sender) = R::adopt(near).unwrap();
        drop(far);
        let error = loop {
            if let (Err(error), _) = sender.send(Chunk::Owned(vec![0; 1000]), 0).await {
                break error;
            }
        };
        assert!(matches!(error.kind(), io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset), "{error}");
    }
}

pub async fn dropping_both_halves_closes_the_socket_under_a_pending_receive<R: Runtime>() {
    for (near, mut far) in connections() {
        {
            let (mut receiver, _sender) = R::adopt(near).unwrap();
            let (receive, sleep) = (receiver.receive([0; 16].into()), R::sleep(Duration::from_millis(5)));
            assert!(matches!(select(Box::pin(receive), Box::pin(sleep)).await, Either::Right(_)));
        }
        assert_eq!(on_a_thread(move || far.read(&mut [0])).await.unwrap(), 0);
    }
}

pub async fn sectors_of_a_file_are_read_side_by_side_if_there_is_a_ring<R: Runtime>() {
    use almandine_core::durable::{Device, Folder, Mode};

    const SECTORS: usize = 200;
    let folder = tempfile::tempdir().unwrap();
    let bytes: Vec<u8> = (0..SECTORS * SECTOR_BYTES).map(|at| (at / 509) as u8).collect();
    std::fs::write(folder.path().join("file"), &bytes).unwrap();
    let opened = Folder::open(folder.path()).unwrap().open("file", Mode::Read).unwrap();
    let Some(file) = R::adopt_file(opened.descriptor().unwrap().0.try_clone_to_owned().unwrap()) else {
        return assert_eq!(thread::current().name(), Some("Epoll"), "a ring reads no file");
    };
    // The last reads end with the file.
    let unit = opened.descriptor().unwrap().1;
    let starts = || (0..SECTORS).map(|sector| sector * SECTOR_BYTES + sector * unit % SECTOR_BYTES);
    for (start, read) in starts().zip(join_all(starts().map(|start| file.read(start as u64, 2 * SECTOR_BYTES))).await) {
        assert!(*read.unwrap() == bytes[start..bytes.len().min(start + 2 * SECTOR_BYTES)], "at {start}");
    }
}
