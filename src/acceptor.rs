//! Accepting connections, on the main thread, until the server is told to stop.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use almandine_core::durable::Closing;
use almandine_protocol::Service;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use signal_hook::consts::{SIGINT, SIGTERM, SIGXFSZ};

use crate::listener::Listener;

/// The most connections taken from one listener before the others, and the order to stop, get a look.
const BURST: usize = 256;
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(10);
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// Tells the acceptor to return.
pub struct StopButton(UnixStream);

impl StopButton {
    pub fn press(&self) {
        // The only failure is a full socket, and then it has been pressed already.
        let _ = (&self.0).write(&[0]);
    }
}

pub struct Acceptor {
    listeners: Vec<Listener>,
    /// Readable once the server is to stop.
    stop: UnixStream,
    /// Readable after SIGTERM or SIGINT.
    signals: UnixStream,
    _raised: UnixStream,
    /// Given up for a moment when descriptors have run out, so that a client can be accepted and told so.
    spare: Option<OwnedFd>,
    last_warning: Option<Instant>,
}

impl Acceptor {
    /// If it `takes_signals`, SIGTERM and SIGINT do what SHUTDOWN does from here on.
    pub fn new(listeners: Vec<Listener>, takes_signals: bool) -> io::Result<(Self, StopButton)> {
        let (stop, button) = UnixStream::pair()?;
        button.set_nonblocking(true)?;
        let (signals, raised) = UnixStream::pair()?;
        if takes_signals {
            for signal in [SIGTERM, SIGINT] {
                signal_hook::low_level::pipe::register(signal, raised.try_clone()?)?;
            }
            // A write past the limit on file sizes then fails, as on a full disk, and does not end the process.
            signal_hook::flag::register(SIGXFSZ, Arc::default())?;
        }
        let spare = Some(stop.try_clone()?.into());
        Ok((Self { listeners, stop, signals, _raised: raised, spare, last_warning: None }, StopButton(button)))
    }

    /// Hands connections to `service` until the button is pressed. Then it closes the listeners.
    pub fn run(mut self, service: &Arc<Service>) -> io::Result<()> {
        loop {
            let mut waits: Vec<PollFd<'_>> =
                self.listeners.iter().map(|each| PollFd::new(each, PollFlags::IN)).collect();
            waits.extend([&self.stop, &self.signals].map(|each| PollFd::new(each, PollFlags::IN)));
            rustix::io::retry_on_intr(|| poll(&mut waits, None))?;
            let mut ready: Vec<usize> =
                (0..waits.len()).filter(|&number| !waits[number].revents().is_empty()).collect();
            if ready.contains(&self.listeners.len()) {
                return Ok(());
            }
            if ready.pop_if(|number| *number > self.listeners.len()).is_some() && self.signals.read(&mut [0; 64])? > 0 {
                tracing::info!("a signal asks the server to stop");
                service.shut_down(Closing::default(), None);
            }
            ready.into_iter().for_each(|number| self.accept_from(number, service));
        }
    }

    fn accept_from(&mut self, number: usize, service: &Service) {
        for _ in 0..BURST {
            match self.listeners[number].accept() {
                Ok((socket, endpoints)) => service.admit(socket, endpoints),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => return self.recover(number, service, &error),
            }
        }
    }

    /// The connection is still waiting, so doing nothing would mean a busy loop.
    fn recover(&mut self, number: usize, service: &Service, error: &io::Error) {
        if self.last_warning.is_none_or(|last| last.elapsed() > WARNING_INTERVAL) {
            tracing::warn!("cannot accept a client on {}: {error}", self.listeners[number]);
            self.last_warning = Some(Instant::now());
        }
        let lacks_descriptors = matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE));
        if !lacks_descriptors || self.spare.take().is_none() {
            thread::sleep(PAUSE_AFTER_ERROR);
        } else if let Ok((socket, _)) = self.listeners[number].accept() {
            service.refuse(socket, "max number of clients reached: the server has run out of file descriptors");
        }
        if self.spare.is_none() {
            self.spare = self.stop.try_clone().ok().map(OwnedFd::from);
        }
    }
}
