//! JSON as a Lua value.

use mlua::{Error, Value};

use super::{DEEPEST, Options};
use crate::script::lua::operands::Operands;

pub fn decode(operands: &Operands<'_>, text: &[u8], options: Options) -> mlua::Result<Value> {
    if text.len() >= 2 && text[..2].contains(&0) {
        return Err(operands.fail("JSON parser does not support UTF-16 or UTF-32"));
    }
    let mut decoder = Decoder { operands, options, text, at: 0, start: 0, string: Vec::new() };
    let first = decoder.token();
    let value = decoder.value(first, 0)?;
    match decoder.token() {
        Token::End => Ok(value),
        other => Err(decoder.unexpected("the end", other)),
    }
}

#[derive(Clone, Copy)]
enum Token {
    /// One of `{}[]:,`.
    Sign(u8),
    /// Its bytes are the decoder's `string`.
    String,
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Invalid(&'static str),
}

struct Decoder<'a> {
    operands: &'a Operands<'a>,
    options: Options,
    text: &'a [u8],
    at: usize,
    /// Of the last token, or of what is wrong with it.
    start: usize,
    string: Vec<u8>,
}

impl Decoder<'_> {
    fn unexpected(&self, expected: &str, token: Token) -> Error {
        let found = match token {
            Token::Sign(b'{') => "T_OBJ_BEGIN",
            Token::Sign(b'}') => "T_OBJ_END",
            Token::Sign(b'[') => "T_ARR_BEGIN",
            Token::Sign(b']') => "T_ARR_END",
            Token::Sign(b':') => "T_COLON",
            Token::Sign(_) => "T_COMMA",
            Token::String => "T_STRING",
            Token::Number(_) => "T_NUMBER",
            Token::Boolean(_) => "T_BOOLEAN",
            Token::Null => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(why) => why,
        };
        self.operands.fail(format_args!("Expected {expected} but found {found} at character {}", self.start + 1))
    }

    fn token(&mut self) -> Token {
        self.at += self.text[self.at..].iter().take_while(|byte| b" \t\r\n".contains(byte)).count();
        self.start = self.at;
        let (len, token) = match &self.text[self.at..] {
            [] | [0, ..] => (0, Token::End),
            [sign @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (1, Token::Sign(*sign)),
            [b'"', ..] => {
                return self
                    .read_string()
                    .inspect_err(|_| self.start = self.at)
                    .map_or_else(Token::Invalid, |()| Token::String);
            }
            rest if rest.starts_with(b"true") => (4, Token::Boolean(true)),
            rest if rest.starts_with(b"false") => (5, Token::Boolean(false)),
            rest if rest.starts_with(b"null") => (4, Token::Null),
            rest => match number(rest) {
                Some((len, number, is_json)) if is_json || self.options.decodes_invalid == 1 => {
                    (len, Token::Number(number))
                }
                _ if matches!(rest[0], b'-' | b'0'..=b'9') => (0, Token::Invalid("invalid number")),
                _ => (0, Token::Invalid("invalid token")),
            },
        };
        self.at += len;
        token
    }

    fn read_string(&mut self) -> Result<(), &'static str> {
        self.string.clear();
        self.at += 1;
        loop {
            let rest = &self.text[self.at..];
            let plain = memchr::memchr3(b'"', b'\\', 0, rest).unwrap_or(rest.len());
            self.string.extend_from_slice(&rest[..plain]);
            self.at += plain;
            self.at += match &rest[plain..] {
                [b'"', ..] => break,
                escape @ [b'\\', b'u', ..] => {
                    let (letter, len) = unicode(escape).ok_or("invalid unicode escape code")?;
                    self.string.extend_from_slice(letter.encode_utf8(&mut [0; 4]).as_bytes());
                    len
                }
                [b'\\', code @ ..] => {
                    let known = code.first().and_then(|&code| memchr::memchr(code, b"\"\\/btnfr"));
                    self.string.push(b"\"\\/\x08\t\n\x0c\r"[known.ok_or("invalid escape code")?]);
                    2
                }
                _ => return Err("unexpected end of string"),
            };
        }
        self.at += 1;
        Ok(())
    }

    fn value(&mut self, token: Token, depth: i64) -> mlua::Result<Value> {
        match token {
            Token::String => self.operands.lua.create_string(&self.string).map(Value::String),
            Token::Number(number) => Ok(Value::Number(number)),
            Token::Boolean(truth) => Ok(Value::Boolean(truth)),
            Token::Null => Ok(Value::NULL),
            Token::Sign(open @ (b'{' | b'[')) => self.table(open == b'{', depth + 1),
            other => Err(self.unexpected("value", other)),
        }
    }

    fn table(&mut self, is_object: bool, depth: i64) -> mlua::Result<Value> {
        if depth > self.options.decode_depth.min(DEEPEST) {
            return Err(self
                .operands
                .fail(format_args!("Found too many nested data structures ({depth}) at character {}", self.at)));
        }
        let (close, expected) = if is_object { (b'}', "comma or object end") } else { (b']', "comma or array end") };
        let (table, mut token) = (self.operands.lua.create_table()?, self.token());
        if matches!(token, Token::Sign(sign) if sign == close) {
            return Ok(Value::Table(table));
        }
        for index in 1.. {
            let mut name = Value::Integer(index);
            if is_object {
                let Token::String = token else { return Err(self.unexpected("object key string", token)) };
                name = self.value(token, depth)?;
                token = match self.token() {
                    Token::Sign(b':') => self.token(),
                    other => return Err(self.unexpected("colon", other)),
                };
            }
            table.raw_set(name, self.value(token, depth)?)?;
            token = match self.token() {
                Token::Sign(b',') => self.token(),
                Token::Sign(sign) if sign == close => break,
                other => return Err(self.unexpected(expected, other)),
            };
        }
        Ok(Value::Table(table))
    }
}

