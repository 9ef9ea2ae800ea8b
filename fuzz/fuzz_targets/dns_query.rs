//! Fuzzes the handling of a client's DNS query.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| egress_sidecar::fuzz::dns_query(bytes));
