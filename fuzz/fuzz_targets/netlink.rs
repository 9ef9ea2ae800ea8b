//! Fuzzes the parser of netlink datagrams from the kernel.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| egress_sidecar::fuzz::netlink(bytes));
