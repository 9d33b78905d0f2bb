//! Accepting connections, on the main thread, until the server is told to stop.

use std::ffi::c_int;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use almandine_protocol::Service;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};

use crate::controls::Controls;
use crate::listener::Listener;
use crate::settings::closing;

/// The most connections taken from one listener before the others, and the order to stop, get a look.
const BURST: usize = 256;
const SIGNALS: [c_int; 3] = [SIGHUP, SIGINT, SIGTERM];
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
    controls: Controls,
    /// Readable after any of `SIGNALS`, which has then set its flag.
    signals: UnixStream,
    flags: [Arc<AtomicBool>; 3],
    _raised: UnixStream,
    /// Given up for a moment when descriptors have run out, so that a client can be accepted and told so.
    spare: Option<OwnedFd>,
    last_warning: Option<Instant>,
}

impl Acceptor {
    /// If it `takes_signals`, SIGTERM and SIGINT do what SHUTDOWN does from here on, and SIGHUP has files opened again.
    pub fn new(listeners: Vec<Listener>, controls: Controls, takes_signals: bool) -> io::Result<(Self, StopButton)> {
        let (stop, button) = UnixStream::pair()?;
        button.set_nonblocking(true)?;
        let (signals, raised) = UnixStream::pair()?;
        let flags: [Arc<AtomicBool>; 3] = Default::default();
        if takes_signals {
            for (signal, flag) in SIGNALS.into_iter().zip(&flags) {
                // A signal's actions run in this order.
                signal_hook::flag::register(signal, Arc::clone(flag))?;
                signal_hook::low_level::pipe::register(signal, raised.try_clone()?)?;
            }
            // A write past the limit on file sizes then fails, as on a full disk, and does not end the process.
            signal_hook::flag::register(SIGXFSZ, Arc::default())?;
        }
        let spare = Some(stop.try_clone()?.into());
        Ok((
            Self { listeners, stop, controls, signals, flags, _raised: raised, spare, last_warning: None },
            StopButton(button),
        ))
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
                let raised =
                    SIGNALS.into_iter().zip(&self.flags).filter(|(_, flag)| flag.swap(false, Ordering::SeqCst));
                raised.for_each(|(signal, _)| self.heed(signal, service));
            }
            ready.into_iter().for_each(|number| self.accept_from(number, service));
        }
    }

    fn heed(&self, signal: c_int, service: &Arc<Service>) {
        if signal == SIGHUP {
            return self.controls.reopen_files();
        }
        tracing::info!("a signal asks the server to stop");
        let settings = self.controls.settings.current();
        let closing =
            closing(if signal == SIGINT { &settings.shutdown_on_sigint } else { &settings.shutdown_on_sigterm });
        drop(settings);
        service.shut_down(closing, None);
    }

    fn accept_from(&mut self, number: usize, service: &Service) {
        let is_tls = matches!(self.listeners[number], Listener::Tls(..));
        for _ in 0..BURST {
            match self.listeners[number].accept(|| self.controls.settings.current().tcp_keepalive) {
                Ok((socket, endpoints)) => service.admit(socket, endpoints, is_tls.then(|| self.controls.tls())),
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
        } else if let Ok((socket, _)) = self.listeners[number].accept(|| 0) {
            service.refuse(socket, "max number of clients reached: the server has run out of file descriptors");
        }
        if self.spare.is_none() {
            self.spare = self.stop.try_clone().ok().map(OwnedFd::from);
        }
    }
}
