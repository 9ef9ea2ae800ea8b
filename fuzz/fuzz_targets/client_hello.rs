//! Any bytes as the start of a TLS connection.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| egress_sidecar::fuzz::client_hello(bytes));
