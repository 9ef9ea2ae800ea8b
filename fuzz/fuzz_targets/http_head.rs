//! Any bytes as the method, the URL and the hosts of an HTTP request.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| egress_sidecar::fuzz::http_head(bytes));
