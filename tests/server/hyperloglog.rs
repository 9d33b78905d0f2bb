//! HyperLogLog at large counts, and where Valkey misbehaves.

use almandine_harness::Value;

use crate::launch::almandine;

#[test]
fn a_count_of_many_elements_is_within_three_percent() {
    let server = almandine(1).start();
    let mut client = server.client();
    client.pipeline((0..300).map(|batch| {
        let elements = (0..1000).map(|number| format!("{batch}:{number}"));
        ["PFADD".to_owned(), format!("part{}", batch % 2)].into_iter().chain(elements).collect::<Vec<_>>()
    }));
    let together = client.run("PFCOUNT part0 part1").integer();
    assert!((291_000..309_000).contains(&together), "{together}");
    assert_eq!(client.run("PFMERGE all part0 part1"), Value::ok());
    assert_eq!(client.run("PFCOUNT all").integer(), together);
    assert_eq!(client.run("PFSELFTEST"), Value::ok());
}

#[test]
fn a_run_that_the_string_cuts_short_is_written_whole() {
    let server = almandine(1).start();
    let mut client = server.client();
    // The missing byte counts as zero, which leaves the sketch 255 registers short.
    client.call(&[&b"SET"[..], b"k", b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\x80\x7f"]);
    assert_eq!(client.run("PFDEBUG DECODE k"), Value::bulk("Z:16129"));
    assert_eq!(client.run("PFADD k a").integer(), 1);
    assert_eq!(client.run("PFDEBUG DECODE k"), Value::bulk("Z:12711 v:2,1 Z:3417"));
    assert_eq!(client.run("PFCOUNT k"), Value::error("INVALIDOBJ Corrupted HLL object detected"));
}

#[test]
fn a_wrong_simd_setting_gets_one_reply() {
    let server = almandine(1).start();
    let replies = server.client().pipeline([&["PFDEBUG", "SIMD", "perhaps"][..], &["PING"]]);
    assert_eq!(replies, [Value::error("ERR Argument must be ON or OFF"), Value::simple("PONG")]);
}
