//! Any bytes as the start of an HTTP request.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| egress_sidecar::fuzz::client_hello(bytes));
