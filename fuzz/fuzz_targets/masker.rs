//! Any secrets in any stream, cut into reads anywhere.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| egress_sidecar::fuzz::masker(bytes));
