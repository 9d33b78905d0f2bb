//! Redis's own format: a name and its words on each line, and `include`.
//!
//! A later line replaces an earlier one, but for the few settings whose lines add up.

use std::path::{Path, PathBuf};

use super::error::{nearest, unknown};
use super::file::{self, Entries, Entry};
use super::layers::Given;
use super::line;
use super::syntax::Shape;
use super::table::{Definition, Settings};
use crate::failure::Failure;

/// The most files that are read, since one that is included twice at each level would double the work with each.
const MAX_FILES: usize = 1000;
const MAX_DEPTH: usize = 32;

const ADDING_UP: [&str; 5] = ["save", "client-output-buffer-limit", "loadmodule", "user", "rename-command"];

/// `base` is where a relative path starts. With none, no other file is read.
pub(super) fn parse(path: &Path, bytes: &[u8], base: Option<&Path>) -> Result<Entries, Failure> {
    let mut reader =
        Reader { entries: Entries::new(), users: Vec::new(), base: base.map(Into::into), open: Vec::new(), files: 0 };
    reader.read(path, bytes)?;
    Ok(reader.entries)
}

struct Reader {
    entries: Entries,
    /// The file that each `user` line is from.
    users: Vec<PathBuf>,
    /// Redis changes its directory as it reads `dir`, so that moves this.
    base: Option<PathBuf>,
    /// The file that is being read, after those that have included it.
    open: Vec<PathBuf>,
    files: usize,
}

impl Reader {
    fn read(&mut self, path: &Path, bytes: &[u8]) -> Result<(), Failure> {
        self.open.push(path.canonicalize().unwrap_or_else(|_| path.into()));
        for (number, text) in (1..).zip(line::lines(bytes)) {
            let Some(text) = line::content(text) else { continue };
            let place = file::place(path, number);
            let words = line::split(text).map_err(|cause| {
                Failure::new(
                    format!("cannot read {place}: {cause}"),
                    "write UTF-8, and put a value that has a quote or a space in \"...\"",
                )
            })?;
            match words.split_first() {
                Some((name, [pattern])) if name.eq_ignore_ascii_case("include") => {
                    self.include(pattern, path, &place)?
                }
                Some((name, words)) => self.set(name, words, path, place)?,
                None => {}
            }
        }
        self.open.pop();
        Ok(())
    }

    fn set(&mut self, name: &str, words: &[String], path: &Path, place: String) -> Result<(), Failure> {
        let definition = Definition::named(&name.to_ascii_lowercase());
        let takes_several = definition.is_some_and(|definition| matches!(definition.shape, Shape::List | Shape::Lines));
        let is_known = definition.is_some() || name.eq_ignore_ascii_case("include");
        if is_known && (words.is_empty() || words.len() > 1 && !takes_several) {
            let help = match words {
                [] => "write the value after it, or \"\" for none",
                [first, ..] if first == "=" => "leave out the =",
                _ => "put a value that has spaces in quotes, and a comment on a line of its own",
            };
            return Err(Failure::new(format!("{name} in {place} has {} values", words.len()), help));
        }
        let definition = definition.ok_or_else(|| unknown_name(name, !words.is_empty(), &place))?;
        let name = definition.name;
        if name == "dir" {
            self.base = self.base.take().map(|base| base.join(&words[0]));
        }
        let mut lines = match self.entries.remove(name) {
            Some(Entry { given: Given::Lines(lines), .. }) if ADDING_UP.contains(&name) => lines,
            _ => Vec::new(),
        };
        if ADDING_UP.contains(&name) {
            // Now, while the line is known. Otherwise only the value that wins is judged, so a flag can replace a bad one.
            let given = Given::Lines(vec![words.to_vec()]);
            given.read_into(&mut Settings::blank(), definition, || format!("{name} in {place}"))?;
        }
        if name == "save" && words.concat().trim().is_empty() {
            lines.clear();
        } else if name == "user" {
            // One from another file is replaced, so that CONFIG REWRITE can change a user that an included file has.
            if let Some(at) = lines.iter().position(|user| user[0] == words[0]).filter(|&at| self.users[at] != path) {
                lines.remove(at);
                self.users.remove(at);
            }
            self.users.push(path.into());
        }
        lines.push(words.to_vec());
        self.entries.insert(name, Entry { given: Given::Lines(lines), place });
        Ok(())
    }

