//! A selector: a set of commands, with the keys and the channels that they may have.

use crate::dispatch::{Categories, Command, Flags, KeyFlags, Locking, MOST_COMMANDS, Table};
use crate::glob;

pub const SYNTAX: &str = "Syntax error";
const UNKNOWN: &str = "Unknown command or category name in ACL";

const READ: u8 = 1;
const WRITE: u8 = 2;

/// Why a request may not run, in the order in which that is looked at. A key or a channel is given by its place.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Denial {
    Command,
    Key(usize),
    Channel(usize),
}

#[derive(Clone, PartialEq, Eq)]
enum Subject {
    Category(Categories),
    /// With its subcommands.
    Command(&'static str),
    /// A command that has no subcommands, if this is its first argument.
    FirstArgument(&'static str, Box<[u8]>),
}

#[derive(Clone)]
struct Pattern {
    glob: Box<[u8]>,
    /// If it is a plain text and a `*`, which is far quicker to compare.
    is_prefix: bool,
    rights: u8,
}

#[derive(Clone)]
pub struct Selector {
    starts_with_all: bool,
    /// Whether each allows its subject. The last one about a command counts.
    commands: Vec<(bool, Subject)>,
    /// By number: the built-in commands that those allow with any first argument.
    allowed: [u64; MOST_COMMANDS / 64],
    /// `None` is all.
    keys: Option<Vec<Pattern>>,
    channels: Option<Vec<Pattern>>,
}

pub fn is_one_word(text: &[u8]) -> bool {
    !text.iter().any(|&byte| byte.is_ascii_whitespace() || matches!(byte, 0 | 0x0b))
}

pub fn category_named(name: &[u8]) -> Option<Categories> {
    Categories::all()
        .iter_names()
        .find(|(own, _)| name.eq_ignore_ascii_case(own.as_bytes()))
        .map(|(_, category)| category)
}

pub fn category_names(categories: Categories) -> impl Iterator<Item = String> {
    categories.iter_names().map(|(name, _)| name.to_ascii_lowercase())
}

/// Whether `name` is `container`, or one of its subcommands.
fn is_within(name: &str, container: &str) -> bool {
    name.strip_prefix(container).is_some_and(|rest| rest.is_empty() || rest.starts_with('|'))
}

impl Pattern {
    #[inline]
    fn matches(&self, text: &[u8]) -> bool {
        if self.is_prefix {
            // Most differ at once, which a call of memcmp would take longer to find.
            (self.glob.len() == 1 || text.first() == self.glob.first())
                && text.starts_with(&self.glob[..self.glob.len() - 1])
        } else {
            glob::matches(&self.glob, text)
        }
    }

    fn add(list: &mut Vec<Self>, glob: &[u8], rights: u8) -> Result<(), &'static str> {
        let is_prefix = glob.strip_suffix(b"*").is_some_and(|text| !text.iter().any(|byte| b"*?[\\".contains(byte)));
        match list.iter_mut().find(|pattern| *pattern.glob == *glob) {
            Some(pattern) => pattern.rights |= rights,
            None if is_one_word(glob) => list.push(Self { glob: glob.into(), is_prefix, rights }),
            None => return Err(SYNTAX),
        }
        Ok(())
    }
}

/// An extension need not say more of a key than how it is locked, so that counts too.
#[inline]
fn rights_for(command: &Command, flags: KeyFlags) -> u8 {
    let (reading, writing) = (KeyFlags::ACCESS, KeyFlags::INSERT | KeyFlags::DELETE | KeyFlags::UPDATE);
    let (mut reads, mut writes) = (flags.intersects(reading), flags.intersects(writing));
    if command.module.is_some() {
        reads |= !writes && !flags.intersects(KeyFlags::OW | KeyFlags::RM);
        writes |= !flags.contains(KeyFlags::RO);
    }
    (u8::from(reads) * READ) | (u8::from(writes) * WRITE)
}

impl Selector {
    pub fn new(all_channels: bool) -> Self {
        let (keys, channels) = (Some(Vec::new()), (!all_channels).then(Vec::new));
        Self { starts_with_all: false, commands: Vec::new(), allowed: [0; _], keys, channels }
    }

