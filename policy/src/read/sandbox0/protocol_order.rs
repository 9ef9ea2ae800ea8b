//! Translates sandbox0's protocol rules into native deny rules with `http`.
//!
//! In sandbox0 only the first protocol rule that matches applies, while every native deny rule is evaluated. Implied
//! allow rules keep the later denies from seeing the requests that an earlier rule lets through.

use std::collections::HashMap;

use super::matching::{all_tcp, covering, covers, narrowed};
use super::protocol_rules::ProtocolRule;
use super::values::{MAX_COMPARISONS, too_many_overlaps};
use crate::addresses::PortSet;
use crate::diagnostics::{Code, Diagnostic, Diagnostics};
use crate::model::{Action, MAX_RULES, Policy, Rule};
use crate::syntax::Node;

/// The ports that a group of protocol rules match, for each of their domain patterns.
struct MatchedPorts {
    by_pattern: HashMap<String, PortSet>,
    on_every_host: PortSet,
    /// The policy's `wildcardApex`.
    apex: bool,
}

impl MatchedPorts {
    fn new(apex: bool) -> Self {
        Self { by_pattern: HashMap::new(), on_every_host: PortSet::default(), apex }
    }

    fn add(&mut self, host: &Rule, ports: &PortSet) {
        let known = self.by_pattern.entry(host.target.text().unwrap_or_default()).or_default();
        *known = known.union(ports);
    }

    /// Returns the ports on which every domain of `host` is matched.
    fn ports(&self, host: &Rule) -> PortSet {
        let patterns = host.pattern().into_iter().flat_map(|pattern| covering(pattern, self.apex));
        PortSet::union_of(patterns.filter_map(|pattern| self.by_pattern.get(&pattern)).chain([&self.on_every_host]))
    }
}

/// Returns the rules to put before the policy's traffic rules. `list` is the node of the protocol rules.
///
/// If the order cannot be preserved, later rules apply too. That can only deny more.
pub fn translate(rules: &[ProtocolRule], policy: &Policy, list: &Node, diagnostics: &mut Diagnostics) -> Vec<Rule> {
    let denies = denies(rules, policy.wildcard_apex);
    in_order(denies.clone(), policy, diagnostics).unwrap_or_else(|| {
        diagnostics.push(too_many_overlaps(list));
        denies.into_iter().flatten().filter(|deny| !deny.http.is_empty()).collect()
    })
}

/// Adds the implied allow rules. Returns `None` if that would take too many comparisons or produce too many rules.
fn in_order(denies: Vec<Vec<Rule>>, policy: &Policy, diagnostics: &mut Diagnostics) -> Option<Vec<Rule>> {
    let (mut later, mut reversed, mut comparisons) = (MatchedPorts::new(policy.wildcard_apex), Vec::new(), 0);
    for denies in denies.into_iter().rev() {
        // A later rule for a wildcard must not apply to the requests that this rule allows.
        for deny in denies.iter().filter(|deny| later.ports(deny).overlaps(&deny.ports)) {
            comparisons += policy.rules.len();
            if comparisons > MAX_COMPARISONS || reversed.len() > MAX_RULES {
                return None;
            }
            reversed.extend(diagnostics.take(allows(deny, policy)).into_iter().flatten().rev());
        }
        for deny in denies.into_iter().rev().filter(|deny| !deny.http.is_empty()) {
            later.add(&deny, &deny.ports);
            reversed.push(deny);
        }
    }
    reversed.reverse();
    Some(reversed)
}

/// Returns one deny rule for each host of each protocol rule, on the ports where no earlier rule matches all of that
/// host.
fn denies(rules: &[ProtocolRule], apex: bool) -> Vec<Vec<Rule>> {
    let mut earlier = MatchedPorts::new(apex);
    let of_rule = |rule: &ProtocolRule| {
        let deny = |host: &Rule| {
            let ports = rule.ports.subtract(&earlier.ports(host));
            Rule { action: Action::Deny, ports, http: rule.denied.clone(), ..host.clone() }
        };
        let denies = rule.hosts.iter().map(deny).filter(|deny| !deny.ports.is_empty()).collect();
        rule.hosts.iter().for_each(|host| earlier.add(host, &rule.ports));
        if rule.hosts.is_empty() {
            earlier.on_every_host = earlier.on_every_host.union(&rule.ports);
        }
        denies
    };
    rules.iter().map(of_rule).collect()
}

/// Returns rules that allow exactly what the traffic rules and the mode allow, for the domains and ports of `host`.
fn allows(host: &Rule, policy: &Policy) -> Result<Vec<Rule>, Diagnostic> {
    let (apex, mut allows) = (policy.wildcard_apex, Vec::new());
    let mut allow = |rule: Rule| {
        // Intersecting with all TCP ports would list them explicitly, and a gateway would then listen on each.
        let ports = if host.ports == all_tcp() { rule.ports.clone() } else { rule.ports.intersect(&host.ports) };
        let description = Some(Rule::IMPLIED.to_owned());
        allows.extend((!ports.is_empty()).then_some(Rule { ports, description, ..rule }));
    };
    for rule in &policy.rules {
        match (rule.action, covers(rule, host, apex), covers(host, rule, apex)) {
            (_, false, false) => {}
            (Action::Allow, true, _) => allow(narrowed(rule, host)),
            (Action::Allow, false, true) => allow(rule.clone()),
            (Action::Deny, true, _) => return Ok(allows),
            (Action::Deny, false, true) => {
                let message = "a later, wider protocol rule applies in addition to this one, because some of this \
                        rule's domains are denied";
                let warning = Diagnostic::warning(Code::Unsupported, message).at(&host.location, "");
                return Err(warning
                    .at(&rule.location, "the deny rule")
                    .help("list this rule's domains without a wildcard"));
            }
        }
    }
    if policy.default_action.as_ref().is_some_and(|action| action.value == Action::Allow) {
        allow(Rule::new(Action::Allow, host.target.clone(), PortSet::all(), host.location.clone()));
    }
    Ok(allows)
}
