//! The readers of files, for a fuzz target. Neither reads another file.

use std::path::Path;

use super::file::Entries;
use super::table::{Definition, Settings};
use super::{redis_conf, toml};

/// Reads a redis.conf, and checks that what CONFIG REWRITE makes of it can be read.
pub fn parse_redis_conf(bytes: &[u8]) {
    let parse = |bytes: &[u8]| redis_conf::parse(Path::new("fuzz.conf"), bytes, None);
    if let Some((settings, given)) = parse(bytes).ok().map(values) {
        parse(&redis_conf::edit(bytes, &given, &settings)).expect("a rewritten file can be read");
    }
}

/// The same for TOML.
pub fn parse_toml(bytes: &[u8]) {
    let parse = |bytes: &[u8]| toml::parse(Path::new("fuzz.toml"), bytes);
    if let Some((settings, given)) = parse(bytes).ok().map(values)
        && let Ok(edited) = toml::edit(bytes, &given, &settings)
    {
        parse(&edited).expect("a rewritten file can be read");
    }
}

/// With the settings whose values are good.
fn values(entries: Entries) -> (Settings, Vec<&'static Definition>) {
    let mut settings = Settings::blank();
    let is_good = |definition: &&Definition| {
        entries
            .get(definition.name)
            .is_some_and(|entry| entry.given.read_into(&mut settings, definition, String::new).is_ok())
    };
    let given = Definition::all().filter(is_good).collect();
    (settings, given)
}

#[test]
fn damaged_files_are_read_without_a_panic() {
    let conf = b"\xef\xbb\xbfport 7\r\nsave 1 2\nsave \"\"\nuser a on \">b c\"\n# \xe9\nloadmodule 'a b' c\nhz 1k\ninclude x\n";
    let toml =
        b"\xef\xbb\xbfport = 7 # a\r\nsave = ['1 2']\nuser = [\"a on '>b c'\"]\nrequirepass = '''a\nb'''\nhz = 3\n";
    let mut random = fastrand::Rng::with_seed(1);
    for (sample, parse) in [(&conf[..], parse_redis_conf as fn(&[u8])), (&toml[..], parse_toml)] {
        for _ in 0..1000 {
            let mut bytes = sample.to_vec();
            for _ in 0..random.usize(..3) {
                bytes[random.usize(..sample.len())] = sample[random.usize(..sample.len())];
            }
            parse(&bytes);
        }
    }
}
