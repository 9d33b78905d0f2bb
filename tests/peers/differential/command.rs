//! Commands as lists of arguments.

use almandine_harness::printable;

pub type Argument = Vec<u8>;
pub type Command = Vec<Argument>;

/// A list of arguments from any mix of text and bytes.
macro_rules! arguments {
    ($($argument:expr),* $(,)?) => {
        vec![$(AsRef::<[u8]>::as_ref(&$argument).to_vec()),*]
    };
}
pub(super) use arguments;

pub fn show(command: &[Argument]) -> String {
    command.iter().map(|argument| printable(argument)).collect::<Vec<_>>().join(" ")
}
