//! Fuzzes the parser of the TLS ClientHello.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| egress_sidecar::fuzz::client_hello(bytes));
