//! Writes a path from a log as a pattern that matches that path and no other.

use egress_policy::{
    Action, CompiledPolicy, Evaluator, Facts, PathPattern, Policy, Port, PortSet, Request, RequestMatch, Rule, Source,
    Target, Tier,
};

/// The sidecar logs at most this much of a path, and marks a longer one with [`CUT_SHORT`].
const MAX_PATH_BYTES: usize = 512;
const CUT_SHORT: char = '…';

/// Returns the exact pattern for a path. Returns `None` if the log has only a part of the path, or if servers could
/// interpret it as another one.
pub(super) fn pattern(path: &str) -> Option<PathPattern> {
    if path.len() > MAX_PATH_BYTES || path.ends_with(CUT_SHORT) {
        return None;
    }
    // A `*` would be a wildcard, and a reviewer could not see what the other escaped bytes are.
    let escape = |byte: u8| match byte.is_ascii_graphic() && byte != b'*' {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    let text: String = path.bytes().map(escape).collect();
    let pattern: PathPattern = text.parse().ok()?;
    // The parser rejects every ambiguous path, except some that are percent-encoded more than once.
    (!text.contains('%') || allows(&pattern, path)?).then_some(pattern)
}

/// Asks the evaluator whether a rule with only this pattern allows a request for the path.
fn allows(pattern: &PathPattern, path: &str) -> Option<bool> {
    const DOMAIN: &str = "trial.example";
    let mut policy = Policy::empty(Source::new("", "").locate(0..0));
    let target = Target::Name { pattern: DOMAIN.parse().ok()?, within: Vec::new() };
    let mut rule = Rule::new(Action::Allow, target, PortSet::all(), policy.location.clone());
    let mut requests = RequestMatch::default();
    requests.paths.push(pattern.clone());
    rule.http.push(requests);
    policy.rules.push(rule);
    let tier = Tier { name: String::new(), default_action: Action::Deny, rules: Vec::new() };
    let evaluator = Evaluator::new(CompiledPolicy::new(policy, tier, Facts::default())).ok()?;
    Some(evaluator.request(DOMAIN, Port::tcp(443), None, &Request::new("GET", path, false)).decision.verdict.passes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_and_bytes_that_are_not_visible_ascii_are_escaped() {
        for (path, expected) in
            [("/a/*", "/a/%2A"), ("/*/b", "/%2A/b"), ("/é \u{202e}", "/%C3%A9%20%E2%80%AE"), ("/@a%2fb", "/@a%2fb")]
        {
            assert_eq!(pattern(path).unwrap().to_string(), expected);
        }
    }

    #[test]
    fn a_path_that_the_log_cut_short_has_no_pattern() {
        let longest = "/a".repeat(256);
        assert_eq!([&longest, &format!("{longest}a"), "/a…"].map(|path| pattern(path).is_some()), [true, false, false]);
    }

    #[test]
    fn a_path_that_servers_interpret_differently_has_no_pattern() {
        for path in ["/a/../b", "/a/%2e%2e/b", "/a/%252e%252e/b", "//a", "/a;b", "/a\\b", "/%u002e", "/a\n", "*"] {
            assert_eq!(pattern(path), None, "{path}");
        }
    }
}