    /// [`compile`](Self::compile) must follow.
    pub fn apply(&mut self, rule: &[u8], table: &Table) -> Result<(), &'static str> {
        let is = |word: &str| rule.eq_ignore_ascii_case(word.as_bytes());
        match rule {
            _ if is("allkeys") || is("~*") => self.keys = None,
            _ if is("resetkeys") => self.keys = Some(Vec::new()),
            _ if is("allchannels") || is("&*") => self.channels = None,
            _ if is("resetchannels") => self.channels = Some(Vec::new()),
            _ if is("allcommands") || is("+@all") => (self.starts_with_all, self.commands) = (true, Vec::new()),
            _ if is("nocommands") || is("-@all") => (self.starts_with_all, self.commands) = (false, Vec::new()),
            _ if is("alldbs") => {}
            _ if is("resetdbs") || rule.starts_with(b"db=") => {
                return Err("A user cannot be limited to some databases");
            }
            [b'~', glob @ ..] => self.add_keys(glob, READ | WRITE)?,
            [b'%', rest @ ..] => {
                let (letters, glob) = rest.split_at(memchr::memchr(b'~', rest).ok_or(SYNTAX)?);
                let rights = match &letters.to_ascii_uppercase()[..] {
                    b"R" => READ,
                    b"W" => WRITE,
                    b"RW" | b"WR" => READ | WRITE,
                    _ => return Err(SYNTAX),
                };
                self.add_keys(&glob[1..], rights)?;
            }
            [b'&', glob @ ..] => {
                const NEEDLESS: &str = "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and \
                    does not have any effect. Try 'resetchannels' to start with an empty list of channels";
                Pattern::add(self.channels.as_mut().ok_or(NEEDLESS)?, glob, READ | WRITE)?;
            }
            [sign @ (b'+' | b'-'), name @ ..] => self.add_command(*sign == b'+', name, table)?,
            _ => return Err(SYNTAX),
        }
        Ok(())
    }

