//! Telling from a script's text that it touches no key but those in KEYS. Such scripts run side by side.
//!
//! The test may err only one way. It passes a script whose every command is named by a literal, and has no key, or one that is
//! `KEYS[i]` or a local that is used for nothing else. Nothing may alter KEYS, or get at `redis` by another name.

use std::collections::HashSet;

use crate::dispatch::{Locking, Table};

/// A longer script is not looked at.
const LONGEST_BYTES: usize = 64 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Token<'a> {
    /// A name, a keyword or a number.
    Word(&'a [u8]),
    /// With its escapes as they are written.
    Text(&'a [u8]),
    Sign(&'a [u8]),
}

use Token::{Sign, Text, Word};

/// The length of the long string that `code` begins with, if it does.
fn long_string(code: &[u8]) -> Option<usize> {
    let level = code.strip_prefix(b"[")?.iter().take_while(|&&byte| byte == b'=').count();
    let end = (code.get(level + 1) == Some(&b'[')).then(|| [b"]", &code[1..=level], b"]"].concat())?;
    Some(memchr::memmem::find(&code[level + 2..], &end).map_or(code.len(), |at| at + 2 * end.len()))
}

fn tokens(mut code: &[u8]) -> Vec<Token<'_>> {
    let mut tokens = Vec::new();
    while let Some(&first) = code.first() {
        let run = |goes_on: fn(&u8) -> bool| code.iter().take_while(|byte| goes_on(byte)).count();
        let (len, token): (usize, Option<fn(_) -> _>) = match (first, long_string(code)) {
            (b' ' | b'\t'..=b'\r', _) => (1, None),
            _ if code.starts_with(b"--") => {
                (long_string(&code[2..]).map_or_else(|| run(|byte| !b"\r\n".contains(byte)), |len| 2 + len), None)
            }
            (_, Some(len)) => (len, Some(Text)),
            (b'"' | b'\'', _) => {
                let mut at = 1;
                while code.get(at).is_some_and(|&byte| byte != first) {
                    at += 1 + usize::from(code[at] == b'\\');
                }
                (code.len().min(at + 1), Some(Text))
            }
            (b'0'..=b'9', _) => {
                let digits = run(|byte| byte.is_ascii_digit() || *byte == b'.');
                (digits + code[digits..].iter().take_while(|byte| byte.is_ascii_alphanumeric()).count(), Some(Word))
            }
            (b'a'..=b'z' | b'A'..=b'Z' | b'_', _) => {
                (run(|byte| byte.is_ascii_alphanumeric() || *byte == b'_'), Some(Word))
            }
            (b'.', _) => (run(|byte| *byte == b'.'), Some(Sign)),
            (b'=' | b'~' | b'<' | b'>', _) => (1 + usize::from(code.get(1) == Some(&b'=')), Some(Sign)),
            _ => (1, Some(Sign)),
        };
        tokens.extend(token.map(|token| token(&code[..len])));
        code = &code[len..];
    }
    tokens
}

/// What follows `KEYS[i]`, if `tokens` begin with that.
fn after_key<'t, 'a>(tokens: &'t [Token<'a>]) -> Option<&'t [Token<'a>]> {
    if let [Word(b"KEYS"), Sign(b"["), Word(_), Sign(b"]"), rest @ ..] = tokens { Some(rest) } else { None }
}

