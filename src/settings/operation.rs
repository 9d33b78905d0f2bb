//! The values of the settings for TLS, the log, and the way that the process is run.

use almandine_core::durable::Closing;

use super::syntax::{Shape, Syntax};

/// Whether a client must show a certificate.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum ClientCertificates {
    #[default]
    Required,
    Optional,
    NotAskedFor,
}

impl ClientCertificates {
    pub(super) const NAMES: &[(&str, Self)] =
        &[("no", Self::NotAskedFor), ("yes", Self::Required), ("optional", Self::Optional)];
}

/// How a line of the log is written.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum LogFormat {
    #[default]
    Text,
    Logfmt,
    Json,
}

impl LogFormat {
    pub(super) const NAMES: &[(&str, Self)] = &[("legacy", Self::Text), ("logfmt", Self::Logfmt), ("json", Self::Json)];
}

/// Whether systemd is told of the server's state.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Supervision {
    #[default]
    Auto,
    Systemd,
    None,
}

impl Supervision {
    pub(super) const NAMES: &[(&str, Self)] = &[("systemd", Self::Systemd), ("auto", Self::Auto), ("no", Self::None)];
}

/// Any of a few words, in any case and order.
pub(super) struct Words(pub &'static [&'static str]);

impl Words {
    pub const TLS_VERSIONS: Self = Self(&["TLSv1.2", "TLSv1.3"]);
    pub const SHUTDOWN: Self = Self(&["default", "save", "nosave", "now", "force", "safe", "failover"]);
}

impl Syntax for Words {
    type Value = Vec<&'static str>;
    const SHAPE: Shape = Shape::List;

    fn read(&self, text: &str, _: &Self::Value) -> Result<Self::Value, String> {
        let is_given = |word: &str| text.split_whitespace().any(|given| given.eq_ignore_ascii_case(word));
        if !text.split_whitespace().all(|given| self.0.iter().any(|word| word.eq_ignore_ascii_case(given))) {
            Err(format!("argument(s) must be one of the following: {}", self.0.join(", ")))
        } else if is_given("save") && is_given("nosave") {
            Err("shutdown options SAVE and NOSAVE can't be used simultaneously".into())
        } else {
            Ok(self.0.iter().copied().filter(|word| is_given(word)).collect())
        }
    }

    fn show(&self, value: &Self::Value) -> String {
        value.join(" ")
    }
}

/// What SHUTDOWN would do with these words.
pub fn closing(words: &[&str]) -> Closing {
    let saves = words.contains(&"save").then_some(true).or(words.contains(&"nosave").then_some(false));
    Closing { saves, is_forced: words.contains(&"force") }
}
