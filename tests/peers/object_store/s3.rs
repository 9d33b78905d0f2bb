//! An S3 server on loopback, behind a relay that fails when a test says so.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use almandine_harness::{Launch, Server, peer};

#[derive(Clone, Copy, PartialEq)]
pub enum Fault {
    None,
    Unreachable,
    /// Of three requests, one is told to slow down, and one is carried out and loses its answer.
    Flaky,
    /// Segments cannot be read.
    NoSegments,
    /// They can be read only in small parts, which is not how they are downloaded.
    NoDownloads,
}

pub struct S3 {
    moto: Server,
    relay: SocketAddr,
    fault: Arc<Mutex<Fault>>,
}

impl S3 {
    pub fn start() -> Self {
        let moto = Launch::new(peer("python")).args(["-m", "moto.server", "-H", "127.0.0.1", "-p", "{port}"]);
        // So that a few objects take several pages.
        let moto = moto.env("MOTO_S3_DEFAULT_MAX_KEYS", "3").spawn();
        moto.wait_until_listening();
        let (listener, fault) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(Mutex::new(Fault::None)));
        let s3 = Self { relay: listener.local_addr().unwrap(), fault: Arc::clone(&fault), moto };
        let target = s3.moto.address();
        thread::spawn(move || {
            for (number, client) in listener.incoming().flatten().enumerate() {
                let fault = *fault.lock().unwrap();
                thread::spawn(move || relay(client, target, fault, number));
            }
        });
        s3.request("PUT /data", "");
        s3
    }

    pub fn set(&self, fault: Fault) {
        *self.fault.lock().unwrap() = fault;
    }

    /// The settings and the variables for a prefix of the bucket.
    pub fn reach(&self, launch: Launch, path: &str) -> Launch {
        let launch =
            launch.args(["--object-store", &format!("http://{}/{path}", self.relay)]).env("NO_PROXY", "127.0.0.1");
        launch
            .env("AWS_ACCESS_KEY_ID", "tester")
            .env("AWS_SECRET_ACCESS_KEY", "not-for-logs")
            .env("AWS_REGION", "us-east-1")
    }

    pub fn request(&self, line: &str, body: &str) -> String {
        let (mut stream, mut answer) = (TcpStream::connect(self.moto.address()).unwrap(), String::new());
        let headers = format!("Host: {}\r\nContent-Length: {}\r\nConnection: close", self.moto.address(), body.len());
        write!(stream, "{line} HTTP/1.1\r\n{headers}\r\n\r\n{body}").unwrap();
        stream.read_to_string(&mut answer).unwrap();
        assert!(answer.starts_with("HTTP/1.1 200"), "{answer}");
        answer
    }

    pub fn keys(&self) -> Vec<String> {
        let listing = self.request("GET /data?list-type=2&max-keys=1000", "");
        listing.split("<Key>").skip(1).map(|rest| rest.split_once('<').unwrap().0.to_owned()).collect()
    }
}

/// The server closes each connection after one request.
fn relay(mut client: TcpStream, target: SocketAddr, fault: Fault, number: usize) -> io::Result<()> {
    let mut head = vec![0; 4096];
    let len = client.read(&mut head)?;
    let text = String::from_utf8_lossy(&head[..len]).into_owned();
    let reads_segment = text.starts_with("GET") && text.lines().next().unwrap_or_default().contains(".segment");
    let range = text.lines().find_map(|line| line.strip_prefix("range: bytes=")?.split_once('-'));
    let is_download = range.is_some_and(|(first, last)| {
        first == "0" || last.parse::<u64>().unwrap() - first.parse::<u64>().unwrap() > 64 << 10
    });
    let loses_answer = match fault {
        Fault::Unreachable => return Ok(()),
        Fault::NoSegments if reads_segment => return Ok(()),
        Fault::NoDownloads if reads_segment && is_download => return Ok(()),
        Fault::Flaky if number.is_multiple_of(3) => {
            let body = "<Error><Code>SlowDown</Code></Error>";
            write!(
                client,
                "HTTP/1.1 503 Slow Down\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{body}",
                body.len()
            )?;
            return io::copy(&mut client, &mut io::sink()).map(drop);
        }
        Fault::Flaky => number % 3 == 1,
        _ => false,
    };
    let mut server = TcpStream::connect(target)?;
    server.write_all(&head[..len])?;
    let (mut from, mut to) = (client.try_clone()?, server.try_clone()?);
    thread::spawn(move || io::copy(&mut from, &mut to).and_then(|_| to.shutdown(Shutdown::Write)));
    if loses_answer { io::copy(&mut server, &mut io::sink()) } else { io::copy(&mut server, &mut client) }?;
    client.shutdown(Shutdown::Both)
}
