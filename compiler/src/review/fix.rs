//! Finds how to allow a blocked destination. A rule is suggested only after it has been tried on a copy of the policy.

use std::net::IpAddr;

use egress_policy::{
    Basis, Destination, DomainPattern, Evaluator, Host, PodSelector, PortSet, Rule, Target, Verdict, guardrails,
    printable,
};
use egress_tiers::Profile;

use super::simulator::{Simulation, Simulator};
use super::suggestion::{self, AmendedPolicy, Position};
use crate::compile::service_name::ServiceName;
use crate::compile::warnings::platform;

pub struct Fix {
    pub advice: String,
    /// The rule to add, if adding a rule allows the destination.
    pub rule: Option<Rule>,
}

fn advice_only(advice: impl Into<String>) -> Fix {
    Fix { advice: advice.into(), rule: None }
}

/// Finds the fix for one destination.
pub struct FixFinder<'a> {
    pub evaluator: &'a Evaluator,
    pub profile: &'a Profile,
    pub to: &'a Destination,
    /// The IP address that the user said the domain resolves to.
    pub given_address: Option<IpAddr>,
}

impl FixFinder<'_> {
    /// Returns `None` if nothing blocks the destination.
    pub fn fix(&self, simulation: &Simulation) -> Option<Fix> {
        if simulation.decision.verdict == Verdict::Allowed {
            return None;
        }
        if matches!(simulation.decision.basis, Basis::Rule(id) if self.evaluator.is_guardrail(id)) {
            return Some(advice_only(
                "no policy can allow it; the entry must be removed from the profile's guardrails",
            ));
        }
        let address = simulation.address.or(self.given_address);
        if let Some(reason) = address.and_then(|address| self.profile.facts.closed_by_profile(address)) {
            return Some(advice_only(format!("change the profile; this is {reason}")));
        }
        if self.names_a_service() {
            return Some(advice_only(
                "pod rules control access to a Service, so add one for the pods behind it; `egress-compile why POD \
                 DEST` suggests that rule, or check `pod:NAMESPACE/key=value:PORT`",
            ));
        }
        let advice = match (simulation.decision.basis, simulation.address) {
            (Basis::Rule(_), Some(_)) => return Some(advice_only("narrow the deny rule with `except` or `ports`")),
            (Basis::Rule(_), None) => "add above the deny rule",
            _ => "add",
        };
        let target = match &self.to.host {
            Host::Pod { .. } if self.profile.facts.dns.is_none() => {
                return Some(advice_only(
                    "this profile does not describe a cluster; give a cluster's profile with `--profile`",
                ));
            }
            Host::Pod { namespace, labels } => {
                Target::Pods(PodSelector { namespace: Some(namespace.clone()), labels: labels.clone() })
            }
            Host::Name(_) if PortSet::tcp_and_udp(853).contains(self.to.port) => {
                return Some(advice_only(
                    "allow the domain, and add an IP rule for its address whose `ports` list 853",
                ));
            }
            Host::Name(name) => {
                let protected = address.filter(|address| !self.evaluator.public().contains(*address));
                let within = protected.map(|address| self.profile.facts.judged_as(address.into()));
                let pattern = DomainPattern { base: name.clone(), wildcard: false };
                Target::Name { pattern, within: within.into_iter().collect() }
            }
            Host::Address(address) => {
                Target::Addresses { network: Some(self.profile.facts.judged_as((*address).into())), except: Vec::new() }
            }
        };
        let rule = suggestion::allow(target, PortSet::single(self.to.port));
        Some(match self.obstacle(&rule) {
            Some(obstacle) => advice_only(obstacle),
            None => Fix { advice: self.narrower_set().unwrap_or_default() + advice, rule: Some(rule) },
        })
    }

    /// If a domain set allows only some requests to the destination, returns the start of a sentence that offers it.
    fn narrower_set(&self) -> Option<String> {
        let Host::Name(domain) = &self.to.host else { return None };
        let (set, member) = self.profile.sets.with_requests_to(domain.as_str(), &PortSet::single(self.to.port))?;
        Some(format!("allow the set @{set} for only {}; or, for every request, ", member.describe_requests()))
    }

    /// Whether the destination is a Service. A cluster name that resolves to a public address does not count: it is an
    /// ExternalName Service, which a domain rule can allow.
    pub fn names_a_service(&self) -> bool {
        let is_public = self.given_address.is_some_and(|address| self.evaluator.public().contains(address));
        let is_service =
            |name: &str| self.profile.facts.is_cluster_name(name) || ServiceName::of(name, self.evaluator).is_some();
        !is_public && matches!(&self.to.host, Host::Name(name) if is_service(name.as_str()))
    }

    /// If adding `rule` would not allow the destination, returns what to do instead.
    fn obstacle(&self, rule: &Rule) -> Option<String> {
        let amended = match AmendedPolicy::new(self.evaluator, std::slice::from_ref(rule), Position::First) {
            Ok(amended) => amended,
            Err(error) => return Some(error.message),
        };
        let simulator = Simulator::new(&amended.evaluator);
        let simulation = simulator.simulate(self.to, self.given_address);
        if !simulation.decision.verdict.passes() {
            return Some(format!(
                "an allow rule is not enough; first remove this block: {}",
                simulator.reason(self.to, &simulation)
            ));
        }
        if let Some(ceiling) = &self.evaluator.compiled().guardrails.ceiling {
            let excess = guardrails::excess(&amended.evaluator, ceiling).unwrap_or_else(|error| vec![error.message]);
            if let Some(row) = excess.first() {
                return Some(format!("a rule for it would exceed the profile's ceiling: {}", printable(row)));
            }
        }
        if let Some(warning) = amended.unreachable_pods_warning() {
            return warning.help;
        }
        let peers_over_port_limit =
            |evaluator| platform::peers_over_port_limit(evaluator, self.profile).into_values().sum::<usize>();
        (peers_over_port_limit(&amended.evaluator) > peers_over_port_limit(self.evaluator))
            .then(|| platform::PORT_LIMIT_HELP.to_owned())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::review::test_policies::{generic_profile, with_rules};

    /// Returns the advice and the suggested rule.
    fn fix(rules: &str, to: &str) -> Option<(String, Option<String>)> {
        let (evaluator, profile, to) = (&with_rules(rules), &generic_profile(), &to.parse().unwrap());
        let simulation = Simulator::new(evaluator).simulate(to, None);
        let fix = FixFinder { evaluator, profile, to, given_address: None }.fix(&simulation)?;
        Some((fix.advice, fix.rule.map(|rule| rule.to_string())))
    }

    #[test]
    fn a_blocked_domain_gets_a_rule_for_its_port_and_an_allowed_one_gets_no_fix() {
        let allow = "{action: allow, target: a.test, ports: [443]}";
        assert_eq!(fix(allow, "a.test"), None);
        assert_eq!(fix(allow, "a.test:22"), Some(("add".to_owned(), Some("allow a.test on 22".to_owned()))));
    }

    #[test]
    fn a_set_with_request_rules_is_offered_for_its_domain_and_port() {
        let advice = |to| fix("", to).unwrap().0;
        assert_eq!(
            advice("storage.googleapis.com"),
            "allow the set @go-storage for only GET /proxy-golang-org-prod/*; or, for every request, add"
        );
        assert_eq!(["storage.googleapis.com:80", "proxy.golang.org"].map(advice), ["add"; 2]);
    }

    #[test]
    fn no_rule_is_suggested_if_an_ip_deny_would_still_block_the_connection() {
        let (advice, rule) = fix("{action: deny, target: 0.0.0.0/0}", "a.test").unwrap();
        assert!(rule.is_none() && advice.contains("deny 0.0.0.0/0"), "{advice}");
    }
}
