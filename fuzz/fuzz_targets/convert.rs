//! Fuzzes `convert` with every source format. What it prints must be a valid policy.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    egress_compile::fuzz::convert(bytes);
});
