//! How values are spelled. Where Valkey refuses the same text, the reason is Valkey's, since CONFIG SET sends it.

use std::fmt::Display;
use std::path::PathBuf;
use std::time::Duration;

use almandine_object_store::Address;
use almandine_protocol::EventClasses;

use super::line;

/// One way to write a value.
pub(super) trait Syntax {
    type Value;
    const SHAPE: Shape;

    /// Reads `text`. `current` fills in whatever the text may leave out.
    fn read(&self, text: &str, current: &Self::Value) -> Result<Self::Value, String>;

    fn show(&self, value: &Self::Value) -> String;

    /// Reads the words of a setting's lines in a redis.conf.
    fn read_lines(&self, lines: &[Vec<String>], current: &Self::Value) -> Result<Self::Value, String> {
        self.read(&lines.concat().join(" "), current)
    }

    /// The words of the lines that a redis.conf would have.
    fn lines(&self, value: &Self::Value) -> Vec<Vec<String>> {
        Self::SHAPE.lines(self.show(value))
    }
}

/// What the flags and the file need to know of a syntax.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Shape {
    Number,
    Size,
    Octal,
    Path,
    Word,
    /// Words with spaces between them, which may also come as several arguments or as an array.
    List,
    /// Any text, never to be shown.
    Secret,
    /// Lines as in a redis.conf, never to be shown. Each may also come as a flag of its own or as an element of an array.
    Lines,
}

impl Shape {
    pub fn is_secret(self) -> bool {
        matches!(self, Self::Secret | Self::Lines)
    }

    /// The one line for a value that CONFIG GET prints as `text`.
    pub fn lines(self, text: String) -> Vec<Vec<String>> {
        let words = match self {
            Self::List if !text.is_empty() => text.split(' ').map(String::from).collect(),
            Self::Size => vec![text.parse().map_or(text, with_unit)],
            _ => vec![text],
        };
        vec![words]
    }
}

fn within<T: PartialOrd + Display>(value: Option<T>, least: T, most: T) -> Result<T, String> {
    value
        .filter(|value| (&least..=&most).contains(&value))
        .ok_or_else(|| format!("argument must be between {least} and {most} inclusive"))
}

/// A decimal number from the first bound to the second, with no `+` and no leading zero.
pub(super) struct Integer<T>(pub T, pub T);

impl<T: Copy + PartialOrd + Display + TryFrom<i64>> Syntax for Integer<T> {
    type Value = T;
    const SHAPE: Shape = Shape::Number;

    fn read(&self, text: &str, _: &T) -> Result<T, String> {
        let number = text.parse::<i64>().ok().filter(|number| number.to_string() == text);
        let number = number.ok_or("argument couldn't be parsed into an integer")?;
        within(T::try_from(number).ok(), self.0, self.1)
    }

    fn show(&self, value: &T) -> String {
        value.to_string()
    }
}

/// Any text, such as a password.
pub(super) struct Secret;

impl Syntax for Secret {
    type Value = String;
    const SHAPE: Shape = Shape::Secret;

    fn read(&self, text: &str, _: &String) -> Result<String, String> {
        Ok(text.into())
    }

    fn show(&self, value: &String) -> String {
        value.clone()
    }
}

/// The name of a file, with no folder.
pub(super) struct FileName;

impl Syntax for FileName {
    type Value = String;
    const SHAPE: Shape = Shape::Path;

    fn read(&self, text: &str, _: &String) -> Result<String, String> {
        match text.contains('/') || matches!(text, "" | "." | "..") {
            true => Err("argument must be a name, not a path".into()),
            false => Ok(text.into()),
        }
    }

    fn show(&self, value: &String) -> String {
        value.clone()
    }
}

/// A line for each user: its name and its rules.
pub(super) struct Users;

impl Syntax for Users {
    type Value = Vec<Vec<String>>;
    const SHAPE: Shape = Shape::Lines;

    fn read(&self, text: &str, _: &Self::Value) -> Result<Self::Value, String> {
        let lines = text.lines().map(|text| line::split(text.as_bytes()).map_err(String::from));
        lines.filter(|words| !words.as_ref().is_ok_and(Vec::is_empty)).collect()
    }

