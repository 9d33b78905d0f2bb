//! Inline commands: one line of words, as a person types them into a terminal.

use super::ProtocolError;

/// Skipped before a word.
fn is_space(byte: u8) -> bool {
    ends_word(byte) || matches!(byte, 0x0b | 0x0c)
}

fn ends_word(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\r' | b'\n')
}

fn skip_spaces(line: &[u8]) -> &[u8] {
    &line[line.iter().take_while(|&&byte| is_space(byte)).count()..]
}

pub fn has_quotes(line: &[u8]) -> bool {
    memchr::memchr2(b'"', b'\'', line).is_some()
}

/// The words of a line that has no quotes.
pub fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(|&byte| ends_word(byte)).map(skip_spaces).filter(|word| !word.is_empty())
}

/// The words of any line, with quotes removed and escapes decoded.
pub fn unquote(mut line: &[u8]) -> Result<Vec<Vec<u8>>, ProtocolError> {
    let mut words = Vec::new();
    loop {
        line = skip_spaces(line);
        if line.is_empty() {
            return Ok(words);
        }
        let mut word = Vec::new();
        while let Some((&byte, rest)) = line.split_first().filter(|(byte, _)| !ends_word(**byte)) {
            line = match byte {
                b'"' | b'\'' => quoted(rest, byte, &mut word)?,
                _ => {
                    word.push(byte);
                    rest
                }
            };
        }
        words.push(word);
    }
}

/// Decodes up to the closing `quote`, and returns what follows it.
fn quoted<'a>(mut text: &'a [u8], quote: u8, word: &mut Vec<u8>) -> Result<&'a [u8], ProtocolError> {
    let hex = |digit: u8| char::from(digit).to_digit(16).unwrap_or(0) as u8;
    loop {
        let (byte, rest) = match (quote, text) {
            (_, []) => return Err(ProtocolError::UnbalancedQuotes),
            (_, [first, rest @ ..]) if *first == quote => return Ok(rest),
            (b'\'', [b'\\', b'\'', rest @ ..]) => (b'\'', rest),
            (b'"', [b'\\', b'x', high, low, rest @ ..]) if high.is_ascii_hexdigit() && low.is_ascii_hexdigit() => {
                (hex(*high) << 4 | hex(*low), rest)
            }
            (b'"', [b'\\', escaped, rest @ ..]) => (unescape(*escaped), rest),
            (_, [first, rest @ ..]) => (*first, rest),
        };
        word.push(byte);
        text = rest;
    }
}

fn unescape(letter: u8) -> u8 {
    match letter {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 0x08,
        b'a' => 0x07,
        other => other,
    }
}
