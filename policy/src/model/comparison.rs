//! Compares rules by what they do, ignoring their descriptions, their owners and where they were written.
//!
//! Nothing here uses `..` to destructure a rule. A new field of [`Rule`] therefore does not compile until
//! [`Rule::meaning`] says whether it affects traffic, and if it does, until every comparison says how.

use super::rule::{Action, Rule, Target};
use super::time::{Expiry, Time};
use crate::addresses::PortSet;
use crate::requests::RequestMatch;

/// Every field of a rule that affects traffic. Two rules with equal meanings are duplicates.
///
/// This struct is exhaustive on purpose. Code that treats the fields one by one should destructure it without `..`, so
/// that a new field is a compile error there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[doc(hidden)]
pub struct RuleMeaning<'a> {
    pub action: Action,
    pub target: &'a Target,
    pub ports: &'a PortSet,
    pub inspect: bool,
    pub http: &'a [RequestMatch],
    /// The first moment at which the rule no longer applies.
    pub expires: Option<Time>,
}

/// Everything that a rule says beyond its action, target and ports. Two rules may be merged only if their options are
/// equal.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[doc(hidden)]
pub struct RuleOptions {
    inspect: bool,
    http: Vec<RequestMatch>,
    expires: Option<Time>,
}

impl Rule {
    /// Returns the fields that affect traffic.
    #[doc(hidden)]
    pub fn meaning(&self) -> RuleMeaning<'_> {
        let Self {
            action,
            target,
            ports,
            inspect,
            http,
            expires,
            listed_ports: _,
            owner: _,
            description: _,
            location: _,
            from_set: _,
            is_entry: _,
        } = self;
        RuleMeaning { action: *action, target, ports, inspect: *inspect, http, expires: expires.map(Expiry::end) }
    }

    /// Returns the rule's options as an owned value, for use in the key of a map.
    #[doc(hidden)]
    pub fn options(&self) -> RuleOptions {
        let RuleMeaning { action: _, target: _, ports: _, inspect, http, expires } = self.meaning();
        RuleOptions { inspect, http: http.to_vec(), expires }
    }

    /// Returns whether the action, the target and the ports do not describe the rule completely.
    #[doc(hidden)]
    pub fn has_options(&self) -> bool {
        let RuleMeaning { action: _, target: _, ports: _, inspect, http, expires } = self.meaning();
        !inspect || !http.is_empty() || expires.is_some()
    }

    /// Returns whether both rules have the same ports and options. The caller compares their actions and targets.
    #[doc(hidden)]
    pub fn has_same_traffic(&self, other: &Self) -> bool {
        let RuleMeaning { action: _, target: _, ports, inspect, http, expires } = self.meaning();
        *ports == other.ports && inspect == other.inspect && http == other.http && expires == other.meaning().expires
    }

    /// Returns whether this rule applies to every port and request that `other` does, for at least as long, and exempts
    /// from inspection whatever `other` exempts. The caller compares their actions and targets.
    #[doc(hidden)]
    pub fn covers_traffic_of(&self, other: &Self) -> bool {
        let RuleMeaning { action: _, target: _, ports, inspect, http, expires: _ } = self.meaning();
        ports.covers(&other.ports) && (other.inspect || !inspect) && http.is_empty() && self.lasts_as_long_as(other)
    }

    /// Returns whether this rule is in force whenever `other` is.
    pub(crate) fn lasts_as_long_as(&self, other: &Self) -> bool {
        self.expires.is_none_or(|expires| other.has_expired(expires.end()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::addresses::Port;
    use crate::diagnostics::Source;

    fn allow(ports: PortSet) -> Rule {
        let target = Target::Name { pattern: "a.test".parse().unwrap(), within: Vec::new() };
        Rule::new(Action::Allow, target, ports, Source::new("policy.yaml", "").locate(0..0))
    }

    #[test]
    fn description_and_owner_are_not_part_of_the_meaning() {
        let plain = allow(PortSet::all());
        let described = Rule { description: Some("A note".to_owned()), owner: Some("me".to_owned()), ..plain.clone() };
        assert_eq!(plain.meaning(), described.meaning());
        assert!(plain.has_same_traffic(&described) && !described.has_options());
    }

    #[test]
    fn each_option_makes_a_rule_different() {
        let plain = allow(PortSet::all());
        let uninspected = Rule { inspect: false, ..plain.clone() };
        let with_requests = Rule { http: vec![RequestMatch::default()], ..plain.clone() };
        let expiring = Rule { expires: "2027-01-31".parse().ok(), ..plain.clone() };
        for other in [uninspected, with_requests, expiring] {
            assert_ne!(plain.meaning(), other.meaning());
            assert_ne!(plain.options(), other.options());
            assert!(other.has_options() && !plain.has_same_traffic(&other));
        }
    }

    #[test]
    fn rule_covers_another_only_if_it_is_at_least_as_permissive() {
        let (wide, narrow) = (allow(PortSet::all()), allow(PortSet::single(Port::tcp(443))));
        assert!(wide.covers_traffic_of(&narrow) && !narrow.covers_traffic_of(&wide));
        let uninspected = Rule { inspect: false, ..wide.clone() };
        assert!(uninspected.covers_traffic_of(&wide) && !wide.covers_traffic_of(&uninspected));
        let with_requests = Rule { http: vec![RequestMatch::default()], ..wide.clone() };
        assert!(wide.covers_traffic_of(&with_requests) && !with_requests.covers_traffic_of(&wide));
    }

    #[test]
    fn rule_covers_another_only_if_it_lasts_at_least_as_long() {
        let permanent = allow(PortSet::all());
        let until = |text: &str| Rule { expires: text.parse().ok(), ..permanent.clone() };
        let (january, june) = (until("2027-01-31"), until("2027-06-30"));
        assert!(permanent.covers_traffic_of(&june) && !june.covers_traffic_of(&permanent));
        assert!(june.covers_traffic_of(&january) && !january.covers_traffic_of(&june));
        let same_end = until("2027-02-01T01:00:00+01:00");
        assert!(january.meaning() == same_end.meaning() && january.covers_traffic_of(&same_end));
    }
}
