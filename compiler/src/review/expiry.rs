//! Reports on rules with `expires`: those that have ended, and the traffic that is blocked because they have.

use std::net::IpAddr;

use egress_policy::{
    Basis, Code, CompiledPolicy, Destination, Diagnostic, Diagnostics, Evaluator, Request, Rule, RuleId, Target,
    Verdict, printable,
};
use serde_json::{Value, json};

use super::claim::ClaimedPolicy;
use super::request::RequestSimulation;
use super::simulator::Simulator;

/// Warns about each expired rule. `policy` must be the result of [`CompiledPolicy::at`].
pub fn report_expired(policy: &CompiledPolicy, diagnostics: &mut Diagnostics) {
    for rule in as_written(policy.expired_rules()) {
        let owner = rule.owner.as_ref().map(|owner| format!("; its owner is {owner}")).unwrap_or_default();
        let warning = Diagnostic::warning(Code::Expired, format!("`{rule}` has expired, and allows nothing{owner}"));
        diagnostics.push(warning.at(&rule.location, "").help("remove the rule, or give it a later `expires`"));
    }
}

/// Returns one rule for each place in a file, so that the members of a domain set count as one rule.
fn as_written<'a>(rules: impl Iterator<Item = &'a Rule>) -> Vec<&'a Rule> {
    let mut rules: Vec<&Rule> = rules.collect();
    rules.dedup_by_key(|rule| (rule.location.source.name(), rule.location.span.clone()));
    rules
}

/// Returns the rules with `expires` that are still in force, and those that have expired.
fn expiring_and_expired<'a>(policies: &[&'a CompiledPolicy]) -> [Vec<&'a Rule>; 2] {
    let expiring = policies.iter().flat_map(|policy| &policy.policy.rules).filter(|rule| rule.expires.is_some());
    [expiring.collect(), policies.iter().flat_map(|policy| policy.expired_rules()).collect()]
}

/// Returns one line for each rule with `expires`, in one policy or in a pool and a claim.
pub fn summary(policies: &[&CompiledPolicy]) -> String {
    let groups = ["expires", "expired"].into_iter().zip(expiring_and_expired(policies));
    let lines = groups.flat_map(|(label, rules)| rules.into_iter().map(move |rule| (label, describe(rule))));
    lines.map(|(label, rule)| format!("{label}: {}\n", printable(&rule))).collect()
}

/// Returns the same as [`summary`], as entries of a JSON object. An empty list is left out.
pub fn summary_json(policies: &[&CompiledPolicy]) -> impl Iterator<Item = (String, Value)> {
    let groups = ["expiringRules", "expiredRules"].into_iter().zip(expiring_and_expired(policies));
    let groups = groups.filter(|(_, rules)| !rules.is_empty());
    groups.map(|(key, rules)| (key.to_owned(), rules.into_iter().map(json).collect()))
}

/// Describes a rule with its location and its owner.
pub fn describe(rule: &Rule) -> String {
    let owner = rule.owner.as_ref().map(|owner| format!(", owner {owner}")).unwrap_or_default();
    format!("{rule} ({}{owner})", rule.location)
}

/// Describes a rule for programs. The keys `expires` and `owner` are present only if the rule has them.
pub fn json(rule: &Rule) -> Value {
    let at = &rule.location;
    let always = [("text", json!(rule.to_string())), ("file", json!(at.source.name())), ("line", json!(at.line()))];
    let optional = [("expires", rule.expires.map(|expires| expires.to_string())), ("owner", rule.owner.clone())];
    always.into_iter().chain(optional.into_iter().filter_map(|(key, text)| Some((key, text?.into())))).collect()
}

/// A policy with its expired rules put back, for comparison with the policy that is in force.
pub struct BeforeExpiry {
    pub evaluator: Evaluator,
    expired: Vec<RuleId>,
}

impl BeforeExpiry {
    /// Returns `None` if no rule of the policy has expired.
    pub fn of(policy: &Evaluator) -> Option<Self> {
        Self::with(policy, || Evaluator::new(policy.compiled().with_expired_rules()).ok())
    }

    /// Puts back only the claim's rules. Returns `None` if none of those has expired.
    pub fn of_claim(claimed: &ClaimedPolicy) -> Option<Self> {
        Self::with(&claimed.evaluator, || claimed.pool.narrowed_by(&claimed.claim).ok())
    }

    fn with(policy: &Evaluator, as_written: impl FnOnce() -> Option<Evaluator>) -> Option<Self> {
        let last_end = policy.compiled().expired_rules().filter_map(|rule| Some(rule.expires?.end())).max()?;
        let evaluator = as_written()?;
        let expired = evaluator.rules().filter(|(_, rule)| rule.has_expired(last_end)).map(|(id, _)| id).collect();
        Some(Self { evaluator, expired })
    }

    /// For traffic that is now blocked, returns the expired rule that allowed it, if one did.
    pub fn rule_allowing(&self, to: &Destination, address: Option<IpAddr>, request: Option<&Request>) -> Option<&Rule> {
        let (evaluator, simulator) = (&self.evaluator, Simulator::new(&self.evaluator));
        let connection = simulator.simulate(to, address);
        let request = RequestSimulation::of(&simulator, to, &connection, request);
        let decision = request.map_or(connection.decision, |request| request.ruling.decision);
        if decision.verdict != Verdict::Allowed {
            return None;
        }
        // The deciding rule may be a permanent one that needed an expired rule, for the lookup or for port 853.
        let matches = |id: &&RuleId| match evaluator.rule(**id).map(|rule| (&rule.target, &rule.ports)) {
            Some((Target::Addresses { .. }, ports)) => {
                ports.contains(to.port) && connection.address.is_some_and(|at| evaluator.addresses(**id).contains(at))
            }
            _ => connection.lookup.as_ref().is_some_and(|lookup| lookup.allows.contains(id)),
        };
        let deciding = self.expired.iter().find(|id| decision.basis == Basis::Rule(**id));
        evaluator.rule(*deciding.or_else(|| self.expired.iter().find(matches))?)
    }
}

#[cfg(test)]
mod tests {
    use egress_policy::Time;

    use super::*;
    use crate::review::test_policies::with_rules;

    fn expired_rule_allowing(rules: &str, to: &str) -> Option<String> {
        let before = BeforeExpiry::of(&with_rules(rules).at(Time::MAX).unwrap())?;
        before.rule_allowing(&to.parse().unwrap(), None, None)?.target.text()
    }

    #[test]
    fn block_is_attributed_only_to_an_expired_rule_that_would_allow_the_traffic() {
        let rules = "{action: allow, target: '*.test', ports: [22], expires: 2027-01-31},
            {action: allow, target: a.test, ports: [443], expires: 2027-01-31}";
        assert_eq!(expired_rule_allowing(rules, "a.test:443").unwrap(), "a.test");
        assert_eq!(expired_rule_allowing(rules, "a.test:80"), None);
        assert_eq!(expired_rule_allowing("{action: allow, target: a.test}", "b.test:443"), None);
    }

    #[test]
    fn expired_rule_is_found_when_a_permanent_rule_decides() {
        let lookup = "{action: allow, ports: [443]}, {action: allow, target: a.test, ports: [22], expires: 2027-01-31}";
        assert_eq!(expired_rule_allowing(lookup, "a.test:443").unwrap(), "a.test");
        let port_853 = "{action: allow, target: 198.51.100.0/24},
            {action: allow, target: 198.51.100.7, ports: [853], expires: 2027-01-31}";
        assert_eq!(expired_rule_allowing(port_853, "198.51.100.7:853").unwrap(), "198.51.100.7");
    }
}
