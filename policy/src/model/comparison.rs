//! Compares rules by what they do, ignoring their descriptions and where they were written.
//!
//! Nothing here uses `..` to destructure a rule. A new field of [`Rule`] therefore does not compile until
//! [`Rule::meaning`] says whether it affects traffic, and if it does, until every comparison says how.

use super::rule::{Action, Rule, Target};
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
}

/// Everything that a rule says beyond its action, target and ports. Two rules may be merged only if their options are
/// equal.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[doc(hidden)]
pub struct RuleOptions {
    inspect: bool,
    http: Vec<RequestMatch>,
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
            listed_ports: _,
            description: _,
            location: _,
            from_set: _,
            is_entry: _,
        } = self;
        RuleMeaning { action: *action, target, ports, inspect: *inspect, http }
    }

    /// Returns the rule's options as an owned value, for use in the key of a map.
    #[doc(hidden)]
    pub fn options(&self) -> RuleOptions {
        let RuleMeaning { action: _, target: _, ports: _, inspect, http } = self.meaning();
        RuleOptions { inspect, http: http.to_vec() }
    }

    /// Returns whether the action, the target and the ports do not describe the rule completely.
    #[doc(hidden)]
    pub fn has_options(&self) -> bool {
        let RuleMeaning { action: _, target: _, ports: _, inspect, http } = self.meaning();
        !inspect || !http.is_empty()
    }

    /// Returns whether both rules have the same ports and options. The caller compares their actions and targets.
    #[doc(hidden)]
    pub fn has_same_traffic(&self, other: &Self) -> bool {
        let RuleMeaning { action: _, target: _, ports, inspect, http } = self.meaning();
        *ports == other.ports && inspect == other.inspect && http == other.http
    }

    /// Returns whether this rule applies to every port and request that `other` does, and exempts from inspection
    /// whatever `other` exempts. The caller compares their actions and targets.
    #[doc(hidden)]
    pub fn covers_traffic_of(&self, other: &Self) -> bool {
        let RuleMeaning { action: _, target: _, ports, inspect, http } = self.meaning();
        ports.covers(&other.ports) && (other.inspect || !inspect) && http.is_empty()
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
    fn description_is_not_part_of_the_meaning() {
        let plain = allow(PortSet::all());
        let described = Rule { description: Some("A note".to_owned()), ..plain.clone() };
        assert_eq!(plain.meaning(), described.meaning());
        assert!(plain.has_same_traffic(&described) && !described.has_options());
    }

    #[test]
    fn each_option_makes_a_rule_different() {
        let plain = allow(PortSet::all());
        let uninspected = Rule { inspect: false, ..plain.clone() };
        let with_requests = Rule { http: vec![RequestMatch::default()], ..plain.clone() };
        for other in [uninspected, with_requests] {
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
}
