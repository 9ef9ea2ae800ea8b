//! Any bytes as upstream's response.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| egress_sidecar::fuzz::dns_answer(bytes));
