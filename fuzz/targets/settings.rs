#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    almandine::parse_redis_conf(bytes);
    almandine::parse_toml(bytes);
});
