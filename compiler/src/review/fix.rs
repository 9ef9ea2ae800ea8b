//! Words how to allow a blocked destination. The rule comes from `egress_policy::advice`, and is suggested only after
//! it has been tried on a copy of the policy.

use std::net::IpAddr;

use egress_policy::advice::{NoRule, check_guardrails, narrowest_exception, narrowest_rule};
use egress_policy::{
    Basis, Destination, Evaluator, Host, PodSelector, PortSet, Request, Rule, Target, Verdict, guardrails, printable,
};
use egress_tiers::Profile;

use super::simulator::{Simulation, Simulator};
use super::suggestion::{self, AmendedPolicy, Position};
use crate::compile::service_name::ServiceName;
use crate::compile::warnings::platform;

const REMOVE_GUARDRAIL: &str = "no policy can allow it; the entry must be removed from the profile's guardrails";
const NARROW_IP_DENY: &str = "narrow the deny rule with `except` or `ports`";
const EXCEEDS_CEILING: &str = "a rule for it would exceed the profile's ceiling";

#[derive(Clone)]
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
    pub request: Option<&'a Request>,
}

impl FixFinder<'_> {
    /// Returns the fix for the connection, or `None` if nothing blocks it.
    pub fn fix(&self, simulation: &Simulation) -> Option<Fix> {
        if simulation.decision.verdict == Verdict::Allowed {
            return None;
        }
        if matches!(simulation.decision.basis, Basis::Rule(id) if self.evaluator.is_guardrail(id)) {
            return Some(advice_only(REMOVE_GUARDRAIL));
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
        if matches!(simulation.decision.basis, Basis::Rule(_)) && simulation.address.is_some() {
            return Some(advice_only(NARROW_IP_DENY));
        }
        Some(match &self.to.host {
            Host::Pod { .. } if self.profile.facts.dns.is_none() => {
                advice_only("this profile does not describe a cluster; give a cluster's profile with `--profile`")
            }
            Host::Pod { namespace, labels } => {
                let pods = PodSelector { namespace: Some(namespace.clone()), labels: labels.clone() };
                self.tried("add".to_owned(), suggestion::allow(Target::Pods(pods), PortSet::single(self.to.port)))
            }
            // A rule with `http` turns on decryption, so a connection gets one only if no other rule is safe.
            _ => match self.narrowest(None, simulation.decision.basis) {
                Err(NoRule::NeedsRequest | NoRule::NeedsWithin) if self.request.is_some() => {
                    self.fix_request(simulation.decision.basis)
                }
                found => found.unwrap_or_else(|reason| self.without_rule(reason)),
            },
        })
    }

    /// Returns the fix for the request. `basis` is what blocked it.
    pub fn fix_request(&self, basis: Basis) -> Fix {
        self.narrowest(self.request, basis).unwrap_or_else(|reason| self.without_rule(reason))
    }

    fn narrowest(&self, request: Option<&Request>, basis: Basis) -> Result<Fix, NoRule> {
        let blocked = suggestion::blocked(self.to, self.given_address, request);
        let (add, suggestion) = match narrowest_rule(self.evaluator, &blocked) {
            Err(NoRule::Denied(id)) => {
                let add = match self.evaluator.rule(id) {
                    Some(deny) if basis != Basis::Rule(id) => format!("add above the deny rule at {}", deny.location),
                    _ => "add above the deny rule".to_owned(),
                };
                (add, narrowest_exception(self.evaluator, &blocked)?)
            }
            found => ("add".to_owned(), found?),
        };
        let fix = match suggestion.narrower_set(&self.profile.sets) {
            Some((set, requests)) => format!("allow the set @{set} for only {requests}; or, for every request, {add}"),
            None => add,
        };
        let fix = self.tried(fix, suggestion.rule.clone());
        if fix.rule.is_some() {
            check_guardrails(self.evaluator, &suggestion)?;
        }
        Ok(fix)
    }

    /// Says what the policy's author can do if no rule is suggested.
    fn without_rule(&self, reason: NoRule) -> Fix {
        advice_only(match reason {
            NoRule::Guardrail(_) => REMOVE_GUARDRAIL.to_owned(),
            NoRule::Denied(id) => match self.evaluator.rule(id) {
                Some(deny) => format!("{NARROW_IP_DENY}: {deny} ({})", deny.location),
                None => NARROW_IP_DENY.to_owned(),
            },
            NoRule::Ceiling => EXCEEDS_CEILING.to_owned(),
            NoRule::EncryptedDns if matches!(self.to.host, Host::Name(_)) => {
                "allow the domain, and add an IP rule for its address whose `ports` list 853".to_owned()
            }
            NoRule::EncryptedDns => format!("{reason}; if you accept that, add an IP rule whose `ports` list 853"),
            NoRule::AmbiguousRequest => {
                "send the path in its normalized form, or cover every interpretation of it in one rule".to_owned()
            }
            NoRule::NeedsRequest if self.request.is_none() => {
                format!("{reason}; give a URL and `--method` to get the rule")
            }
            NoRule::NeedsRequest | NoRule::NeedsWithin => reason.to_string(),
            _ => format!("no rule is suggested: {reason}"),
        })
    }

    /// Returns the advice to add a rule if that works, and otherwise what to do instead.
    fn tried(&self, advice: String, rule: Rule) -> Fix {
        self.obstacle(&rule).map_or(Fix { advice, rule: Some(rule) }, advice_only)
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
                return Some(format!("{EXCEEDS_CEILING}: {}", printable(row)));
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
        let fix = FixFinder { evaluator, profile, to, given_address: None, request: None }.fix(&simulation)?;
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
