//! The users as text: the ACL file, and the `user` lines of the settings.

use std::collections::BTreeMap;
use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;

use super::{User, is_fit_name};
use crate::AccessSettings;
use crate::dispatch::Table;

type Parsed = BTreeMap<Box<[u8]>, User>;

/// No error shows a password.
pub fn users_of(settings: &AccessSettings, table: &Table) -> Result<Parsed, String> {
    let (mut users, all_channels) = (Parsed::new(), settings.grants_all_channels);
    let Some(path) = &settings.file else {
        for (line, number) in settings.users.iter().zip(1..) {
            let words: Vec<&[u8]> = line.iter().map(String::as_bytes).collect();
            // A line that lacks its name may begin with a password.
            let name = line.first().filter(|name| name.starts_with(char::is_alphanumeric));
            let named = name.map(|name| format!(" ({})", name.escape_debug())).unwrap_or_default();
            add(&mut users, &words, all_channels, table)
                .map_err(|why| format!("`user` number {number}{named}: {why}"))?;
        }
        return Ok(users);
    };
    if !settings.users.is_empty() {
        return Err("the settings have both an aclfile and `user` lines".into());
    }
    let text = fs::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    parse(&text, all_channels, table).map_err(|why| format!("{}:{why}", path.display()))
}

fn parse(text: &[u8], all_channels: bool, table: &Table) -> Result<Parsed, String> {
    if text.starts_with(b"\xff\xfe") || text.starts_with(b"\xfe\xff") || text.contains(&0) {
        return Err("1: the file is UTF-16 or binary. Save it as UTF-8".into());
    }
    let text = text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(text);
    let line_end = if text.contains(&b'\n') { b'\n' } else { b'\r' };
    let mut users = Parsed::new();
    for (line, number) in text.split(|&byte| byte == line_end).zip(1..) {
        let words: Vec<&[u8]> = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect();
        let added = match &words[..] {
            [] | [[b'#', ..], ..] => Ok(()),
            [keyword, rest @ ..] if keyword.eq_ignore_ascii_case(b"user") => add(&mut users, rest, all_channels, table),
            _ => Err("a line must start with `user` and a name".into()),
        };
        added.map_err(|why| format!("{number}: {why}"))?;
    }
    Ok(users)
}

fn add(users: &mut Parsed, words: &[&[u8]], all_channels: bool, table: &Table) -> Result<(), String> {
    let (&name, rules) = words.split_first().filter(|(name, _)| is_fit_name(name)).ok_or("the user has no fit name")?;
    let user = User::new(name, all_channels).with_rules(rules, all_channels, table).map_err(|bad| bad.discreetly())?;
    match users.insert(name.into(), user) {
        Some(_) => Err(format!("the user '{}' is there twice", name.escape_ascii())),
        None => Ok(()),
    }
}

/// Replaces the file, or what it is a link to, in one step. A new one is its owner's alone.
pub fn write(path: &Path, users: &[Arc<User>]) -> io::Result<()> {
    let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let draft = path.with_added_extension("new");
    let _ = fs::remove_file(&draft);
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?;
    let mut replace = || {
        fs::metadata(&path).map_or(Ok(()), |old| file.set_permissions(old.permissions()))?;
        users.iter().try_for_each(|user| file.write_all(&[user.line(), b"\n".into()].concat()))?;
        file.sync_all()?;
        fs::rename(&draft, &path)
    };
    replace().inspect_err(|_| _ = fs::remove_file(&draft))?;
    path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
}
