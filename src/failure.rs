//! Why the program cannot go on, and what the user can do about it.

use std::fmt;

use almandine_core::durable::Refusal;

/// Why a server cannot start, or has not stopped well. It prints as an `error:` line and a `help:` line.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Failure {
    /// What is wrong.
    pub message: String,
    /// What can be done about it.
    pub help: String,
}

impl Failure {
    pub(crate) fn new(message: impl Into<String>, help: impl Into<String>) -> Self {
        Self { message: message.into(), help: help.into() }
    }
}

#[doc(hidden)]
impl From<Refusal> for Failure {
    fn from(Refusal { message, help }: Refusal) -> Self {
        Self { message, help }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "error: {}\nhelp:  {}", self.message, self.help)
    }
}

impl std::error::Error for Failure {}
