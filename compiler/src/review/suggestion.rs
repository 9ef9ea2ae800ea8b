//! Builds the rules that `explain` and `why` suggest, and tries them on a copy of the policy first.

use std::net::IpAddr;

use egress_policy::advice::{Blocked, Suggestion};
use egress_policy::{
    Action, Code, Destination, Diagnostic, Diagnostics, Evaluator, Host, PortSet, Request, Rule, Source, Target, lint,
};

/// Describes a blocked destination. `address` is the one that its domain is known to resolve to.
pub fn blocked<'a>(to: &'a Destination, address: Option<IpAddr>, request: Option<&'a Request>) -> Blocked<'a> {
    match &to.host {
        Host::Name(name) => Blocked::new(Some(name.as_str()), address, Some(to.port), request),
        Host::Address(address) => Blocked::new(None, Some(*address), Some(to.port), None),
        Host::Pod { .. } => Blocked::new(None, address, Some(to.port), None),
    }
}

/// Builds an allow rule to suggest for pods or a Service, which `egress_policy::advice` knows nothing of.
pub fn allow(target: Target, ports: PortSet) -> Rule {
    Rule::new(Action::Allow, target, ports, Source::new(Suggestion::FILE, "").locate(0..0))
}

/// Where suggested rules are inserted. Domain rules are evaluated in order, so only a first rule overrides a deny.
#[derive(Clone, Copy)]
pub enum Position {
    First,
    Last,
}

/// A copy of a policy with suggested rules added.
pub struct AmendedPolicy {
    pub evaluator: Evaluator,
}

impl AmendedPolicy {
    pub fn new(policy: &Evaluator, suggested: &[Rule], position: Position) -> Result<Self, Diagnostic> {
        let mut compiled = policy.compiled().clone();
        let index = match position {
            Position::First => 0,
            Position::Last => compiled.policy.rules.len(),
        };
        compiled.policy.rules.splice(index..index, suggested.iter().cloned());
        Ok(Self { evaluator: Evaluator::new(compiled)? })
    }

    /// Returns the `unreachable-pods` warning that the compiler would report for a suggested rule, if there is one.
    pub fn unreachable_pods_warning(&self) -> Option<Diagnostic> {
        let mut warnings = Diagnostics::default();
        lint(&self.evaluator, &mut warnings);
        let is_suggested =
            |warning: &Diagnostic| warning.location().is_some_and(|at| at.source.name() == Suggestion::FILE);
        warnings.iter().find(|warning| warning.code == Code::UnreachablePods && is_suggested(warning)).cloned()
    }
}

#[cfg(test)]
mod tests {
    use egress_policy::Port;

    use super::*;
    use crate::review::test_policies::with_rules;

    fn allow_domain(domain: &str) -> Rule {
        allow(Target::Name { pattern: domain.parse().unwrap(), within: Vec::new() }, PortSet::single(Port::tcp(443)))
    }

    #[test]
    fn only_a_suggestion_in_first_position_overrides_a_deny() {
        let policy = with_rules("{action: deny, target: a.test}");
        let resolves = |position| {
            let amended = AmendedPolicy::new(&policy, &[allow_domain("a.test")], position).unwrap();
            amended.evaluator.lookup("a.test").decision.verdict.passes()
        };
        assert_eq!([Position::First, Position::Last].map(resolves), [true, false]);
    }

    #[test]
    fn only_a_warning_about_a_suggested_rule_is_returned() {
        let policy = with_rules("{action: allow, target: redis.data.svc.cluster.local}");
        let warns = |domain| {
            AmendedPolicy::new(&policy, &[allow_domain(domain)], Position::Last)
                .unwrap()
                .unreachable_pods_warning()
                .is_some()
        };
        assert_eq!(["a.test", "web.data.svc.cluster.local"].map(warns), [false, true]);
    }
}
