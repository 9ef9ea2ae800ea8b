//! Fuzzes the audit log reader of `learn` and `report`. A host that it accepts must be one plain domain name, never a
//! pattern or an IP address.

#![no_main]

// The module is private to the compiler and imports nothing else from it, so it is included by path.
#[path = "../../compiler/src/review/audit_line.rs"]
#[allow(dead_code, reason = "the other fields are for `learn` and `report`")]
mod audit_line;

use audit_line::Event;
use egress_policy::read::rule::parse_target;
use egress_policy::{DomainPattern, Target};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let check = |line: audit_line::AuditLine| {
        if let Event::Lookup(base) | Event::Connection { name: Some(base), .. } = line.event {
            let parsed = parse_target(base.as_str());
            assert_eq!(
                parsed,
                Ok(Target::Name { pattern: DomainPattern { base, wildcard: false }, within: Vec::new() })
            );
        }
        true
    };
    audit_line::read(bytes, check).unwrap();
});
