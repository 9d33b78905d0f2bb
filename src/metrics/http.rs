//! As much of HTTP as a scraper needs: one GET or HEAD for each connection.
//!
//! No socket blocks, so a slow client holds up no other. Each has a deadline, and the oldest makes way when there are too many.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::os::unix::net::UnixStream;
use std::thread;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::listener::Listener;

const MAX_CONNECTIONS: usize = 16;
const MAX_REQUEST_BYTES: usize = 8 << 10;
const MAX_HEADERS: usize = 100;
/// From a connection's start to its end.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct Response {
    pub status: &'static str,
    pub content_type: &'static str,
    pub body: String,
}

impl Response {
    pub fn text(status: &'static str, line: &str) -> Self {
        Self { status, content_type: "text/plain; charset=utf-8", body: format!("{line}\n") }
    }

    fn bytes(&self, has_body: bool) -> Vec<u8> {
        let (Self { status, content_type, body }, len) = (self, self.body.len());
        let headers =
            format!("Content-Type: {content_type}\r\nContent-Length: {len}\r\nAllow: GET, HEAD\r\nConnection: close");
        format!("HTTP/1.1 {status}\r\n{headers}\r\n\r\n{}", if has_body { body } else { "" }).into()
    }
}

enum Stage {
    Receiving(Vec<u8>),
    /// What is left to send.
    Sending(Vec<u8>),
    /// Closing with input unread would reset the connection, and might lose the response.
    Draining,
}

struct Exchange {
    socket: TcpStream,
    deadline: Instant,
    stage: Stage,
}

/// Answers each request by its path, until `stop` is closed.
pub fn serve(listeners: &[Listener], stop: &UnixStream, answer: impl Fn(&str) -> Response) -> io::Result<()> {
    let mut exchanges: VecDeque<Exchange> = VecDeque::new();
    loop {
        let mut waits = vec![PollFd::new(stop, PollFlags::IN)];
        waits.extend(listeners.iter().map(|listener| PollFd::new(listener, PollFlags::IN)));
        waits.extend(exchanges.iter().map(|Exchange { socket, stage, .. }| {
            PollFd::new(socket, if matches!(stage, Stage::Sending(_)) { PollFlags::OUT } else { PollFlags::IN })
        }));
        let left = exchanges.front().map(|oldest| oldest.deadline.saturating_duration_since(Instant::now()));
        let left = left.and_then(|left| Timespec::try_from(left).ok());
        rustix::io::retry_on_intr(|| poll(&mut waits, left.as_ref()))?;
        if !waits[0].revents().is_empty() {
            return Ok(());
        }
        exchanges.retain_mut(|exchange| {
            let is_waiting = |error: io::Error| matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted);
            Instant::now() < exchange.deadline && exchange.advance(&answer).unwrap_or_else(is_waiting)
        });
        for listener in listeners {
            let accepted = listener.accept(|| 0).map(|(socket, _)| TcpStream::from(socket));
            match accepted.and_then(|socket| socket.set_nonblocking(true).map(|()| socket)) {
                Ok(socket) => exchanges.push_back(Exchange {
                    socket,
                    deadline: Instant::now() + PATIENCE,
                    stage: Stage::Receiving(Vec::new()),
                }),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                // The connection may still be waiting, for a descriptor.
                Err(_) => thread::sleep(Duration::from_millis(10)),
            }
        }
        exchanges.drain(..exchanges.len().saturating_sub(MAX_CONNECTIONS));
    }
}

impl Exchange {
    /// Receives or sends once. False when the connection is over.
    fn advance(&mut self, answer: impl Fn(&str) -> Response) -> io::Result<bool> {
        let mut landing = [0; 4 << 10];
        match &mut self.stage {
            Stage::Receiving(request) => {
                let room = landing.len().min(MAX_REQUEST_BYTES - request.len());
                let len = self.socket.read(&mut landing[..room])?;
                request.extend_from_slice(&landing[..len]);
                if let Some(response) = respond(request, answer) {
                    self.stage = Stage::Sending(response);
                }
                Ok(len > 0)
            }
            Stage::Sending(unsent) => {
                unsent.drain(..self.socket.write(unsent)?);
                if unsent.is_empty() {
                    self.socket.shutdown(Shutdown::Write)?;
                    self.stage = Stage::Draining;
                }
                Ok(true)
            }
            Stage::Draining => Ok(self.socket.read(&mut landing)? > 0),
        }
    }
}

/// `None` while the request's head is not all there.
fn respond(bytes: &[u8], answer: impl Fn(&str) -> Response) -> Option<Vec<u8>> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    let response = match request.parse(bytes) {
        Ok(httparse::Status::Partial) if bytes.len() < MAX_REQUEST_BYTES => return None,
        Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
            Response::text("431 Request Header Fields Too Large", "a request may have 8 KB and 100 headers")
        }
        Err(_) => Response::text("400 Bad Request", "this port speaks HTTP/1"),
        Ok(_) if matches!(request.method, Some("GET" | "HEAD")) => answer(request.path?.split('?').next()?),
        Ok(_) => Response::text("405 Method Not Allowed", "use GET"),
    };
    Some(response.bytes(request.method != Some("HEAD")))
}
