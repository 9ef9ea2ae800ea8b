//! Any text as a target, a port and a destination. What is accepted must mean the same once it is written back.

#![no_main]

use egress_policy::read::rule::parse_target;
use egress_policy::{Destination, PortRange};

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(target) = parse_target(text) {
        let written = target.text().unwrap();
        assert!(written.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"*._-:/".contains(&byte)));
        assert_eq!(parse_target(&written), Ok(target));
    }
    if let Ok(range) = text.parse::<PortRange>() {
        assert!(0 < range.first && range.first <= range.last);
        assert_eq!(range.to_string().parse(), Ok(range));
    }
    if let Ok(destination) = text.parse::<Destination>() {
        assert_eq!(destination.to_string().parse(), Ok(destination));
    }
});
