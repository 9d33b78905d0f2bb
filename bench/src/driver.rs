//! The closed loop: each connection sends a batch, checks its replies, and sends the next.
//!
//! Sockets do not block, and a connection reads while it still writes, so no batch is too large for the kernel's
//! buffers.

use std::net::{TcpStream, ToSocketAddrs};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use almandine_harness::PATIENCE;
use anyhow::{Context, Result, anyhow, bail, ensure};
use hdrhistogram::Histogram;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustls::ClientConfig;

use crate::wire::Wire;
use crate::workload::{Batch, MARK};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(3);

/// The distribution of some waiting times.
pub struct Latencies(Histogram<u64>);

impl Latencies {
    pub fn new() -> Self {
        const HOUR_NANOS: u64 = 3600 * 1_000_000_000;
        Self(Histogram::new_with_max(HOUR_NANOS, 3).expect("the bounds are valid"))
    }

    pub fn record(&mut self, latency: Duration) {
        self.0.saturating_record(latency.as_nanos() as u64);
    }

    pub fn count(&self) -> u64 {
        self.0.len()
    }

    /// In microseconds. The 100th percentile is the worst.
    pub fn micros_at(&self, percentile: f64) -> f64 {
        self.0.value_at_percentile(percentile) as f64 / 1e3
    }
}

/// The result of one run.
pub struct Measurement {
    pub operations: usize,
    pub elapsed: Duration,
    /// From a batch's first byte out to its last byte back.
    pub latencies: Latencies,
}

impl Measurement {
    pub fn per_second(&self) -> f64 {
        self.operations as f64 / self.elapsed.as_secs_f64()
    }
}

/// Open connections to one server.
pub struct Connections(Vec<Wire>);

impl Connections {
    pub fn tcp(address: impl ToSocketAddrs, count: usize) -> Result<Self> {
        Self::secured(address, count, None)
    }

    /// Over TLS, if there is a `config`.
    pub fn secured(address: impl ToSocketAddrs, count: usize, config: Option<&Arc<ClientConfig>>) -> Result<Self> {
        Self::open(count, || {
            let stream = TcpStream::connect(&address)?;
            stream.set_nodelay(true)?;
            match config {
                Some(config) => Wire::tls(stream, config),
                None => Ok(OwnedFd::from(stream).into()),
            }
        })
    }

    pub fn unix(path: &Path, count: usize) -> Result<Self> {
        Self::open(count, || Ok(OwnedFd::from(UnixStream::connect(path)?).into()))
    }

    fn open(count: usize, connect: impl Fn() -> Result<Wire>) -> Result<Self> {
        (0..count).map(|_| connect()).collect::<Result<_>>().map(Self)
    }

    /// Sends `batches` until they or the `duration` run out, and waits for those in flight. Fails at the first byte that
    /// is not the one due.
    pub fn drive<'a>(
        &self,
        mut batches: impl Iterator<Item = Batch<'a>>,
        duration: Option<Duration>,
    ) -> Result<Measurement> {
        let mut flights: Vec<Option<Flight>> = self.0.iter().map(|_| None).collect();
        let mut watched: Vec<PollFd> = self.0.iter().map(|wire| PollFd::new(&wire.socket, PollFlags::IN)).collect();
        let mut buffer = vec![0; 256 << 10];
        let patience = Timespec::try_from(PATIENCE)?;
        let (mut operations, mut latencies) = (0, Latencies::new());
        let began = Instant::now();
        let deadline = duration.map(|duration| began + duration);
        let mut progress_due = began + PROGRESS_INTERVAL;
        loop {
            for ((wire, flight), watch) in self.0.iter().zip(&mut flights).zip(&mut watched) {
                let ready = watch.revents();
                if ready.is_empty() && flight.is_some() {
                    continue;
                }
                let answered = !(ready - PollFlags::OUT).is_empty() && receive(wire, flight.as_mut(), &mut buffer)?;
                let now = Instant::now();
                if let Some(landed) = flight.take_if(|_| answered) {
                    operations += landed.batch.operations;
                    latencies.record(now - landed.began);
                }
                if flight.is_none() && deadline.is_none_or(|deadline| now < deadline) {
                    *flight = batches.next().map(|batch| Flight {
                        batch,
                        sent: 0,
                        received: 0,
                        tail: Vec::new(),
                        began: now,
                    });
                }
                let unsent = flight.as_mut().map_or(Ok(false), |flight| flight.send_more(wire))?;
                *watch = PollFd::new(&wire.socket, if unsent { PollFlags::IN | PollFlags::OUT } else { PollFlags::IN });
                if now >= progress_due {
                    eprintln!("  {:.0} s: {operations} operations", (now - began).as_secs_f64());
                    progress_due = now + PROGRESS_INTERVAL;
                }
            }
            if flights.iter().all(Option::is_none) {
                return Ok(Measurement { operations, elapsed: began.elapsed(), latencies });
            }
            let ready = rustix::io::retry_on_intr(|| poll(&mut watched, Some(&patience)))?;
            ensure!(ready > 0, "the server was silent for {PATIENCE:?}");
        }
    }
}

/// A batch whose replies have not all come.
struct Flight<'a> {
    batch: Batch<'a>,
    sent: usize,
    received: usize,
    /// The last bytes received, where the replies are not known in advance.
    tail: Vec<u8>,
    began: Instant,
}

