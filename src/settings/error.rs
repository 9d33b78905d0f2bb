//! What the user is told when the settings are wrong.

use std::fmt;

use super::table::DEFINITIONS;

/// A mistake in the settings. It prints as an `error:` line and a `help:` line.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SettingsError {
    pub message: String,
    pub help: String,
}

impl SettingsError {
    pub(super) fn new(message: impl Into<String>, help: impl Into<String>) -> Self {
        Self { message: message.into(), help: help.into() }
    }

    /// For a name that does not exist. `suggestion` is the one that was probably meant.
    pub(super) fn unknown(message: String, suggestion: Option<String>) -> Self {
        match suggestion {
            Some(name) => Self::new(message, format!("did you mean {name}?")),
            None => Self::new(message, "`almandine --help` lists the settings"),
        }
    }
}

impl fmt::Display for SettingsError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "error: {}\nhelp:  {}", self.message, self.help)
    }
}

impl std::error::Error for SettingsError {}

/// The setting, or the one of `others`, that `typo` is a slip for: at most one edit in four letters away, where case
/// and punctuation do not count.
pub(super) fn nearest(typo: &str, others: &[&'static str]) -> Option<&'static str> {
    let letters = |name: &str| name.replace(['-', '_', ' '], "").to_lowercase();
    let typo = letters(typo);
    let names = DEFINITIONS.iter().map(|definition| definition.name).chain(others.iter().copied());
    names
        .map(|name| (strsim::osa_distance(&typo, &letters(name)), name))
        .filter(|&(edits, name)| edits <= (name.len() / 4).max(1))
        .min()
        .map(|(_, name)| name)
}
