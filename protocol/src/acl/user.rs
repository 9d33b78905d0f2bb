//! One user: its passwords and selectors, and the rules that change them.

use std::sync::atomic::{AtomicU64, Ordering};

use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

use super::selector::{SYNTAX, is_one_word};
use super::{DEFAULT_USER, Denial, Selector};
use crate::dispatch::{Command, CommandError, Table};

/// A password's SHA-256, in lower-case hexadecimal.
type Hash = [u8; 64];

#[derive(Clone)]
pub struct User {
    pub name: Box<[u8]>,
    /// It stays through changes. A user that is removed and made again has another.
    pub(super) identity: u64,
    pub is_on: bool,
    pub takes_any_password: bool,
    pub passwords: Vec<Hash>,
    /// The first is that of the rules outside brackets. One of them must allow the whole of a request.
    pub selectors: Vec<Selector>,
}

/// A rule that cannot be applied.
pub struct BadRule {
    rule: Vec<u8>,
    /// From 1.
    number: usize,
    /// `None` for a bracket that is never closed.
    reason: Option<&'static str>,
}

impl BadRule {
    /// Without the rule's text, if that may be a password or a part of one.
    pub fn discreetly(&self) -> String {
        let reason = self.reason.unwrap_or("Its bracket is never closed");
        match self.rule.first() {
            Some(b'+' | b'-' | b'~' | b'%' | b'&') => format!("rule '{}': {reason}", self.rule.escape_ascii()),
            _ => format!("rule number {}: {reason}", self.number),
        }
    }
}

impl From<BadRule> for CommandError {
    fn from(BadRule { rule, reason, .. }: BadRule) -> Self {
        match reason {
            Some(reason) => Self::quoting("ERR Error in ACL SETUSER modifier '", &rule, &format!("': {reason}")),
            None => Self::quoting("ERR Unmatched parenthesis in acl selector starting at '", &rule, "'."),
        }
    }
}

pub fn is_fit_name(name: &[u8]) -> bool {
    !name.is_empty() && is_one_word(name)
}

fn hash_of(password: &[u8]) -> Hash {
    let digest = Sha256::digest(password);
    std::array::from_fn(|at| b"0123456789abcdef"[usize::from(digest[at / 2] >> (4 - at % 2 * 4) & 15)])
}

fn read_hash(text: &[u8]) -> Result<Hash, &'static str> {
    let hash =
        Hash::try_from(text).ok().filter(|hash| hash.iter().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f')));
    hash.ok_or("The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters")
}

impl User {
    /// One that is off, and may do nothing.
    pub fn new(name: &[u8], all_channels: bool) -> Self {
        static IDENTITIES: AtomicU64 = AtomicU64::new(0);
        Self {
            name: name.into(),
            identity: IDENTITIES.fetch_add(1, Ordering::Relaxed),
            is_on: false,
            takes_any_password: false,
            passwords: Vec::new(),
            selectors: vec![Selector::new(all_channels)],
        }
    }

    /// The default user as it is until a rule changes it.
    pub fn default_with(password: &str, table: &Table) -> Self {
        let user = Self::new(DEFAULT_USER, true).with_rules(&[b"on", b"~*", b"+@all"], true, table);
        user.ok().expect("the rules are sound").with_only_password(password)
    }

    /// The empty one stands for any.
    pub fn with_only_password(self, password: &str) -> Self {
        let passwords = Vec::from_iter((!password.is_empty()).then(|| hash_of(password.as_bytes())));
        Self { takes_any_password: password.is_empty(), passwords, ..self }
    }

    /// Has the clients of `earlier` go on as this user.
    pub fn succeeding(self, earlier: Option<&Self>) -> Self {
        Self { identity: earlier.map_or(self.identity, |earlier| earlier.identity), ..self }
    }

