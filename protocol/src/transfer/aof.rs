//! The commands of an append-only file: arrays of bulk strings, and lines of annotations that begin with `#`.

use crate::rdb::{Flaw, Source};
use crate::resp::parse_integer;

type Words = Vec<Vec<u8>>;

/// The next command's offset and its words, of which there is one at least. `None` at the end.
pub fn next_command(from: &mut Source<'_>) -> Result<Option<(u64, Words)>, Flaw> {
    while from.peek()? == Some(b'#') {
        while from.byte()? != b'\n' {}
    }
    let start = from.offset();
    if from.peek()?.is_none() {
        return Ok(None);
    }
    let words = read_words(from).map_err(|flaw| match flaw.offset > start {
        true => Flaw::at(flaw.offset, format!("in the command that begins at byte {start}, {}", flaw.cause)),
        false => flaw,
    })?;
    Ok(Some((start, words)))
}

fn read_words(from: &mut Source<'_>) -> Result<Words, Flaw> {
    let count = read_header(from, b'*', 1, "no command begins")?;
    let read_word = |_| {
        let len = read_header(from, b'$', 0, "no argument begins")?;
        let (word, end) = (from.bytes(len)?, from.offset());
        if from.array()? == *b"\r\n" {
            Ok(word)
        } else {
            Err(Flaw::at(end, "an argument does not end where it should"))
        }
    };
    (0..count).map(read_word).collect()
}

/// A line of `sign` and a number.
fn read_header(from: &mut Source<'_>, sign: u8, least: i64, complaint: &'static str) -> Result<u64, Flaw> {
    let (start, mut line, mut len) = (from.offset(), [0; 22], 0);
    if from.byte()? != sign {
        return Err(Flaw::at(start, complaint));
    }
    while len < line.len() && !line[..len].ends_with(b"\n") {
        line[len] = from.byte()?;
        len += 1;
    }
    match line[..len].strip_suffix(b"\r\n").and_then(parse_integer) {
        Some(number) if number >= least => Ok(number as u64),
        _ if line[..len].strip_suffix(b"\n").and_then(parse_integer).is_some() => {
            Err(Flaw::at(start, "a line ends in LF and not in CRLF, as if the file had been copied as text"))
        }
        _ => Err(Flaw::at(start, complaint)),
    }
}
