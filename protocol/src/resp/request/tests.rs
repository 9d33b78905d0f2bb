use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::resp::unquote;

const LIMIT: usize = 20_000;

type Outcome = (Vec<Vec<Vec<u8>>>, Option<ProtocolError>);

fn name_of(name: &[u8]) -> u64 {
    name.iter().fold(name.len() as u64, |hash, &byte| hash.wrapping_mul(257).wrapping_add(byte.into()))
}

/// Feeds the stream in pieces of the given sizes, as a session would.
fn parse(stream: &[u8], mut pieces: impl Iterator<Item = usize>, predicting: bool) -> Outcome {
    let (mut parser, mut partial) = (Parser::new(), Partial::default());
    let (mut requests, mut start, mut end) = (Vec::new(), 0, 0);
    while end < stream.len() {
        end = stream.len().min(end + pieces.next().unwrap_or(stream.len()));
        while partial.is_worth_parsing(&stream[start..end], LIMIT) {
            if !predicting {
                parser = Parser::new();
            }
            let mut arguments = Vec::new();
            let parsed = parser.parse(&stream[start..end], LIMIT, &mut arguments, name_of);
            assert_eq!(arguments.is_empty(), !matches!(parsed, Parsed::Request { .. }));
            partial = Partial::default();
            match parsed {
                Parsed::Request { name, len } => {
                    assert_eq!(name, name_of(arguments[0]));
                    requests.push(arguments.iter().map(|argument| argument.to_vec()).collect());
                    start += len;
                }
                Parsed::Quoted { line, len } => match unquote(line) {
                    Ok(words) => {
                        requests.push(words);
                        start += len;
                    }
                    Err(error) => return (requests, Some(error)),
                },
                Parsed::Blank { len } => start += len,
                Parsed::Invalid(error) => return (requests, Some(error)),
                Parsed::Incomplete(checked) => {
                    partial = checked;
                    break;
                }
            }
        }
    }
    (requests, None)
}

fn whole(stream: &[u8]) -> Outcome {
    parse(stream, std::iter::empty(), false)
}

fn encode(requests: &[Vec<Vec<u8>>]) -> Vec<u8> {
    let mut stream = Vec::new();
    for request in requests {
        stream.extend(format!("*{}\r\n", request.len()).bytes());
        for argument in request {
            stream.extend(format!("${}\r\n", argument.len()).bytes());
            stream.extend(argument);
            stream.extend(b"\r\n");
        }
    }
    stream
}

fn requests() -> impl Strategy<Value = Vec<Vec<Vec<u8>>>> {
    let name = prop::sample::select(vec!["", "X", "GET", "get", "SET", "GETS", "GETSET", "GETSEX", "GETRANGE"]);
    let argument = prop_oneof![
        8 => vec(any::<u8>(), 0..14),
        2 => vec(prop::sample::select(b"\r\n$*1".to_vec()), 0..120),
        1 => prop::sample::select(vec![99, 100, 999, 1000, 9999, 10_000, LIMIT]).prop_map(|len| vec![b'v'; len]),
    ];
    let arguments = prop_oneof![5 => vec(argument.clone(), 0..3), 1 => vec(argument, 7..12)];
    vec((name, arguments).prop_map(|(name, rest)| [vec![name.into()], rest].concat()), 1..20)
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::with_cases(1000) })]

    #[test]
    fn requests_come_back_whole_however_they_are_split(requests in requests(), pieces in vec(1..60_usize, 1..8)) {
        let stream = encode(&requests);
        prop_assert_eq!(parse(&stream, pieces.into_iter().cycle(), true), (requests.clone(), None));
        prop_assert_eq!(parse(&stream, std::iter::empty(), true), (requests, None));
    }

    #[test]
    fn a_damaged_stream_means_the_same_split_or_whole_predicted_or_not(
        requests in requests(),
        damage in vec((any::<prop::sample::Index>(), prop::sample::select(b"\r\n$*-019 \"'\\x\0".to_vec())), 1..4),
        pieces in vec(1..60_usize, 1..8),
    ) {
        let mut stream = encode(&requests);
        for (place, byte) in damage {
            *place.get_mut(&mut stream) = byte;
        }
        prop_assert_eq!(parse(&stream, pieces.into_iter().cycle(), true), whole(&stream));
        prop_assert_eq!(parse(&stream, std::iter::empty(), true), whole(&stream));
    }

    #[test]
    fn noise_means_the_same_byte_by_byte(stream in vec(prop::sample::select(b"\r\n\r\n$*-012 \t\x0b\"'\\xa".to_vec()), 0..60)) {
        prop_assert_eq!(parse(&stream, std::iter::repeat(1), true), whole(&stream));
    }

    #[test]
    fn a_line_without_quotes_has_the_same_words_on_both_paths(line in vec(prop::sample::select(b"\r \t\x0b\x0c\\ab\0".to_vec()), 0..30)) {
        prop_assert_eq!(inline::words(&line).collect::<Vec<_>>(), unquote(&line).unwrap());
    }

    #[test]
    fn an_integer_has_one_spelling(number in any::<i64>(), text in "[-+ 0-9]{0,21}") {
        prop_assert_eq!(parse_integer(number.to_string().as_bytes()), Some(number));
        let canonical = text.parse::<i64>().ok().filter(|number| number.to_string() == text);
        prop_assert_eq!(parse_integer(text.as_bytes()), canonical);
    }
}

#[test]
fn quotes_and_escapes_are_decoded() {
    let (requests, error) = whole(b"SET \"a\\x41\\n\\\"\" 'b\\'\\n' \"\" c\"d e\"f\r\n");
    assert_eq!(requests, [[&b"SET"[..], b"aA\n\"", b"b'\\n", b"", b"cd ef"]]);
    assert_eq!(error, None);
}

#[test]
fn each_fault_has_its_error() {
    let long = |start: &str| [start.as_bytes(), &[b'1'; MAX_LINE_BYTES + 1]].concat();
    for (stream, error) in [
        (b"*x\r\n".to_vec(), ProtocolError::InvalidCount),
        (b"*2147483648\r\n".to_vec(), ProtocolError::InvalidCount),
        (b"*1\r\n$-1\r\n".to_vec(), ProtocolError::InvalidLength),
        (b"*1\r\n$20001\r\n".to_vec(), ProtocolError::InvalidLength),
        (b"*1\r\n:1\r\n".to_vec(), ProtocolError::ExpectedBulk(b':')),
        (b"*1\r\n$1\r\nabc".to_vec(), ProtocolError::InvalidLineEnd),
        (b"GET \"a\n".to_vec(), ProtocolError::UnbalancedQuotes),
        (long(""), ProtocolError::InlineTooLong),
        (long("*"), ProtocolError::CountTooLong),
        (long("*1\r\n$"), ProtocolError::LengthTooLong),
    ] {
        assert_eq!(whole(&stream).1, Some(error));
    }
}
