//! Fuzzes the parsers of targets, allowlist entries, patterns, ports and destinations. A value that is accepted must
//! mean the same after it is written and parsed again.

#![no_main]

use egress_policy::read::rule::parse_target;
use egress_policy::{Destination, DomainPattern, PatternMap, PortRange, read};

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(target) = parse_target(text) {
        let written = target.text().unwrap();
        assert!(written.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"*._-:/".contains(&byte)));
        assert_eq!(parse_target(&written), Ok(target));
    }
    for rule in read::allow_rules(text).unwrap_or_default() {
        assert_eq!(parse_target(&rule.target.text().unwrap()), Ok(rule.target));
    }
    if let Some((Ok(a), Ok(b))) =
        text.split_once(' ').map(|(a, b)| (a.parse::<DomainPattern>(), b.parse::<DomainPattern>()))
    {
        let mut index = PatternMap::<()>::default();
        index.entry(&a);
        assert_eq!(index.matches(&b.witness()).count(), usize::from(a.covers(&b.witness(), false)));
        for part in a.intersection(&b).unwrap_or_default() {
            assert!(a.covers(&part.witness(), false) && b.covers(&part.witness(), false));
        }
    }
    if let Ok(range) = text.parse::<PortRange>() {
        assert!(0 < range.first && range.first <= range.last);
        assert_eq!(range.to_string().parse(), Ok(range));
    }
    if let Ok(destination) = text.parse::<Destination>() {
        assert_eq!(destination.to_string().parse(), Ok(destination));
    }
});
