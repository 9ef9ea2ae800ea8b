//! Fuzzes the checks on the method, the URL and the `Host` headers of an HTTP request.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| egress_sidecar::fuzz::http_head(bytes));
