//! Keeping passwords out of what is shown of a request.

use crate::dispatch::Command;

/// The request's arguments, with a stand-in for each that may be a secret. That holds for a request with a mistake too.
pub fn shown<'a>(command: &'a Command, args: &'a [&'a [u8]]) -> impl Iterator<Item = &'a [u8]> {
    let is = move |at: usize, word: &str| args[at].eq_ignore_ascii_case(word.as_bytes());
    let names_secret = move |at: usize| {
        let name = args[at][args[at].len().saturating_sub(8)..].to_ascii_lowercase();
        ["pass", "auth", "user", "seed"].iter().any(|end| name.ends_with(end.as_bytes()))
    };
    let is_secret = move |at: usize| match command.name {
        "auth" => at > 0,
        "hello" => {
            let is_name = at > 2 && is(at - 1, "setname") && !is(at - 2, "auth");
            !(at < 2 || is(at, "auth") || is(at, "setname") || is_name)
        }
        "migrate" => at > 1 && (is(at - 1, "auth") || is(at - 1, "auth2") || is(at - 2, "auth2")),
        "acl|setuser" | "acl|getuser" | "acl|deluser" => at > 1,
        "acl|dryrun" | "command|getkeys" | "command|getkeysandflags" => {
            let start = if command.name == "acl|dryrun" { 3 } else { 2 };
            at > start && ["auth", "hello", "migrate", "acl", "config"].iter().any(|name| is(start, name))
        }
        "config|set" => at > 2 && names_secret(at - 1),
        _ => false,
    };
    (0..args.len()).map(move |at| if is_secret(at) { b"(redacted)" } else { args[at] })
}
