//! Fuzzes the handling of an upstream resolver's DNS response.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| egress_sidecar::fuzz::dns_answer(bytes));
