//! The TOML file.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use figment::providers::{Format, Toml};
use figment::value::{Dict, Value};

use super::error::{nearest, replaced, unknown};
use super::layers::Texts;
use super::syntax::Shape;
use super::table::Definition;
use crate::failure::Failure;

/// Stops a wrong path, to a data file or a device, from filling the memory.
const MAX_FILE_BYTES: usize = 1 << 20;

pub(super) fn read(path: &Path) -> Result<Texts, Failure> {
    let file = path.display();
    let unreadable = |cause: String, help: &str| Failure::new(format!("cannot read {file}: {cause}"), help);

    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|opened| opened.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| unreadable(error.to_string(), "check the path in --config or ALMANDINE_CONFIG"))?;
    if bytes.len() > MAX_FILE_BYTES {
        return Err(unreadable("it is larger than 1 MB".to_owned(), "check that this is the file of settings"));
    }
    let text = decode(&bytes).map_err(|cause| unreadable(cause, "save the file as UTF-8, which TOML requires"))?;
    let entries: Dict = Toml::from_str(text).map_err(|error| {
        let help = "write TOML, one setting a line, with text in quotes: port = 6379, index = \"64mb\"";
        unreadable(error.to_string().trim_end().to_owned(), help)
    })?;

    let mut texts = Texts::new();
    for (key, value) in &entries {
        if value.as_dict().is_some() {
            let message = format!("unexpected table [{}] in {file}", key.escape_debug());
            return Err(Failure::new(message, "write every setting at the top level, under no heading"));
        }
        let definition = Definition::named(key).ok_or_else(|| {
            let suggestion = nearest(key, &[]).map(|name| format!("{name:?}"));
            let message = format!("unknown key {key:?} in {file}");
            replaced(&message, key, "").unwrap_or_else(|| unknown(message, suggestion))
        })?;
        let text = spell(value, definition.shape).ok_or_else(|| {
            let example = if definition.shape == Shape::Octal { "770" } else { definition.default };
            let help = format!("write one value in quotes, as in {key} = {example:?}");
            Failure::new(format!("the value of {key} in {file} has the wrong type"), help)
        })?;
        texts.insert(definition.name, text);
    }
    Ok(texts)
}

fn decode(bytes: &[u8]) -> Result<&str, String> {
    // Either encoding gives every ASCII character a zero byte, with or without a byte-order mark.
    if bytes.contains(&0) {
        return Err("it holds zero bytes, as UTF-16 and UTF-32 do".to_owned());
    }
    let text = str::from_utf8(bytes).map_err(|error| {
        let line = bytes[..error.valid_up_to()].split(|&byte| byte == b'\n').count();
        format!("line {line} is not valid UTF-8")
    })?;
    Ok(text.trim_start_matches('\u{feff}'))
}

/// The text that a flag would carry for this value.
fn spell(value: &Value, shape: Shape) -> Option<String> {
    match (value, shape) {
        (Value::String(_, text), _) => Some(text.clone()),
        // Never for a mode: once parsed, 0o770 cannot be told from 504.
        (Value::Num(..), Shape::Number | Shape::Size) => value.to_i128().map(|number| number.to_string()),
        (Value::Bool(_, on), Shape::Word) => Some(if *on { "yes" } else { "no" }.to_owned()),
        (Value::Array(_, items), Shape::List) => {
            items.iter().map(Value::as_str).collect::<Option<Vec<_>>>().map(|words| words.join(" "))
        }
        _ => None,
    }
}