pub fn stays_within_keys(code: &[u8], table: &Table) -> bool {
    if code.len() > LONGEST_BYTES {
        return false;
    }
    let tokens = tokens(code);
    // The locals that are a key, the names that are used as one, and those that are used otherwise.
    let (mut aliases, mut keys, mut others) = (HashSet::new(), HashSet::new(), HashSet::new());
    let mut rest = &tokens[..];
    loop {
        rest = match rest {
            [] => return keys.iter().all(|name| aliases.contains(name) && !others.contains(name)),
            [Sign(b"." | b":"), Word(_), rest @ ..] | [Sign(b"#"), Word(b"KEYS"), rest @ ..] => rest,
            [Word(b"redis" | b"server"), Sign(b"."), Word(b"call" | b"pcall"), call @ ..] => {
                let [Sign(b"("), Text([b'"' | b'\'', name @ .., _]), Sign(next @ (b"," | b")")), arguments @ ..] = call
                else {
                    return false;
                };
                let Some(command) =
                    table.find(name).filter(|command| command.subcommands.is_empty() && command.roams.is_none())
                else {
                    return false;
                };
                let after = match arguments {
                    _ if command.locking == Locking::Nothing || *next == b")" => None,
                    [Word(name), after @ ..] if *name != b"KEYS" => Some(after).inspect(|_| _ = keys.insert(*name)),
                    _ => Some(after_key(arguments).unwrap_or_default()),
                };
                match (command.locking, after) {
                    (Locking::Nothing, None) => arguments,
                    (Locking::FirstKey(_), Some([Sign(b","), rest @ ..])) => rest,
                    (Locking::FirstKey(_) | Locking::Keys, Some([Sign(b")"), rest @ ..])) => rest,
                    _ => return false,
                }
            }
            [Word(b"redis" | b"server"), Sign(b"."), Word(_), rest @ ..] => rest,
            [Word(b"local"), Word(name), Sign(b"="), value @ ..]
                if ![&b"KEYS"[..], b"redis", b"server", b"_VERSION"].contains(name)
                    && after_key(value).is_some_and(|after| match after.first() {
                        Some(Word(next)) => ![&b"and"[..], b"or"].contains(next),
                        next => next.is_none_or(|next| *next == Sign(b";")),
                    }) =>
            {
                aliases.insert(*name);
                &value[4..]
            }
            [Word(b"KEYS"), ..] => match after_key(rest) {
                None | Some([Sign(b"=" | b","), ..]) => return false,
                Some(rest) => rest,
            },
            [Word(b"redis" | b"server" | b"_G" | b"load" | b"loadstring"), ..] => return false,
            [Word(name), rest @ ..] => {
                others.insert(*name);
                rest
            }
            [_, rest @ ..] => rest,
        };
    }
}

#[cfg(test)]
#[test]
fn only_a_script_that_cannot_leave_its_keys_passes() {
    let table = Table::new();
    for code in [
        "while true do end",
        "return redis.call('GET', KEYS[1])",
        "if redis.call('get', KEYS[1]) == ARGV[1] then return server.pcall(\"del\", KEYS[1]) end",
        "local key = KEYS[1] local n = redis.call('incr', key) redis.call('expire', key, ARGV[1]) return n",
        "for i = 1, #KEYS do redis.call('set', KEYS[i], 'KEYS') end redis.call('publish', 'a', 'b') -- _G",
        "redis.log(0, [[redis.call('get', 'a')]]) return redis.call('time')",
    ] {
        assert!(stays_within_keys(code.as_bytes(), &table), "{code}");
    }
    for code in [
        "return redis.call('get', 'a')",
        "return redis.call('get', ARGV[1])",
        "return redis.call('get', KEYS[1] .. ':a')",
        "return redis.call('get' .. 'range', KEYS[1])",
        "return redis.call(ARGV[1], KEYS[1])",
        "return redis.call('rename', KEYS[1], 'b')",
        "return redis.call('sort', KEYS[1], 'by', '*')",
        "return redis.call('object', 'encoding', 'a')",
        "return redis.call('dbsize')",
        "return redis.call('scan', 0)",
        "return redis.call('set', KEYS[1], redis.call('get', 'a'))",
        "KEYS[1] = 'a' return redis.call('get', KEYS[1])",
        "KEYS[1], x = 'a' return redis.call('get', KEYS[1])",
        "table.insert(KEYS, 'a') return redis.call('get', KEYS[1])",
        "local KEYS = ARGV return redis.call('get', KEYS[1])",
        "local KEYS = KEYS[1] return redis.call('get', KEYS[1])",
        "local key = KEYS[1] key = 'a' return redis.call('get', key)",
        "local key = KEYS[1] .. 'a' return redis.call('get', key)",
        "local key = KEYS[1] and 'a' return redis.call('get', key)",
        "local key = KEYS[1] for _, key in ipairs(ARGV) do redis.call('get', key) end",
        "local call = redis.call return call('get', 'a')",
        "return 'a' .. redis.call('get', 'a')",
        "return 1 .. redis['call']('get', 'a')",
        "return 0x1..redis.call('get', 'a')",
        "return 1e1..redis.call('get', 'a')",
        "do local _VERSION = KEYS[1] end return redis.call('get', _VERSION)",
        "return _G.redis.call('get', 'a')",
        "return loadstring(ARGV[1])()",
        "--[==[ ]] ]==] local s = '\\'' return redis.call('get', 'a') -- '",
        "-- a\rreturn redis.call('get', 'a')",
    ] {
        assert!(!stays_within_keys(code.as_bytes(), &table), "{code}");
    }
}
