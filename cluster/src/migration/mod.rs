//! Moving slots as blocks, while clients go on with them.
//!
//! ```text
//! source                                          target
//! Offer ----------------------------------------> reserves the slots
//! passes a deed, which ends any earlier one <---- Welcome
//! Begin ----------------------------------------> removes old copies
//! a snapshot, then the keys written since <------ Clear, and Taken for each block
//! Secure ---------------------------------------> a checkpoint if it has no log; its replicas catch up
//! writes wait; the last keys; End --------------> the same for the rest; passes a deed with its new floor
//! passes the deed with the transfer <------------ Ready
//! Done -----------------------------------------> serves
//! ```
//!
//! Only that last deed changes the owner. Neither side removes a key on account of the job: whoever is left with copies asks the
//! owner, in the same way after a success, a failure and a crash.

mod export;
mod import;
mod jobs;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use almandine_core::UnixMillis;
use almandine_core::slots::Slots;
use bytes::Bytes;
pub use export::Export;
pub use import::Import;
use jobs::Job;
pub use jobs::Jobs;
use serde::{Deserialize, Serialize};

use crate::council::{Atlas, Council, Id, decode, encode, ranges};
use crate::member::Member;

/// So many blocks may be on their way.
const WINDOW: usize = 8;

/// Each side says something at least so often.
const HEARTBEAT_MILLIS: u64 = 250;

/// What goes from one side to the other.
pub enum Frame {
    Note(Bytes),
    /// Whole keys, in the form that the operation log has.
    Block(Bytes),
}

#[derive(Serialize, Deserialize)]
enum Note {
    Offer {
        name: Id,
        to: Id,
        #[serde(with = "ranges")]
        slots: Slots,
        patience: u64,
        atlas: Atlas,
    },
    Welcome,
    Begin,
    Clear,
    Taken,
    Secure,
    Secured,
    End,
    Ready,
    Done(Atlas),
    /// With about how many keys have been sent, and how many are to be.
    Ping([u64; 2]),
    Abort(String),
}

/// What a side needs next. Either way it is to work again afterwards.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Next {
    /// Nothing.
    Work,
    /// A frame, or the end of so much time.
    Input(Duration),
    /// The job is over, once the output has been sent.
    End,
}

const SOON: Next = Next::Input(Duration::from_millis(1));

/// One side of a job.
pub trait Porter: Send {
    fn line(&mut self) -> &mut Line;

    /// One step. An error ends the job, and is its message.
    fn advance(&mut self) -> Result<Next, String>;

    /// As `advance`, with the heartbeat, and with word to the other side when the job ends.
    fn work(&mut self) -> Next {
        let reason = match self.line().keep_up().and_then(|()| self.advance()) {
            Ok(next) => return next,
            Err(reason) => reason,
        };
        let line = self.line();
        line.close(&reason);
        let state = line.member.state();
        let last = match line.name.is_some_and(|name| state.jobs.has_moved(name)) {
            true => Note::Done(state.council.atlas().summary(state.council.shard())),
            false => Note::Abort(reason),
        };
        drop(state);
        line.send(&last);
        Next::End
    }
}

/// What both sides have: a job, and the frames that come and go.
pub struct Line {
    member: Arc<Member>,
    /// The job's, once there is one.
    name: Option<Id>,
    input: VecDeque<Frame>,
    pub output: VecDeque<Frame>,
    /// How long the other side may be silent.
    pub patience: u64,
    heard_at: u64,
    sent_at: u64,
    keys: [u64; 2],
}

impl Line {
    fn new(member: Arc<Member>, name: Option<Id>, patience: u64) -> Self {
        let (now, (input, output, keys)) = (member.now(), Default::default());
        Self { member, name, input, output, patience, heard_at: now, sent_at: now, keys }
    }

    /// With `None`, a part of a frame has come.
    pub fn receive(&mut self, frame: Option<Frame>) {
        self.input.extend(frame);
        self.heard_at = self.member.now();
    }

    /// Ends the job, unless it has ended.
    pub fn close(&self, reason: &str) {
        self.member.update(|state| self.name.inspect(|&name| state.jobs.fail(&mut state.council, name, reason)));
    }

    fn send(&mut self, note: &Note) {
        self.output.push_back(Frame::Note(encode(note).into()));
    }

    /// The next note, if no block comes before it.
    fn take_note(&mut self) -> Result<Option<Note>, String> {
        while let Some(Frame::Note(bytes)) = self.input.pop_front_if(|frame| matches!(frame, Frame::Note(_))) {
            match decode(&bytes).ok_or("the other side has sent what makes no sense")? {
                Note::Ping(keys) => self.keys = self.keys.max(keys),
                Note::Abort(reason) => {
                    return Err(format!(
                        "the other side says: {}",
                        reason.escape_debug().take(500).collect::<String>()
                    ));
                }
                note => return Ok(Some(note)),
            }
        }
        Ok(None)
    }

    fn keep_up(&mut self) -> Result<(), String> {
        let (now, keys) = (self.member.now(), self.keys);
        if now > self.heard_at + self.patience {
            return Err(format!("the other side has been silent for {} ms", self.patience));
        }
        if now >= self.sent_at + HEARTBEAT_MILLIS {
            self.sent_at = now;
            self.send(&Note::Ping(keys));
        }
        let heard_at = UnixMillis(UnixMillis::now().0 - (now - self.heard_at) as i64);
        self.name.map_or(Ok(()), |_| self.with_job(|job, _| (job.record.keys, job.record.times[2]) = (keys, heard_at)))
    }

    /// Fails if the job has been given up.
    fn with_job<T>(&self, change: impl FnOnce(&mut Job, &mut Council) -> T) -> Result<T, String> {
        self.member.update(|state| {
            let job = state.jobs.find(self.name.expect("there is a job"))?;
            Ok(change(job, &mut state.council))
        })
    }

    fn enter(&self, state: &'static str) -> Result<(), String> {
        self.with_job(|job, _| (job.record.state, job.record.times[1]) = (state, UnixMillis::now()))
    }

    fn has_passed(&self, ticket: u64) -> Result<bool, String> {
        self.with_job(|_, council| council.has_passed(ticket))
    }

    /// Has commands on the slots wait, until the job ends.
    fn hold(&self) -> Result<(), String> {
        self.with_job(|job, council| (job.holds, council.has_changed) = (true, true))
    }
}

const OUT_OF_TURN: &str = "the other side has sent something out of turn";
