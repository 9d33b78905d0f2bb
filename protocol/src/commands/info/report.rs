//! The text of INFO: titled sections of `name:value` lines.

use std::fmt::Display;

#[derive(Default)]
pub struct Report(String);

impl Report {
    pub fn section(&mut self, title: &str) {
        self.0.extend([if self.0.is_empty() { "# " } else { "\r\n# " }, title, "\r\n"]);
    }

    /// A value may be a user's path, so whatever some client would take for the end of a line is escaped.
    pub fn field(&mut self, name: &str, value: impl Display) {
        self.0.extend([name, ":"]);
        for character in value.to_string().chars() {
            if character.is_control() || matches!(character, '\u{2028}' | '\u{2029}') {
                self.0.extend(character.escape_default());
            } else {
                self.0.push(character);
            }
        }
        self.0.push_str("\r\n");
    }

    /// A number of bytes, and the same for people to read.
    pub fn size(&mut self, name: &str, bytes: u64) {
        self.field(name, bytes);
        let human = match bytes.max(1).ilog(1024) {
            0 => format!("{bytes}B"),
            power => format!("{:.2}{}", bytes as f64 / 1024_u64.pow(power) as f64, b"BKMGTPE"[power as usize] as char),
        };
        self.field(&format!("{name}_human"), human);
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_also_given_in_the_largest_unit_that_fits() {
        for (bytes, human) in [(0, "0B"), (1023, "1023B"), (1024, "1.00K"), (3 << 19, "1.50M"), (u64::MAX, "16.00E")] {
            let mut report = Report::default();
            report.size("size", bytes);
            assert_eq!(report.0, format!("size:{bytes}\r\nsize_human:{human}\r\n"));
        }
    }
}