    /// A selector in brackets may be spread over several of `rules`.
    pub fn with_rules(mut self, rules: &[&[u8]], all_channels: bool, table: &Table) -> Result<Self, BadRule> {
        let (mut at, mut joined) = (0, Vec::new());
        while let Some(&first) = rules.get(at) {
            let unclosed = || BadRule { rule: first.into(), number: at + 1, reason: None };
            let len = match first.starts_with(b"(") {
                true => 1 + rules[at..].iter().position(|rule| rule.ends_with(b")")).ok_or_else(unclosed)?,
                false => 1,
            };
            joined.push((at + 1, rules[at..at + len].join(&b' ')));
            at += len;
        }
        for (number, rule) in joined {
            self.apply(&rule, all_channels, table).map_err(|reason| BadRule {
                rule: rule[..].into(),
                number,
                reason: Some(reason),
            })?;
        }
        self.selectors.iter_mut().for_each(|selector| selector.compile(table));
        Ok(self)
    }

    fn apply(&mut self, rule: &[u8], all_channels: bool, table: &Table) -> Result<(), &'static str> {
        let is = |word: &str| rule.eq_ignore_ascii_case(word.as_bytes());
        match rule {
            // Every payload is checked.
            _ if rule.is_empty() || is("sanitize-payload") || is("skip-sanitize-payload") => {}
            _ if is("on") || is("off") => self.is_on = is("on"),
            _ if is("nopass") || is("resetpass") => {
                (self.takes_any_password, self.passwords) = (is("nopass"), Vec::new())
            }
            _ if is("reset") => *self = Self::new(&self.name, all_channels).succeeding(Some(self)),
            _ if is("clearselectors") => self.selectors.truncate(1),
            [b'>', password @ ..] => self.add_password(hash_of(password)),
            [b'#', hash @ ..] => self.add_password(read_hash(hash)?),
            [b'<', password @ ..] => self.remove_password(hash_of(password))?,
            [b'!', hash @ ..] => self.remove_password(read_hash(hash)?)?,
            [b'(', rules @ .., b')'] => {
                let mut selector = Selector::new(all_channels);
                for rule in rules.split(u8::is_ascii_whitespace).filter(|rule| !rule.is_empty()) {
                    // In a file, such a rule would end the selector.
                    if rule.ends_with(b")") { Err(SYNTAX) } else { selector.apply(rule, table) }?;
                }
                self.selectors.push(selector);
            }
            _ => self.selectors[0].apply(rule, table)?,
        }
        Ok(())
    }

    fn add_password(&mut self, hash: Hash) {
        self.takes_any_password = false;
        if !self.passwords.contains(&hash) {
            self.passwords.push(hash);
        }
    }

    fn remove_password(&mut self, hash: Hash) -> Result<(), &'static str> {
        let position = self.passwords.iter().position(|own| *own == hash);
        self.passwords.remove(position.ok_or("The password you are trying to remove from the user does not exist")?);
        Ok(())
    }

    /// Whether there is such a user, and the password lets a client be it. The time tells nothing of the right one.
    pub fn lets_in(user: Option<&Self>, password: &[u8]) -> bool {
        let hash = hash_of(password);
        user.is_some_and(|user| {
            let is_known = user.passwords.iter().fold(Choice::from(0), |is_known, own| is_known | own.ct_eq(&hash));
            user.is_on & (user.takes_any_password | bool::from(is_known))
        })
    }

    pub fn needs_no_login(&self) -> bool {
        self.is_on && self.takes_any_password
    }

    pub fn may_do_anything(&self) -> bool {
        self.selectors.iter().any(Selector::allows_anything)
    }

    /// The error is that of the selector which has come furthest.
    #[inline]
    pub fn check(&self, command: &Command, args: &[&[u8]]) -> Result<(), Denial> {
        let mut furthest = Denial::Command;
        for selector in &self.selectors {
            let Err(denial) = selector.check(command, args) else { return Ok(()) };
            furthest = furthest.max(denial);
        }
        Err(furthest)
    }

    /// As ACL LIST and the file have it.
    pub fn line(&self) -> Vec<u8> {
        let mut words: Vec<Vec<u8>> =
            [&b"user"[..], &*self.name, if self.is_on { b"on" } else { b"off" }].map(Vec::from).into();
        words.extend(self.takes_any_password.then(|| b"nopass".into()));
        words.extend(self.passwords.iter().map(|hash| [&b"#"[..], hash].concat()));
        words.push(self.selectors[0].rules());
        words.extend(self.selectors[1..].iter().map(|selector| [b"(", &selector.rules()[..], b")"].concat()));
        words.join(&b' ')
    }
}
