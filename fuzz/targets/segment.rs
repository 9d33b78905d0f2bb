#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| almandine_fuzz::check_with("almandine-00000001.segment", bytes));
