//! The only way into a session from outside.

use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};
use std::sync::{Mutex, PoisonError};
use std::task::{Context, Poll};

use futures::task::AtomicWaker;

use crate::dispatch::Answer;

/// What another thread can tell a session, the most urgent first. Each is one bit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Message {
    /// Close now.
    Kill = 1,
    /// Run nothing more, send the replies that are waiting, and close.
    Finish = 2,
    /// What the session waits for has come: a blocked command's answer, or word from the disk.
    Answered = 4,
    /// Serve the queues that this client waits in, since the writer could not.
    Nudge = 8,
    /// The inbox has messages for the client.
    Mail = 16,
    /// Close, unless bytes have come or gone since the client was seen to be idle.
    Idle = 32,
}

#[derive(Default)]
pub struct Mailbox {
    messages: AtomicU8,
    is_dismissed: AtomicBool,
    answer: Mutex<Option<Box<Answer>>>,
    waker: AtomicWaker,
}

impl Mailbox {
    pub fn post(&self, message: Message) {
        if matches!(message, Message::Kill | Message::Finish) {
            self.is_dismissed.store(true, Ordering::Release);
        }
        self.messages.fetch_or(message as u8, Ordering::AcqRel);
        self.waker.wake();
    }

    /// Whether the session has been told to close, or has ended.
    pub fn is_dismissed(&self) -> bool {
        self.is_dismissed.load(Ordering::Acquire)
    }

    pub(super) fn deliver(&self, answer: Answer) {
        *self.answer.lock().unwrap_or_else(PoisonError::into_inner) = Some(Box::new(answer));
        self.post(Message::Answered);
    }

    pub fn take_answer(&self) -> Option<Answer> {
        self.answer.lock().unwrap_or_else(PoisonError::into_inner).take().map(|answer| *answer)
    }

    /// Takes a message, if one waits.
    #[inline]
    pub fn take(&self) -> Option<Message> {
        let waiting = self.messages.load(Ordering::Acquire);
        let mut all = [Message::Kill, Message::Finish, Message::Answered, Message::Nudge, Message::Mail, Message::Idle]
            .into_iter();
        let message = all.find(|&message| waiting & message as u8 != 0)?;
        self.messages.fetch_and(!(message as u8), Ordering::AcqRel);
        Some(message)
    }

    #[inline]
    pub fn poll_take(&self, context: &Context<'_>) -> Poll<Message> {
        self.waker.register(context.waker());
        self.take().map_or(Poll::Pending, Poll::Ready)
    }
}
