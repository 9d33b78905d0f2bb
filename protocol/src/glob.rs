//! Redis's glob patterns: `*`, `?`, `[set]`, `[^set]` and `\` before a byte that is to stand for itself.
//!
//! No pattern is an error. A set that is not closed runs to the end of the pattern, the ends of a range may come in
//! either order, and a backslash at the very end stands for itself.

/// Whether `pattern` matches the whole of `text`. The time is at most proportional to the product of their lengths.
pub fn matches(mut pattern: &[u8], mut text: &[u8]) -> bool {
    if text.is_empty() {
        // As in Valkey, where `**` does not find the empty key.
        return matches!(pattern, b"" | b"*");
    }
    // What follows the latest star, and the text that the star has not taken. An earlier star never has to take more,
    // since the latest can take the same bytes instead.
    let mut retry: Option<(&[u8], &[u8])> = None;
    while let [byte, rest @ ..] = text {
        match pattern {
            [b'*'] => return true,
            [b'*', after @ ..] => (pattern, retry) = (after, Some((after, text))),
            _ => match (after_match(pattern, *byte), retry) {
                (Some(after), _) => (pattern, text) = (after, rest),
                (None, Some((after, [_, untaken @ ..]))) => {
                    (pattern, text, retry) = (after, untaken, Some((after, untaken)));
                }
                (None, _) => return false,
            },
        }
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// The pattern after its first element, which is no star, if that element matches `byte`.
#[inline]
fn after_match(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    let (is_match, after) = match pattern {
        [] => return None,
        [b'?', after @ ..] => (true, after),
        [b'[', b'^', set @ ..] => {
            let (is_member, after) = search_set(set, byte);
            (!is_member, after)
        }
        [b'[', set @ ..] => search_set(set, byte),
        [b'\\', literal, after @ ..] | [literal, after @ ..] => (*literal == byte, after),
    };
    is_match.then_some(after)
}

/// Whether the set whose members start `pattern` holds `byte`, and the pattern after that set.
fn search_set(mut pattern: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut is_member = false;
    loop {
        let (one_end, other_end, after) = match pattern {
            [b']', after @ ..] | after @ [] => return (is_member, after),
            [b'\\', member, after @ ..] => (member, member, after),
            [one_end, b'-', other_end, after @ ..] => (one_end, other_end, after),
            [member, after @ ..] => (member, member, after),
        };
        // Valkey on x86-64 orders bytes as signed numbers.
        let (one_end, other_end) = (one_end.cast_signed(), other_end.cast_signed());
        is_member |= (one_end.min(other_end)..=one_end.max(other_end)).contains(&byte.cast_signed());
        pattern = after;
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::select;
    use proptest::test_runner::RngSeed;

    use super::matches;

    /// Lists each set's members, and tries every length for each star.
    fn naive(pattern: &[u8], text: &[u8]) -> bool {
        let Some(&first) = pattern.first() else { return text.is_empty() };
        if first == b'*' {
            return (0..=text.len()).any(|taken| naive(&pattern[1..], &text[taken..]));
        }
        let Some(&byte) = text.first() else { return false };
        let (is_match, len) = match first {
            b'?' => (true, 1),
            b'\\' if pattern.len() > 1 => (pattern[1] == byte, 2),
            b'[' => {
                let negated = pattern.get(1) == Some(&b'^');
                let (mut at, mut members) = (1 + usize::from(negated), Vec::new());
                while at < pattern.len() && pattern[at] != b']' {
                    if pattern[at] == b'\\' && at + 1 < pattern.len() {
                        at += 1;
                    } else if at + 2 < pattern.len() && pattern[at + 1] == b'-' {
                        let (from, to) = (pattern[at] as i8, pattern[at + 2] as i8);
                        members.extend((from..=to).chain(to..=from));
                        at += 2;
                    }
                    members.push(pattern[at] as i8);
                    at += 1;
                }
                (members.contains(&(byte as i8)) != negated, pattern.len().min(at + 1))
            }
            _ => (first == byte, 1),
        };
        is_match && naive(&pattern[len..], &text[1..])
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::with_cases(20_000)
        })]

        #[test]
        fn agrees_with_a_naive_matcher(
            pattern in vec(select(&b"aaab****??[[]]^-\\\xff"[..]), 0..9),
            text in vec(select(&b"aaaaabb*[]^-\\\xff"[..]), 1..7),
        ) {
            prop_assert_eq!(matches(&pattern, &text), naive(&pattern, &text));
        }
    }

    #[test]
    fn odd_patterns_mean_what_they_do_in_valkey() {
        let cases: [(&[u8], &[u8], bool); 14] = [
            (b"k[01", b"k1", true),
            (b"k[", b"k[", false),
            (b"k[^", b"k1", true),
            (b"k[]1", b"k1", false),
            (b"k[2-0]", b"k1", true),
            (b"k[a-]", b"k^", true),
            (b"k[\\]]", b"k]", true),
            (b"k\\", b"k\\", true),
            (b"k\\*", b"k1", false),
            (b"[a-\xff]", b"0", true),
            (b"[a-\xff]", b"b", false),
            (b"", b"", true),
            (b"*", b"", true),
            (b"**", b"", false),
        ];
        for (pattern, text, expected) in cases {
            assert_eq!(matches(pattern, text), expected, "{} on {}", pattern.escape_ascii(), text.escape_ascii());
        }
    }

    #[test]
    fn many_stars_need_neither_exponential_time_nor_a_deep_stack() {
        let (stars, text) = (b"a*".repeat(100_000), b"a".repeat(200_000));
        assert!(matches(&stars, &text));
        assert!(!matches(&[&stars[..], b"b"].concat(), &text));
    }
}
