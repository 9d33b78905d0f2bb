//! A line in the format of redis.conf: words, which may be in quotes.

use std::fmt::Write;

/// The words of a line. No error repeats any of it, since it may hold a password.
pub(super) fn split(line: &[u8]) -> Result<Vec<String>, &'static str> {
    let words = almandine_protocol::split_words(line).ok_or("a quote is not closed")?;
    words.into_iter().map(|word| String::from_utf8(word).map_err(|_| "it is not valid UTF-8")).collect()
}

/// The line that has these words.
pub(super) fn join(words: &[impl AsRef<str>]) -> String {
    words.iter().map(|word| quote(word.as_ref())).collect::<Vec<_>>().join(" ")
}

fn quote(word: &str) -> String {
    if !word.is_empty() && !word.contains(|each: char| each.is_control() || matches!(each, ' ' | '"' | '\'')) {
        return word.to_owned();
    }
    let mut quoted = String::from('"');
    for character in word.chars() {
        match character {
            '"' | '\\' => quoted.extend(['\\', character]),
            _ if character.is_ascii_control() => _ = write!(quoted, "\\x{:02x}", u32::from(character)),
            _ => quoted.push(character),
        }
    }
    quoted + "\""
}

/// The lines of a file, each with its ending: LF, CRLF or CR.
pub(super) fn lines(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    bytes.chunk_by(|&byte, &next| byte != b'\n' && (byte != b'\r' || next == b'\n'))
}

/// A line without the space around it, unless it is blank or a comment. Where files have been joined, any line may begin with a
/// byte-order mark.
pub(super) fn content(line: &[u8]) -> Option<&[u8]> {
    Some(line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line).trim_ascii())
        .filter(|line| !matches!(line, [] | [b'#', ..]))
}

pub(super) const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

#[test]
fn any_words_come_back_from_their_line() {
    let mut random = fastrand::Rng::with_seed(1);
    let alphabet: Vec<char> = "a \t\r\n\0\x0b\\\"'#xé\u{85}4".chars().collect();
    for _ in 0..2000 {
        let mut word = || (0..random.usize(..5)).map(|_| random.choice(&alphabet).unwrap()).collect::<String>();
        let words = [word(), word(), word()];
        let line = join(&words);
        assert_eq!(split(line.as_bytes()).unwrap(), words);
        assert_eq!(lines(line.as_bytes()).count(), 1);
    }
}