/// The letter that `\uXXXX`, or a pair of those, stands for, and the length of that.
fn unicode(text: &[u8]) -> Option<(char, usize)> {
    let unit = |at: usize| {
        let digits = text.get(at..at + 6)?.strip_prefix(b"\\u")?;
        digits.iter().try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
    };
    let letter = char::decode_utf16([unit(0)?].into_iter().chain(unit(6))).next()?.ok()?;
    Some((letter, 6 * letter.len_utf16()))
}

/// The length of the number that `text` begins with, as C reads one, its value, and whether JSON would have it.
fn number(text: &[u8]) -> Option<(usize, f64, bool)> {
    let sign = usize::from(matches!(text[0], b'+' | b'-'));
    let run = |at: usize, radix: u32| {
        text[at.min(text.len())..].iter().take_while(|&&byte| char::from(byte).is_digit(radix)).count()
    };
    let has = |at: usize, word: &str| {
        text.get(at..at + word.len()).is_some_and(|own| own.eq_ignore_ascii_case(word.as_bytes()))
    };
    let parse = |len: usize| str::from_utf8(&text[..len]).ok()?.parse::<f64>().ok();
    if let Some(word) = ["infinity", "inf", "nan"].into_iter().find(|word| has(sign, word)) {
        return Some((sign + word.len(), parse(sign + word.len())?, false));
    }
    if has(sign, "0x") && run(sign + 2, 16) > 0 {
        let end = sign + 2 + run(sign + 2, 16);
        let digits = text[sign + 2..end].iter().filter_map(|&digit| char::from(digit).to_digit(16));
        let size = digits.fold(0.0, |number, digit| number * 16.0 + f64::from(digit));
        return Some((end, if text[0] == b'-' { -size } else { size }, false));
    }
    let whole = run(sign, 10);
    let mut end = Some(sign + whole).filter(|&end| end > 0)?;
    end += if has(end, ".") { 1 + run(end + 1, 10) } else { 0 };
    let exponent = end + 1 + usize::from(has(end + 1, "+") || has(end + 1, "-"));
    if has(end, "e") && run(exponent, 10) > 0 {
        end = exponent + run(exponent, 10);
    }
    Some((end, parse(end)?, text[0] != b'+' && !(whole > 1 && text[sign] == b'0')))
}