impl Flight<'_> {
    /// Sends what the socket takes, and says whether some is left.
    fn send_more(&mut self, wire: &Wire) -> Result<bool> {
        let (sent, has_more) = wire.send(&self.batch.requests[self.sent..]).context("cannot send to the server")?;
        self.sent += sent;
        Ok(has_more)
    }
}

/// Reads once, and says whether that completed the flight.
fn receive(wire: &Wire, flight: Option<&mut Flight>, buffer: &mut [u8]) -> Result<bool> {
    let arrived = match wire.receive(buffer).context("cannot receive from the server")? {
        None => bail!("the server closed the connection"),
        Some(0) => return Ok(false),
        Some(count) => &buffer[..count],
    };
    let Some(flight) = flight else { return Err(mismatch(b"", 0, arrived)) };
    if flight.batch.replies == MARK {
        let tail = &mut flight.tail;
        tail.drain(..tail.len().saturating_sub(MARK.len()));
        tail.extend_from_slice(arrived);
        // No workload has a minus at the start of a value.
        if let Some(at) = memchr::memchr_iter(b'-', tail)
            .find(|&at| if at == 0 { flight.received == 0 } else { tail[at - 1] == b'\n' })
        {
            bail!("the server replied {}", almandine_harness::printable(&tail[at..]));
        }
        flight.received += arrived.len();
        return Ok(tail.ends_with(MARK));
    }
    if !flight.batch.replies[flight.received..].starts_with(arrived) {
        return Err(mismatch(&flight.batch.replies, flight.received, arrived));
    }
    flight.received += arrived.len();
    Ok(flight.received == flight.batch.replies.len())
}

/// Quotes the first line that differs, given that `arrived` follows `received` good bytes of `due`.
fn mismatch(due: &[u8], received: usize, arrived: &[u8]) -> anyhow::Error {
    let got = [&due[..received], arrived].concat();
    let same = got.iter().zip(due).take_while(|(left, right)| left == right).count();
    let start = got[..same].iter().rposition(|&byte| byte == b'\n').map_or(0, |newline| newline + 1);
    let line = |bytes: &[u8]| {
        almandine_harness::printable(bytes[start..].split(|&byte| byte == b'\r').next().unwrap_or_default())
    };
    let hint = if got[start..].starts_with(b"$-") { "; the key is missing, so load the keys first" } else { "" };
    anyhow!("the server replied {} where {} was due{hint}", line(&got), line(due))
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::thread;

    use super::*;

    fn served_by(server: impl FnOnce(UnixStream) + Send + 'static) -> Connections {
        let (near, far) = UnixStream::pair().unwrap();
        thread::spawn(|| server(far));
        Connections(vec![OwnedFd::from(near).into()])
    }

    fn echo() -> Connections {
        served_by(|stream| drop(std::io::copy(&mut &stream, &mut &stream)))
    }

    fn echoed(bytes: &[u8]) -> Batch<'_> {
        Batch { requests: bytes.into(), replies: bytes.into(), operations: 5 }
    }

    fn failure(due: &'static [u8], reply: &'static [u8]) -> String {
        let connections = served_by(move |mut stream| {
            stream.read_exact(&mut vec![0; due.len()]).unwrap();
            stream.write_all(reply).unwrap();
        });
        connections.drive([echoed(due)].into_iter(), None).err().unwrap().to_string()
    }

    #[test]
    fn batches_larger_than_the_socket_buffers_do_not_deadlock() {
        let bytes: Vec<u8> = (0..251).collect::<Vec<u8>>().repeat(20_000);
        let connections = Connections(echo().0.into_iter().chain(echo().0).collect());
        let measurement = connections.drive((0..3).map(|_| echoed(&bytes)), None).unwrap();
        assert_eq!((measurement.operations, measurement.latencies.count()), (15, 3));
    }

    #[test]
    fn an_endless_supply_stops_at_the_deadline() {
        let duration = Duration::from_millis(20);
        let measurement = echo().drive(std::iter::repeat_with(|| echoed(b"x")), Some(duration)).unwrap();
        assert!(measurement.elapsed >= duration);
    }

    #[test]
    fn unknown_replies_end_at_the_mark_unless_one_is_an_error() {
        let drive = |replies: &[u8]| {
            let batch = Batch { requests: [replies, MARK].concat().into(), replies: MARK.into(), operations: 5 };
            echo().drive([batch].into_iter(), None).map(|measurement| measurement.operations)
        };
        assert_eq!(drive(&b"$3\r\n1-1\r\n".repeat(100_000)).unwrap(), 5);
        assert!(drive(b"-ERR no\r\n").is_err() && drive(b":1\r\n-ERR no\r\n").is_err());
    }

    #[test]
    fn a_wrong_reply_ends_the_run_and_is_quoted() {
        assert_eq!(
            failure(b"+OK\r\n+OK\r\n", b"+OK\r\n-ERR no\r\n"),
            r#"the server replied "-ERR no" where "+OK" was due"#
        );
        assert!(failure(b"$1\r\nv\r\n", b"$-1\r\n").ends_with("load the keys first"));
        assert_eq!(failure(b"+OK\r\n", b"+OK\r\n:1\r\n"), r#"the server replied ":1" where "" was due"#);
        assert_eq!(failure(b"+OK\r\n", b"+O"), "the server closed the connection");
    }
}
