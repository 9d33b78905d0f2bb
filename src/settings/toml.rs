//! The TOML file.

use std::path::Path;

use toml_edit::{Array, DocumentMut, ImDocument, Item, Value};

use super::error::{nearest, replaced, unknown};
use super::file::{Entries, Entry, place};
use super::layers::Given;
use super::line;
use super::syntax::Shape;
use super::table::{Definition, Settings};
use crate::failure::Failure;

pub(super) fn parse(path: &Path, bytes: &[u8]) -> Result<Entries, Failure> {
    let line_at = |offset: usize| bytes[..offset.min(bytes.len())].split(|&byte| byte == b'\n').count();
    let unreadable = |cause: String, help: &str| Failure::new(format!("cannot read {}: {cause}", path.display()), help);
    let text = str::from_utf8(bytes).map_err(|error| {
        let cause = format!("line {} is not valid UTF-8", line_at(error.valid_up_to()));
        unreadable(cause, "save the file as UTF-8, which TOML requires")
    })?;
    // The error's own text would quote the line, which may hold a password.
    let document = ImDocument::parse(text).map_err(|error| {
        let line = line_at(error.span().map_or(0, |span| span.start));
        let cause = Some(error.message().trim().replace('\n', "; ")).filter(|cause| !cause.is_empty());
        let help = "write TOML, one setting a line, with text in quotes: port = 6379, index = \"64mb\"";
        unreadable(format!("line {line}: {}", cause.as_deref().unwrap_or("it has a character that TOML forbids")), help)
    })?;

    let mut entries = Entries::new();
    for (key, item) in document.iter() {
        let start = document.key(key).and_then(|key| key.span()).map_or(0, |span| span.start);
        let place = place(path, line_at(start));
        let Some(value) = item.as_value().filter(|value| !value.is_inline_table()) else {
            let message = format!("unexpected table [{}] in {place}", key.escape_debug());
            return Err(Failure::new(message, "write every setting at the top level, under no heading"));
        };
        let definition = Definition::named(key).ok_or_else(|| {
            let suggestion = nearest(key, &[]).map(|name| format!("{name:?}"));
            let message = format!("unknown key {key:?} in {place}");
            replaced(&message, key, "").unwrap_or_else(|| unknown(message, suggestion))
        })?;
        let text = spell(value, definition.shape).ok_or_else(|| {
            let example = if definition.shape == Shape::Octal { "770" } else { definition.default };
            let help = format!("write one value in quotes, as in {key} = {example:?}");
            Failure::new(format!("the value of {key} in {place} has the wrong type"), help)
        })?;
        if let Some(earlier) = entries.insert(definition.name, Entry { given: Given::Text(text), place: place.clone() })
        {
            let message = format!("{key} in {place} is another name for the key in {}", earlier.place);
            return Err(Failure::new(message, "keep one of them"));
        }
    }
    Ok(entries)
}

/// The text that a flag would carry for this value.
fn spell(value: &Value, shape: Shape) -> Option<String> {
    let joined = |items: &Array, gap| Some(items.iter().map(Value::as_str).collect::<Option<Vec<_>>>()?.join(gap));
    match (value, shape) {
        (Value::String(text), _) => Some(text.value().clone()),
        // Never for a mode: once parsed, 0o770 cannot be told from 504.
        (Value::Integer(number), Shape::Number | Shape::Size) => Some(number.value().to_string()),
        (Value::Boolean(on), Shape::Word) => Some(if *on.value() { "yes" } else { "no" }.to_owned()),
        (Value::Array(items), Shape::List) => joined(items, " "),
        (Value::Array(items), Shape::Lines) => joined(items, "\n"),
        _ => None,
    }
}

/// The same file, in which the `changed` settings have their values in `settings`.
pub(super) fn edit(bytes: &[u8], changed: &[&Definition], settings: &Settings) -> Result<Vec<u8>, String> {
    let body = bytes.strip_prefix(line::BYTE_ORDER_MARK).unwrap_or(bytes);
    let text = String::from_utf8_lossy(body);
    let mut document: DocumentMut = text.parse().map_err(|_| "it is not TOML")?;
    for definition in changed {
        let lines = definition.lines(settings);
        let words = || lines.concat().join(" ");
        let mut value: Value = match (definition.shape, words().parse::<i64>()) {
            (Shape::Lines, _) => lines.iter().map(|words| line::join(words)).collect::<Array>().into(),
            (Shape::Number | Shape::Size, Ok(number)) => number.into(),
            _ => words().into(),
        };
        let key = definition.names().find(|name| document.contains_key(name)).unwrap_or(definition.name);
        match document.get_mut(key).and_then(Item::as_value_mut) {
            Some(old) => {
                *value.decor_mut() = old.decor().clone();
                *old = value;
            }
            None => _ = document.insert(key, value.into()),
        }
    }
    let mut edited = document.to_string();
    if text.contains("\r\n") {
        edited = edited.replace("\r\n", "\n").replace('\n', "\r\n");
    }
    Ok([&bytes[..bytes.len() - body.len()], edited.as_bytes()].concat())
}