    fn show(&self, value: &Self::Value) -> String {
        value.iter().map(|words| line::join(words)).collect::<Vec<_>>().join("\n")
    }

    fn read_lines(&self, lines: &[Vec<String>], _: &Self::Value) -> Result<Self::Value, String> {
        Ok(lines.to_vec())
    }

    fn lines(&self, value: &Self::Value) -> Vec<Vec<String>> {
        value.clone()
    }
}

/// Reads digits and a unit. `kb`, `mb` and `gb` are powers of 1024; `k`, `m` and `g` are powers of `short_base`.
/// A product that overflows is `usize::MAX`.
fn bytes(text: &str, short_base: usize) -> Option<usize> {
    let (digits, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    let scale = match unit.to_ascii_lowercase().as_str() {
        "" | "b" => 1,
        "k" => short_base,
        "m" => short_base.pow(2),
        "g" => short_base.pow(3),
        "kb" => 1 << 10,
        "mb" => 1 << 20,
        "gb" => 1 << 30,
        _ => return None,
    };
    let count: usize = if digits.is_empty() { 0 } else { digits.parse().ok()? };
    Some(count.saturating_mul(scale))
}

/// A size in Redis's units, where `1k` is 1000.
pub(super) fn redis_bytes(text: &str) -> Option<usize> {
    bytes(text, 1000)
}

/// A size in Redis's units, from the first bound to the second.
pub(super) struct Memory(pub usize, pub usize);

impl Syntax for Memory {
    type Value = usize;
    const SHAPE: Shape = Shape::Size;

    fn read(&self, text: &str, _: &usize) -> Result<usize, String> {
        within(Some(redis_bytes(text).ok_or("argument must be a memory value")?), self.0, self.1)
    }

    fn show(&self, value: &usize) -> String {
        value.to_string()
    }
}

/// A size in Garnet's units, where `1k` is 1024, of at least so many bytes.
pub(super) struct Size(pub usize);

impl Syntax for Size {
    type Value = usize;
    const SHAPE: Shape = Shape::Size;

    fn read(&self, text: &str, _: &usize) -> Result<usize, String> {
        within(Some(bytes(text, 1024).ok_or("argument must be a memory value")?), self.0, isize::MAX as usize)
    }

    fn show(&self, value: &usize) -> String {
        value.to_string()
    }
}

/// A letter for each class of keyspace notifications.
pub(super) struct Letters;

impl Syntax for Letters {
    type Value = EventClasses;
    const SHAPE: Shape = Shape::Word;

    fn read(&self, text: &str, _: &EventClasses) -> Result<EventClasses, String> {
        Ok(text.parse()?)
    }

    fn show(&self, value: &EventClasses) -> String {
        value.to_string()
    }
}

/// Paths, each with the words that follow it.
pub(super) struct Libraries;

impl Syntax for Libraries {
    type Value = Vec<Vec<String>>;
    const SHAPE: Shape = Shape::List;

    fn read(&self, text: &str, _: &Self::Value) -> Result<Self::Value, String> {
        let words: Vec<String> = text.split_whitespace().map(String::from).collect();
        Ok(words.chunk_by(|_, next| !next.ends_with(".so")).map(<[String]>::to_vec).collect())
    }

    fn show(&self, value: &Self::Value) -> String {
        value.concat().join(" ")
    }

    fn read_lines(&self, lines: &[Vec<String>], _: &Self::Value) -> Result<Self::Value, String> {
        Ok(lines.to_vec())
    }

    fn lines(&self, value: &Self::Value) -> Vec<Vec<String>> {
        value.clone()
    }
}

/// A bucket's address, or nothing.
pub(super) struct OptionalBucket;

impl Syntax for OptionalBucket {
    type Value = Option<Address>;
    const SHAPE: Shape = Shape::Word;

    fn read(&self, text: &str, _: &Option<Address>) -> Result<Option<Address>, String> {
        (!text.is_empty()).then(|| text.parse()).transpose()
    }

    fn show(&self, value: &Option<Address>) -> String {
        value.as_ref().map_or_else(String::new, Address::to_string)
    }
}

/// A power of two in Garnet's units, where `1k` is 1024, from the first bound to the second.
pub(super) struct PowerOfTwo(pub usize, pub usize);

impl Syntax for PowerOfTwo {
    type Value = usize;
    const SHAPE: Shape = Shape::Size;

    fn read(&self, text: &str, _: &usize) -> Result<usize, String> {
        let size = within(Some(bytes(text, 1024).ok_or("argument must be a memory value")?), self.0, self.1)?;
        if size.is_power_of_two() {
            return Ok(size);
        }
        let above = size.next_power_of_two();
        Err(format!("argument must be a power of two, such as {} or {}", with_unit(above / 2), with_unit(above)))
    }

    fn show(&self, value: &usize) -> String {
        value.to_string()
    }
}

/// Spells a size as a user would, in the largest unit that divides it.
pub(super) fn with_unit(bytes: usize) -> String {
    match bytes.trailing_zeros() {
        _ if bytes == 0 => "0".into(),
        30.. => format!("{}gb", bytes >> 30),
        20.. => format!("{}mb", bytes >> 20),
        10.. => format!("{}kb", bytes >> 10),
        _ => bytes.to_string(),
    }
}

/// A size, or 0 for no limit.
pub(super) struct Unlimited(pub PowerOfTwo);

impl Syntax for Unlimited {
    type Value = Option<usize>;
    const SHAPE: Shape = Shape::Size;

    fn read(&self, text: &str, _: &Option<usize>) -> Result<Option<usize>, String> {
        if text.starts_with('0') && redis_bytes(text) == Some(0) { Ok(None) } else { self.0.read(text, &0).map(Some) }
    }

    fn show(&self, value: &Option<usize>) -> String {
        value.unwrap_or(0).to_string()
    }
}

/// One of a few names, in any case.
pub(super) struct Choice<T: 'static>(pub &'static [(&'static str, T)]);

impl<T: Copy + PartialEq> Syntax for Choice<T> {
    type Value = T;
    const SHAPE: Shape = Shape::Word;

    fn read(&self, text: &str, _: &T) -> Result<T, String> {
        self.0.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)).map(|&(_, value)| value).ok_or_else(|| {
            let names: Vec<&str> = self.0.iter().map(|&(name, _)| name).collect();
            format!("argument(s) must be one of the following: {}", names.join(", "))
        })
    }

    fn show(&self, value: &T) -> String {
        self.0.iter().filter(|(_, choice)| choice == value).map(|&(name, _)| name).collect()
    }
}

/// A file mode in octal.
pub(super) struct Permissions;

impl Syntax for Permissions {
    type Value = u32;
    const SHAPE: Shape = Shape::Octal;

    fn read(&self, text: &str, _: &u32) -> Result<u32, String> {
        let mode = u32::from_str_radix(text, 8).ok().filter(|&mode| mode <= 0o777);
        mode.ok_or_else(|| "argument must be an octal number between 0 and 777 inclusive".to_owned())
    }

    fn show(&self, value: &u32) -> String {
        format!("{value:o}")
    }
}

/// A path, or the empty string for none.
pub(super) struct OptionalPath;

impl Syntax for OptionalPath {
    type Value = Option<PathBuf>;
    const SHAPE: Shape = Shape::Path;

    fn read(&self, text: &str, _: &Option<PathBuf>) -> Result<Option<PathBuf>, String> {
        Ok((!text.is_empty()).then(|| text.into()))
    }

    fn show(&self, value: &Option<PathBuf>) -> String {
        value.as_ref().map(|path| path.display().to_string()).unwrap_or_default()
    }
}

/// A directory that exists. Its path is made absolute, so that it stays right once the server has changed into it.
pub(super) struct Directory;

impl Syntax for Directory {
    type Value = PathBuf;
    const SHAPE: Shape = Shape::Path;

    fn read(&self, text: &str, _: &PathBuf) -> Result<PathBuf, String> {
        let path = std::fs::canonicalize(text).map_err(|error| error.to_string())?;
        if path.is_dir() { Ok(path) } else { Err("it is not a directory".to_owned()) }
    }

    fn show(&self, value: &PathBuf) -> String {
        value.display().to_string()
    }
}

/// Pairs of seconds and changes.
pub(super) struct SavePoints;

impl Syntax for SavePoints {
    type Value = Vec<(Duration, u64)>;
    const SHAPE: Shape = Shape::List;

    fn read(&self, text: &str, _: &Self::Value) -> Result<Self::Value, String> {
        let numbers: Option<Vec<u64>> = text.split_whitespace().map(|word| word.parse().ok()).collect();
        match numbers.as_deref().map(<[u64]>::as_chunks) {
            Some((pairs, [])) if pairs.iter().all(|&[seconds, _]| seconds > 0) => {
                Ok(pairs.iter().map(|&[seconds, changes]| (Duration::from_secs(seconds), changes)).collect())
            }
            _ => Err("Invalid save parameters".to_owned()),
        }
    }

    fn show(&self, points: &Self::Value) -> String {
        points.iter().map(|(time, changes)| format!("{} {changes}", time.as_secs())).collect::<Vec<_>>().join(" ")
    }
}

/// `yes` or `no`.
pub(super) struct Switch;

impl Syntax for Switch {
    type Value = bool;
    const SHAPE: Shape = Shape::Word;

    fn read(&self, text: &str, _: &bool) -> Result<bool, String> {
        match text.to_ascii_lowercase().as_str() {
            "no" => Ok(false),
            "yes" => Ok(true),
            _ => Err("argument must be 'yes' or 'no'".to_owned()),
        }
    }

    fn show(&self, value: &bool) -> String {
        if *value { "yes" } else { "no" }.to_owned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn redis_units_are_decimal_unless_they_end_in_b() {
        let sizes = [("7", 7), ("7B", 7), ("1k", 1000), ("1Kb", 1024), ("2M", 2_000_000), ("02mb", 2 << 20)];
        for (text, size) in sizes.into_iter().chain([("3g", 3_000_000_000), ("3GB", 3 << 30)]) {
            assert_eq!(redis_bytes(text), Some(size), "{text}");
        }
        for text in ["x", "-1", "+2mb", "1.5mb", "2 mb", "1tb", "99999999999999999999", "1é"] {
            assert_eq!(redis_bytes(text), None, "{text}");
        }
    }

    #[test]
    fn a_size_that_overflows_does_not_wrap_into_range() {
        assert!(Memory(1, 1 << 40).read("17179869185gb", &0).unwrap_err().contains("between"));
    }

    #[test]
    fn garnet_units_are_binary() {
        let syntax = PowerOfTwo(1 << 16, 1 << 30);
        for (text, size) in [("64k", 1 << 16), ("64M", 1 << 26), ("1g", 1 << 30), ("2mb", 1 << 21)] {
            assert_eq!(syntax.read(text, &0), Ok(size));
        }
        assert_eq!(syntax.read("3m", &0).unwrap_err(), "argument must be a power of two, such as 2mb or 4mb");
        for text in ["32k", "2g", "0", ""] {
            assert_eq!(syntax.read(text, &0).unwrap_err(), "argument must be between 65536 and 1073741824 inclusive");
        }
    }

    #[test]
    fn only_a_written_zero_means_no_limit() {
        let syntax = Unlimited(PowerOfTwo(1 << 16, 1 << 30));
        assert_eq!(syntax.read("0", &None), Ok(None));
        assert_eq!(syntax.read("1m", &None), Ok(Some(1 << 20)));
        assert!(syntax.read("gb", &None).is_err());
    }

    #[test]
    fn permissions_are_octal() {
        assert_eq!(Permissions.read("0770", &0), Ok(0o770));
        assert_eq!(Permissions.show(&0o770), "770");
        for text in ["778", "1777", "", "rwx"] {
            assert!(Permissions.read(text, &0).is_err(), "{text}");
        }
    }
}
