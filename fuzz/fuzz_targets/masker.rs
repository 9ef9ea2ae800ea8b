//! Fuzzes the masking of secrets, with arbitrary secrets and a stream that is split at arbitrary points.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| egress_sidecar::fuzz::masker(bytes));