    fn include(&mut self, pattern: &str, from: &Path, place: &str) -> Result<(), Failure> {
        let Some(base) = &self.base else { return Ok(()) };
        let failure = |what: &Path, cause: &str, help: &str| {
            Failure::new(format!("cannot include {} in {place}: {cause}", what.display()), help)
        };
        let search = |folder: &Path| {
            matches(folder, pattern)
                .map_err(|cause| failure(pattern.as_ref(), &cause, "check the pattern and its folders"))
        };
        let mut paths = search(base)?;
        if !paths.iter().any(|path| path.exists()) {
            paths = search(from.parent().unwrap_or(base))?;
        }
        for path in paths {
            if path.canonicalize().is_ok_and(|path| self.open.contains(&path)) {
                return Err(failure(&path, "that file is being read already", "remove the cycle of includes"));
            }
            self.files += 1;
            if self.files > MAX_FILES || self.open.len() > MAX_DEPTH {
                let help = format!("include at most {MAX_FILES} files, at most {MAX_DEPTH} deep");
                return Err(failure(&path, "there are too many includes", &help));
            }
            let bytes = file::bytes_of(&path).map_err(|error| failure(&path, &error.to_string(), "check the path"))?;
            file::check_encoding(&path, &bytes)?;
            self.read(&path, &bytes)?;
        }
        Ok(())
    }
}

/// In order of name. A pattern may match nothing; a plain path is returned whether it exists or not.
fn matches(folder: &Path, pattern: &str) -> Result<Vec<PathBuf>, String> {
    if !pattern.contains(['*', '?', '[']) {
        return Ok(vec![folder.join(pattern)]);
    }
    let pattern = Path::new(&glob::Pattern::escape(&folder.to_string_lossy())).join(pattern);
    let options = glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
    let paths = glob::glob_with(&pattern.to_string_lossy(), options).map_err(|error| error.msg)?;
    paths.take(MAX_FILES + 1).map(|path| path.map_err(|error| error.to_string())).collect()
}

/// The word is quoted only as far as it looks like a name: it may be `requirepass=secret`, or a password on a line of its own.
fn unknown_name(word: &str, has_value: bool, place: &str) -> Failure {
    let name =
        word.split(|each: char| !each.is_ascii_alphanumeric() && !"-_.".contains(each)).next().unwrap_or_default();
    let suggestion = nearest(name, &["include"]).filter(|_| !name.is_empty());
    if name.len() < word.len() && suggestion.is_some_and(|known| known.eq_ignore_ascii_case(name)) {
        return Failure::new(format!("no space follows {name} in {place}"), format!("write it as: {name} VALUE"));
    }
    if suggestion.is_none() && (!has_value || name.len() < word.len()) {
        let help = "begin each line with a setting's name, or with # for a comment";
        return Failure::new(format!("there is no setting at the start of {place}"), help);
    }
    unknown(format!("unknown setting {name:?} in {place}"), suggestion.map(|name| format!("{name:?}")))
}

/// The lines that give a setting its value in `settings`.
pub(super) fn spell(definition: &Definition, name: &str, settings: &Settings) -> Vec<String> {
    definition.lines(settings).iter().map(|words| format!("{name} {}", line::join(words))).collect()
}

/// The same file, in which the `changed` settings have their values in `settings`. Each takes the place of its last line, unless
/// an `include` after that could override it.
pub(super) fn edit(bytes: &[u8], changed: &[&Definition], settings: &Settings) -> Vec<u8> {
    let body = bytes.strip_prefix(line::BYTE_ORDER_MARK).unwrap_or(bytes);
    let ending: &[u8] = if body.windows(2).any(|pair| pair == b"\r\n") { b"\r\n" } else { b"\n" };
    let name_of = |text: &[u8]| Some(line::split(line::content(text)?).ok()?.first()?.to_ascii_lowercase());
    let mut lines: Vec<(Option<String>, Vec<u8>)> =
        line::lines(body).map(|text| (name_of(text), text.to_vec())).collect();
    let last_include = lines.iter().rposition(|(name, _)| name.as_deref() == Some("include"));
    let mut added = Vec::new();
    for definition in changed {
        let is_own = |name: &Option<String>| definition.names().any(|own| Some(own) == name.as_deref());
        let last = lines.iter().rposition(|(name, _)| is_own(name)).filter(|&last| Some(last) > last_include);
        let name = last.and_then(|last| lines[last].0.clone()).unwrap_or_else(|| definition.name.into());
        let mut new = spell(definition, &name, settings);
        if definition.name == "save" && last_include.is_some() && !settings.save.is_empty() {
            new.insert(0, "save \"\"".into());
        }
        let new: Vec<u8> = new.iter().flat_map(|text| [text.as_bytes(), ending].concat()).collect();
        // An `include` after a `dir` goes by it.
        let stays = |at: usize| definition.name == "dir" && Some(at) < last_include;
        lines
            .iter_mut()
            .enumerate()
            .filter(|(at, (name, _))| is_own(name) && !stays(*at))
            .for_each(|(_, (_, text))| text.clear());
        match last {
            Some(last) => lines[last].1 = new,
            None => added.extend(new),
        }
    }
    let mut edited = bytes[..bytes.len() - body.len()].to_vec();
    edited.extend(lines.into_iter().flat_map(|(_, text)| text));
    if !added.is_empty() && edited.last().is_some_and(|last| !b"\r\n".contains(last)) {
        edited.extend(ending);
    }
    [edited, added].concat()
}
