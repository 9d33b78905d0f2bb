//! What the user is told about a name that is no setting's.

use super::table::Definition;
use crate::failure::Failure;

/// For a name that does not exist. `suggestion` is the one that was probably meant.
pub(super) fn unknown(message: String, suggestion: Option<String>) -> Failure {
    match suggestion {
        Some(name) => Failure::new(message, format!("did you mean {name}?")),
        None => Failure::new(message, "`almandine --help` lists the settings"),
    }
}

/// Garnet's sizes for its second store, and what takes the place of each.
const OBJECT_STORE: &[(&str, &str)] =
    &[("obj-index-max-size", "index-max-size"), ("obj-index", "index"), ("obj-", "maxmemory")];

/// For a flag or a key that sizes Garnet's object store. `prefix` is what a setting's name has before it there.
pub(super) fn replaced(message: &str, name: &str, prefix: &str) -> Option<Failure> {
    let (_, replacement) = OBJECT_STORE.iter().find(|(start, _)| name.starts_with(start))?;
    Some(Failure::new(message, format!("strings and collections share one store here: use {prefix}{replacement}")))
}

/// The setting, or the one of `others`, that `typo` is a slip for: at most one edit in four letters away, where case
/// and punctuation do not count.
pub(super) fn nearest(typo: &str, others: &[&'static str]) -> Option<&'static str> {
    let letters = |name: &str| name.replace(['-', '_', ' '], "").to_lowercase();
    let typo = letters(typo);
    let names = Definition::all().flat_map(Definition::names).chain(others.iter().copied());
    names
        .map(|name| (strsim::osa_distance(&typo, &letters(name)), name))
        .filter(|&(edits, name)| edits <= (name.len() / 4).max(1))
        .min()
        .map(|(_, name)| name)
}
