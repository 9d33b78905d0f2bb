//! How the blocks of a job travel, and the thread that drives one side of it.

use std::io::{self, ErrorKind};
use std::panic::{self, AssertUnwindSafe};
use std::time::{Duration, Instant};

use bytes::Buf;
use rustix::event::{Timespec, poll};

use super::channel::Channel;
use crate::migration::{Frame, Next, Porter};

/// The whole of what a job needs of a network: frames of any size, in order, to a node that has proved itself.
pub trait Conduit {
    /// Takes a frame to send. The caller keeps only a few on their way, so it does not block.
    fn post(&mut self, frame: Frame);

    /// Sends and receives for up to `longest`, or until something has come. Shows `receive` each frame, and `None` for a part of one.
    fn exchange(&mut self, longest: Duration, receive: &mut dyn FnMut(Option<Frame>)) -> io::Result<()>;

    /// Whether all has been sent.
    fn is_flushed(&self) -> bool;
}

/// Over TCP. A frame's first byte says whether it is a block.
pub struct Tcp {
    channel: Channel,
    landing: Vec<u8>,
}

impl Tcp {
    pub fn new(channel: Channel) -> Self {
        Self { channel, landing: vec![0; 256 << 10] }
    }
}

impl Conduit for Tcp {
    fn post(&mut self, frame: Frame) {
        let (Frame::Note(bytes) | Frame::Block(bytes)) = &frame;
        self.channel.send(&[&[matches!(frame, Frame::Block(_)).into()], bytes]);
    }

    fn exchange(&mut self, longest: Duration, receive: &mut dyn FnMut(Option<Frame>)) -> io::Result<()> {
        // A side that has closed may have said why first.
        let pushed = self.channel.push();
        if !longest.is_zero() {
            let _ = poll(&mut [self.channel.interest()], Timespec::try_from(longest).ok().as_ref());
        }
        let pulled = self.channel.pull(&mut self.landing);
        if matches!(pulled, Ok(true)) {
            receive(None);
        }
        while let Some(mut bytes) = self.channel.take()? {
            let is_block = bytes.try_get_u8().map_err(|_| ErrorKind::InvalidData)? == 1;
            receive(Some(if is_block { Frame::Block(bytes) } else { Frame::Note(bytes) }));
        }
        pulled.and(pushed)
    }

    fn is_flushed(&self) -> bool {
        self.channel.unsent_bytes()[0] == 0 && !self.channel.wants_to_write()
    }
}

/// Returns when the job is over.
pub fn drive(porter: &mut dyn Porter, conduit: &mut dyn Conduit) {
    const FAREWELL: Duration = Duration::from_millis(500);
    let mut broken = None;
    let mut work = || loop {
        let next = porter.work();
        let line = porter.line();
        line.output.drain(..).for_each(|frame| conduit.post(frame));
        let longest = match (next, &broken) {
            (Next::End, _) => return,
            (Next::Input(_), Some(error)) => return line.close(&format!("the connection has failed: {error}")),
            (Next::Input(longest), None) => longest,
            (Next::Work, _) => Duration::ZERO,
        };
        broken = broken.take().or_else(|| conduit.exchange(longest, &mut |frame| line.receive(frame)).err());
    };
    if panic::catch_unwind(AssertUnwindSafe(&mut work)).is_err() {
        porter.line().close("the job's thread has panicked");
    }
    let ended = Instant::now();
    while !conduit.is_flushed()
        && ended.elapsed() < FAREWELL
        && conduit.exchange(Duration::from_millis(1), &mut |_| ()).is_ok()
    {}
}
