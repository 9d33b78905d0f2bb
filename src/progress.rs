//! Showing how far some work has come: as a bar on a terminal, or in a server's log.

use std::io::{self, IsTerminal, Read, Write};
use std::time::{Duration, Instant};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Display {
    Bar,
    Log,
}

pub struct Progress {
    /// `None` for a bar where there is no terminal.
    display: Option<Display>,
    activity: &'static str,
    total: u64,
    done: u64,
    shown_at: Option<Instant>,
}

impl Progress {
    /// `total` is 0 if it is not known.
    pub fn new(display: Display, activity: &'static str, total: u64) -> Self {
        let shown_at = (display == Display::Log).then(Instant::now);
        let display = Some(display).filter(|&display| display == Display::Log || io::stderr().is_terminal());
        Self { display, activity, total, done: 0, shown_at }
    }

    pub fn set(&mut self, done: u64) {
        const WIDTH: usize = 40;
        self.done = done;
        let (Some(display), Some(percent)) = (self.display, (100 * done.min(self.total)).checked_div(self.total))
        else {
            return;
        };
        let interval = Duration::from_millis(if display == Display::Bar { 100 } else { 2000 });
        if self.shown_at.is_some_and(|shown_at| shown_at.elapsed() < interval) {
            return;
        }
        self.shown_at = Some(Instant::now());
        let (activity, bar) = (self.activity, "#".repeat(percent as usize * WIDTH / 100));
        match display {
            Display::Bar => _ = write!(io::stderr(), "\r{activity} [{bar:WIDTH$}] {percent:3}%"),
            Display::Log => tracing::info!("{activity}: {percent}%"),
        }
    }

    /// Counts the bytes that are read from `input`.
    pub fn watch<R: Read>(&mut self, input: R) -> Watched<'_, R> {
        Watched { input, progress: self }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.display == Some(Display::Bar) && self.shown_at.is_some() {
            let _ = write!(io::stderr(), "\r\x1b[K");
        }
    }
}

pub struct Watched<'a, R> {
    input: R,
    progress: &'a mut Progress,
}

impl<R: Read> Read for Watched<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.input.read(buffer).inspect(|&len| self.progress.set(self.progress.done + len as u64))
    }
}
