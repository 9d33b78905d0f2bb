//! How a command fails.

use almandine_core::{Busy, Error, KeyHash};

use crate::resp::until_nul;

/// What a command returns. After an error, the dispatcher drops whatever it has replied so far.
pub type Outcome = Result<(), CommandError>;

/// An error reply. Its text starts with its code, such as `ERR`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum CommandError {
    #[doc(hidden)]
    Fixed(&'static str),
    #[doc(hidden)]
    Built(Box<[u8]>),
    /// The command is to be run in a lane.
    #[doc(hidden)]
    NeedsLane,
    /// The command has changed nothing, and is to be run again after a pause.
    #[doc(hidden)]
    Busy,
    /// The command has changed nothing, and is to be run again with these keys locked for reading too.
    #[doc(hidden)]
    NeedsKeys(Box<[KeyHash]>),
    /// The command has no answer yet. Only `Call::wait` and `Call::defer` say so.
    #[doc(hidden)]
    Waits,
}

/// An error about an unknown command quotes at most this much of one argument.
const QUOTED_BYTES: usize = 128;

impl CommandError {
    /// For options that make no sense.
    pub const SYNTAX: Self = Self::Fixed("ERR syntax error");
    /// For an argument or a value that should be an integer.
    pub const NOT_AN_INTEGER: Self = Self::Fixed("ERR value is not an integer or out of range");
    /// For a key of another type.
    pub const WRONG_TYPE: Self = Self::Fixed("WRONGTYPE Operation against a key holding the wrong kind of value");
    pub(crate) const NO_AUTH: Self = Self::Fixed("NOAUTH Authentication required.");
    pub(crate) const NO_SCRIPT: Self = Self::Fixed("NOSCRIPT No matching script.");
    pub(crate) const TOO_LONG: Self = Self::Fixed("ERR string exceeds maximum allowed size (proto-max-bulk-len)");

    /// An error with this text.
    pub fn new(message: impl Into<String>) -> Self {
        Self::Built(message.into().into_bytes().into())
    }

    /// The text of the reply.
    pub fn message(&self) -> &[u8] {
        match self {
            Self::Fixed(message) => message.as_bytes(),
            Self::Built(message) => message,
            Self::Busy | Self::NeedsKeys(_) | Self::NeedsLane | Self::Waits => {
                b"ERR the command needs a second try, and cannot have one here"
            }
        }
    }

    /// A message with a client's text in it. As in Valkey, the text ends at its first NUL, and line breaks at the end of
    /// the message are dropped.
    pub(crate) fn quoting(before: &str, text: &[u8], after: &str) -> Self {
        let mut message = [before.as_bytes(), quotable(text, text.len()), after.as_bytes()].concat();
        while message.pop_if(|byte| matches!(byte, b'\r' | b'\n')).is_some() {}
        Self::Built(message.into())
    }

    pub(crate) fn wrong_arity(name: &str) -> Self {
        Self::new(format!("ERR wrong number of arguments for '{name}' command"))
    }

    pub(super) fn unknown_command(arguments: &[&[u8]]) -> Self {
        let mut quoted = Vec::new();
        for argument in &arguments[1..] {
            let Some(room @ 1..) = QUOTED_BYTES.checked_sub(quoted.len()) else { break };
            quoted.extend([b"'", quotable(argument, room), b"' "].concat());
        }
        let name = quotable(arguments[0], QUOTED_BYTES);
        Self::Built([b"ERR unknown command '", name, b"', with args beginning with: ", &quoted].concat().into())
    }

    pub(super) fn unknown_subcommand(container: &str, name: &[u8]) -> Self {
        Self::quoting(
            "ERR unknown subcommand '",
            quotable(name, QUOTED_BYTES),
            &format!("'. Try {} HELP.", container.to_uppercase()),
        )
    }
}

fn quotable(text: &[u8], most: usize) -> &[u8] {
    until_nul(&text[..text.len().min(most)])
}

impl From<Busy> for CommandError {
    fn from(Busy: Busy) -> Self {
        Self::Busy
    }
}

impl From<Error> for CommandError {
    #[cold]
    fn from(error: Error) -> Self {
        match error {
            Error::TooLong => Self::TOO_LONG,
            Error::WrongType => Self::WRONG_TYPE,
            Error::OutOfMemory => Self::new(format!("OOM {error}")),
            _ => Self::new(format!("ERR {error}")),
        }
    }
}

impl std::fmt::Display for CommandError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&String::from_utf8_lossy(self.message()))
    }
}

impl std::error::Error for CommandError {}
