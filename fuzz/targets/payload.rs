#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| almandine_protocol::fuzzing::payload(bytes));
