//! The manifest of an append-only folder. Each line has pairs of words, such as `file NAME seq 2 type i`.

use crate::rdb::{Flaw, quoted};
use crate::resp::{parse_integer, unquote};

/// The names of the files to replay, in order: the base, if there is one, and the incremental files.
pub fn read_manifest(text: &[u8]) -> Result<Vec<Vec<u8>>, Flaw> {
    const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";
    let (mut base, mut increments, mut last_number, mut end) = (None, Vec::new(), 0, 0);
    for line in text.split_inclusive(|&byte| byte == b'\n') {
        let start = end;
        end += line.len() as u64;
        let line = line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line).trim_ascii();
        if line.is_empty() || line.starts_with(b"#") {
            continue;
        }
        let senseless =
            || Flaw::at(start, format!("the line {} is not `file NAME seq NUMBER type b|h|i`", quoted(line)));
        let words = unquote(line).map_err(|_| senseless())?;
        let (pairs, []) = words.as_chunks() else { return Err(senseless()) };
        let field = |wanted: &str| {
            let pair = pairs.iter().find(|[name, _]| name.eq_ignore_ascii_case(wanted.as_bytes()));
            pair.map(|[_, value]| value).ok_or_else(senseless)
        };
        let (name, number) = (field("file")?.clone(), parse_integer(field("seq")?).ok_or_else(senseless)?);
        if name.contains(&b'/') {
            return Err(Flaw::at(start, format!("{} is a path, and not a name in the folder", quoted(&name))));
        }
        match &field("type")?[..] {
            b"b" if base.is_some() => return Err(Flaw::at(start, "it names a second base file")),
            b"b" => base = Some(name),
            b"i" if number <= last_number => return Err(Flaw::at(start, "its incremental files are out of order")),
            b"i" => {
                last_number = number;
                increments.push(name);
            }
            // One that a rewrite has replaced.
            b"h" => {}
            _ => return Err(senseless()),
        }
    }
    let names: Vec<_> = base.into_iter().chain(increments).collect();
    if names.is_empty() { Err(Flaw::at(end, "it ends, and has named no file")) } else { Ok(names) }
}