    fn add_keys(&mut self, glob: &[u8], rights: u8) -> Result<(), &'static str> {
        const NEEDLESS: &str = "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not have \
            any effect. Try 'resetkeys' to start with an empty list of patterns";
        let patterns = self.keys.as_mut().ok_or(NEEDLESS)?;
        Pattern::add(patterns, glob, rights)?;
        // It is written as `~*`, after which no other may follow.
        self.keys.take_if(|patterns| patterns.iter().any(|own| *own.glob == *b"*" && own.rights == READ | WRITE));
        Ok(())
    }

    fn add_command(&mut self, allows: bool, name: &[u8], table: &Table) -> Result<(), &'static str> {
        // Users that come from Redis may name commands that only give an error here.
        let find = |name: &[u8]| {
            table.find_listed(name).map(|listed| listed.command).or_else(|| table.find(name)).ok_or(UNKNOWN)
        };
        let subject = match (name, memchr::memrchr(b'|', name)) {
            ([b'@', category @ ..], _) => Subject::Category(category_named(category).ok_or(UNKNOWN)?),
            (_, Some(bar)) if allows => match (find(&name[..bar])?, &name[bar + 1..]) {
                (command, _) if command.name.contains('|') => {
                    return Err("Allowing first-arg of a subcommand is not supported");
                }
                (_, first) if first.is_empty() || !is_one_word(first) => return Err(SYNTAX),
                (command, first) if command.subcommands.is_empty() => {
                    Subject::FirstArgument(command.name, first.to_ascii_lowercase().into())
                }
                _ => Subject::Command(find(name)?.name),
            },
            _ => Subject::Command(find(name)?.name),
        };
        self.commands.retain(|(_, earlier)| match (earlier, &subject) {
            (Subject::Command(name) | Subject::FirstArgument(name, _), Subject::Command(new)) => !is_within(name, new),
            _ => *earlier != subject,
        });
        self.commands.push((allows, subject));
        Ok(())
    }

    pub fn compile(&mut self, table: &Table) {
        let mut allowed = [0; _];
        for command in table.all().filter(|command| command.module.is_none() && self.allows(command, None)) {
            allowed[command.number() / 64] |= 1 << (command.number() % 64);
        }
        self.allowed = allowed;
    }

    #[cold]
    fn allows(&self, command: &Command, first_argument: Option<&[u8]>) -> bool {
        let categories = command.all_categories();
        let last = self.commands.iter().rfind(|(_, subject)| match subject {
            Subject::Category(category) => categories.contains(*category),
            Subject::Command(name) => is_within(command.name, name),
            Subject::FirstArgument(name, own) => {
                command.name == *name && first_argument.is_some_and(|first| first.eq_ignore_ascii_case(own))
            }
        });
        command.flags.contains(Flags::NO_AUTH) || last.map_or(self.starts_with_all, |&(allows, _)| allows)
    }

    pub fn allows_anything(&self) -> bool {
        self.starts_with_all && self.commands.is_empty() && self.keys.is_none() && self.channels.is_none()
    }

    #[inline]
    pub fn check(&self, command: &Command, args: &[&[u8]]) -> Result<(), Denial> {
        let is_known = self.allowed[command.number() / 64] >> (command.number() % 64) & 1 != 0;
        if !is_known && !self.allows(command, args.get(1).copied()) {
            return Err(Denial::Command);
        }
        let mut denied = None;
        if let (Locking::FirstKey(_), [spec], [_, key, ..], None) =
            (command.locking, command.keys, args, command.finder)
        {
            denied = (!self.has_rights(key, rights_for(command, spec.flags))).then_some(Denial::Key(1));
        } else if self.keys.is_some() {
            command.find_keys(args, |at, flags| {
                if denied.is_none() && !self.has_rights(args[at], rights_for(command, flags)) {
                    denied = Some(Denial::Key(at));
                }
            });
        }
        if command.flags.contains(Flags::PUBSUB) {
            let end = match command.name {
                "publish" | "spublish" => 2,
                "subscribe" | "ssubscribe" | "psubscribe" => args.len(),
                _ => 0,
            };
            let is_denied = |&at: &usize| !self.allows_channel(args[at], command.name == "psubscribe");
            denied = denied.or_else(|| (1..end).find(is_denied).map(Denial::Channel));
        }
        denied.map_or(Ok(()), Err)
    }

    #[inline]
    fn has_rights(&self, key: &[u8], rights: u8) -> bool {
        let grants = |pattern: &Pattern| pattern.rights & rights == rights && pattern.matches(key);
        self.keys.as_ref().is_none_or(|patterns| patterns.iter().any(grants))
    }

    /// For a key that no argument names.
    pub fn allows_key(&self, key: &[u8], may_write: bool) -> bool {
        self.has_rights(key, if may_write { READ | WRITE } else { READ })
    }

    pub fn reads_any_key(&self) -> bool {
        let grants = |pattern: &Pattern| *pattern.glob == *b"*" && pattern.rights & READ != 0;
        self.keys.as_ref().is_none_or(|patterns| patterns.iter().any(grants))
    }

    /// A client's own glob must be one of the selector's, letter for letter.
    pub fn allows_channel(&self, name: &[u8], is_glob: bool) -> bool {
        let grants = |pattern: &Pattern| if is_glob { *pattern.glob == *name } else { pattern.matches(name) };
        self.channels.as_ref().is_none_or(|patterns| patterns.iter().any(grants))
    }

    pub fn command_rules(&self) -> Vec<u8> {
        let mut text = Vec::from(if self.starts_with_all { "+@all" } else { "-@all" });
        for (allows, subject) in &self.commands {
            text.extend(if *allows { b" +" } else { b" -" });
            text.extend(match subject {
                Subject::Category(category) => format!("@{}", String::from_iter(category_names(*category))).into(),
                Subject::Command(name) => name.as_bytes().into(),
                Subject::FirstArgument(name, first) => [name.as_bytes(), b"|", first].concat(),
            });
        }
        text
    }

    pub fn key_rules(&self) -> Vec<u8> {
        let sign = |rights: u8| ["", "%R~", "%W~", "~"][usize::from(rights)];
        self.keys.as_ref().map_or_else(|| "~*".into(), |patterns| spell(patterns, sign))
    }

    pub fn channel_rules(&self) -> Vec<u8> {
        self.channels.as_ref().map_or_else(|| "&*".into(), |patterns| spell(patterns, |_| "&"))
    }

    /// Those that make a new selector this one.
    pub fn rules(&self) -> Vec<u8> {
        let reset = Vec::from(if self.channels.is_some() { "resetchannels" } else { "" });
        let mut parts = vec![self.key_rules(), reset, self.channel_rules(), self.command_rules()];
        parts.retain(|part| !part.is_empty());
        parts.join(&b' ')
    }
}

fn spell(patterns: &[Pattern], sign: impl Fn(u8) -> &'static str) -> Vec<u8> {
    Vec::from_iter(patterns.iter().map(|pattern| [sign(pattern.rights).as_bytes(), &pattern.glob].concat())).join(&b' ')
}
