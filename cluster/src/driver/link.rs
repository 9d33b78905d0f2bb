//! The steward's thread, and on a replica the thread and the socket of the link.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream, ToSocketAddrs};
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use almandine_protocol::Service;
use almandine_protocol::replication::Address;
use rustls::pki_types::ServerName;
use rustls::{ClientConnection, StreamOwned};

use super::Securing;
use crate::replication::{Break, Link, Links, Next, Node, Steward};

/// The pause before another try doubles, from the first of these to the second.
const RETRY_DELAYS: [Duration; 2] = [Duration::from_millis(20), Duration::from_secs(1)];

const LANDING_BYTES: usize = 256 << 10;

/// Returns the steward's thread, which ends when the node is stopped.
pub fn start(node: &Arc<Node>, service: &Arc<Service>, securing: Securing) -> io::Result<JoinHandle<()>> {
    let mut steward = Steward::new(Arc::clone(node), Arc::clone(service));
    let mut links = Threads { node: Arc::clone(node), service: Arc::clone(service), securing, running: None };
    thread::Builder::new().name("repl-steward".into()).spawn(move || {
        while links.node.await_work() {
            steward.step(&mut links);
        }
        links.stop();
    })
}

/// Ends a link's thread, whatever that is waiting for.
#[derive(Default)]
struct Brake {
    is_pulled: AtomicBool,
    socket: Mutex<Option<TcpStream>>,
}

impl Brake {
    fn is_pulled(&self) -> bool {
        self.is_pulled.load(Ordering::SeqCst)
    }

    fn watch(&self, socket: Option<TcpStream>) -> Option<TcpStream> {
        std::mem::replace(&mut self.socket.lock().unwrap_or_else(PoisonError::into_inner), socket)
    }
}

struct Threads {
    node: Arc<Node>,
    service: Arc<Service>,
    securing: Securing,
    running: Option<(Arc<Brake>, JoinHandle<()>)>,
}

impl Links for Threads {
    fn start(&mut self, primary: &Address) {
        let (node, service, brake) = (Arc::clone(&self.node), Arc::clone(&self.service), Arc::<Brake>::default());
        let wire = Wire {
            node: Arc::clone(&node),
            primary: primary.clone(),
            securing: Arc::clone(&self.securing),
            brake: Arc::clone(&brake),
        };
        match thread::Builder::new().name("repl-link".into()).spawn(move || wire.keep_up(Link::new(node, service))) {
            Ok(thread) => self.running = Some((brake, thread)),
            Err(error) => Link::new(Arc::clone(&self.node), Arc::clone(&self.service))
                .close(Break::Fatal(format!("cannot start a thread: {error}"))),
        }
    }

    fn stop(&mut self) {
        let Some((brake, thread)) = self.running.take() else { return };
        brake.is_pulled.store(true, Ordering::SeqCst);
        brake.watch(None).inspect(|socket| _ = socket.shutdown(Shutdown::Both));
        thread.thread().unpark();
        let _ = thread.join();
    }
}

pub fn dial(host: &str, port: u16, timeout: Duration) -> io::Result<TcpStream> {
    let mut outcome = Err(io::Error::other("the name has no address"));
    for address in (host, port).to_socket_addrs()? {
        outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, timeout));
    }
    outcome
}

trait Stream: Read + Write {}

impl<T: Read + Write> Stream for T {}

struct Wire {
    node: Arc<Node>,
    primary: Address,
    securing: Securing,
    brake: Arc<Brake>,
}

impl Wire {
    fn keep_up(&self, mut link: Link) {
        let mut delay = RETRY_DELAYS[0];
        while !self.brake.is_pulled() {
            if link.may_connect() {
                let began = Instant::now();
                let served = panic::catch_unwind(AssertUnwindSafe(|| self.serve(&mut link)));
                let Err(why) = served.unwrap_or_else(|_| Err(Break::Fatal("the link has panicked".into()))) else {
                    return;
                };
                self.brake.watch(None);
                let is_fatal = matches!(why, Break::Fatal(_));
                if !self.brake.is_pulled() {
                    link.close(why);
                }
                if is_fatal {
                    return;
                }
                delay =
                    if began.elapsed() > RETRY_DELAYS[1] { RETRY_DELAYS[0] } else { (2 * delay).min(RETRY_DELAYS[1]) };
            }
            thread::park_timeout(delay);
        }
    }

    /// Neither looking a name up nor connecting can be interrupted, so another thread does both. `None` if the brake is pulled.
    fn connect(&self) -> io::Result<Option<TcpStream>> {
        let ((made, outcome), Address { host, port }, timeout) =
            (mpsc::channel(), self.primary.clone(), self.node.timeout());
        let waiter = thread::current();
        thread::Builder::new().name("repl-connect".into()).spawn(move || {
            let _ = made.send(dial(&host, port, timeout));
            waiter.unpark();
        })?;
        while !self.brake.is_pulled() {
            match outcome.try_recv() {
                Ok(socket) => return socket.map(Some),
                Err(_) => thread::park_timeout(RETRY_DELAYS[1]),
            }
        }
        Ok(None)
    }

    fn secure(&self, socket: TcpStream) -> io::Result<Box<dyn Stream>> {
        let Some(config) = (self.securing)() else { return Ok(Box::new(socket)) };
        let name = ServerName::try_from(self.primary.host.clone()).map_err(io::Error::other)?;
        let mut stream = StreamOwned::new(ClientConnection::new(config, name).map_err(io::Error::other)?, socket);
        while stream.conn.is_handshaking() {
            stream.conn.complete_io(&mut stream.sock)?;
        }
        Ok(Box::new(stream))
    }

    /// One connection. `Ok` if the brake has ended it.
    fn serve(&self, link: &mut Link) -> Result<(), Break> {
        let failed = |error: io::Error| Break::Passing(error.to_string());
        let Some(socket) = self.connect().map_err(failed)? else { return Ok(()) };
        let mut patience = self.node.timeout();
        let prepare = || {
            socket
                .set_nodelay(true)
                .and(socket.set_read_timeout(Some(patience)))
                .and(socket.set_write_timeout(Some(patience)))?;
            self.brake.watch(Some(socket.try_clone()?));
            if self.brake.is_pulled() { Err(ErrorKind::Interrupted.into()) } else { self.secure(socket.try_clone()?) }
        };
        let (mut stream, mut landing, mut rests) = (prepare().map_err(failed)?, vec![0; LANDING_BYTES], 0);
        link.open();
        // A primary that has closed may have sent more than has been read, and that is read first.
        let mut sent = Ok(());
        while !self.brake.is_pulled() {
            let (next, output) = (link.work()?, link.take_output());
            if !output.is_empty() && sent.is_ok() {
                sent = stream.write_all(&output).and_then(|()| stream.flush());
            }
            let Next::Input(wait) = next else {
                rests += 1;
                if rests < 16 {
                    thread::yield_now()
                } else {
                    thread::sleep(Duration::from_micros(250))
                }
                continue;
            };
            if std::mem::replace(&mut patience, wait) != wait {
                socket.set_read_timeout(Some(wait)).map_err(failed)?;
            }
            rests = 0;
            match stream.read(&mut landing) {
                Ok(0) => return Err("the primary has closed the connection".into()),
                Ok(len) => link.receive(&landing[..len]),
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted) =>
                {
                    std::mem::replace(&mut sent, Ok(())).map_err(failed)?
                }
                Err(error) => return Err(failed(error)),
            }
        }
        Ok(())
    }
}
