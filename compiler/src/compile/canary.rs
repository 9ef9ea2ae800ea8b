//! Finds out whether a policy blocks the profile's canary. A start gate works only if it does.

use std::net::IpAddr;

use egress_policy::{Canary, Code, Diagnostic, Evaluator, Facts, Host, Point, Port, Target};
use egress_tiers::Profile;
use ipnet::IpNet;

use super::plan::rules::EgressRule;
use super::plan::sidecar::plan_sidecar;
use super::service_name::ServiceName;

const USUAL_API_SERVER_PORT: u16 = 6443;

/// Whether the NetworkPolicies of some pods block the profile's canary.
pub(crate) enum CanaryStatus<'a> {
    /// The profile has no canary, or these pods do not need a start gate.
    Absent,
    /// The NetworkPolicies allow the canary, so a start gate would never open.
    Allowed(&'a Canary),
    Blocked(&'a Canary),
}

impl<'a> CanaryStatus<'a> {
    /// Returns the status for pods with the sidecar. They need a start gate only if the sidecar delegates some IP range
    /// to the CNI.
    pub fn for_sidecar(evaluator: &Evaluator, profile: &'a Profile) -> Self {
        let Some(canary) = profile.start_gate.canary().filter(|_| !evaluator.delegated().is_empty()) else {
            return Self::Absent;
        };
        let plan = plan_sidecar(evaluator, profile);
        Self::under_rules(&[plan.base, plan.names].concat(), canary, evaluator)
    }

    /// Returns the status for pods whose only egress rules are `rules`.
    pub fn under_rules(rules: &[EgressRule], canary: &'a Canary, policy: &Evaluator) -> Self {
        let admits = |(address, port): (IpAddr, u16)| rules.iter().any(|rule| rule.admits(address, Port::tcp(port)));
        let by_pod_rule =
            service(canary, policy).is_some_and(|service| service.pod_rule(policy, Port::tcp(canary.port)).is_some());
        let is_allowed = by_pod_rule || endpoints(canary, policy).into_iter().any(admits);
        if is_allowed { Self::Allowed(canary) } else { Self::Blocked(canary) }
    }

    pub fn usable_canary(&self) -> Option<&'a Canary> {
        if let Self::Blocked(canary) = self { Some(canary) } else { None }
    }

    /// Returns a warning if the canary is allowed. `subject` names what allows it, such as `this policy`.
    pub fn warning(&self, subject: &str) -> Option<Diagnostic> {
        let Self::Allowed(canary) = self else { return None };
        let message = format!("{subject} allows the canary {canary}, so its pods get no start gate");
        let help = "they may reach forbidden pods and Services while they start; set `startGate.canary` to \
            a destination that no policy allows";
        Some(Diagnostic::warning(Code::NoStartGate, message).help(help))
    }
}

fn service(canary: &Canary, policy: &Evaluator) -> Option<ServiceName> {
    let Host::Name(name) = &canary.host else { return None };
    ServiceName::of(name.as_str(), policy)
}

/// Returns the addresses and ports that a NetworkPolicy may see for a connection to the canary, as far as the profile
/// shows. For a Service, those are the addresses of its endpoints.
fn endpoints(canary: &Canary, policy: &Evaluator) -> Vec<(IpAddr, u16)> {
    let (facts, service) = (&policy.compiled().facts, service(canary, policy));
    let mut endpoints = Vec::new();
    let is_api_service = match &canary.host {
        Host::Address(address) => {
            endpoints.push((*address, canary.port));
            // The API server's Service has the first address of the Service range. If that range is unknown, any
            // private canary on port 443 may be that Service.
            let is_first = |range: &IpNet| range.network().successor() == Some(*address);
            facts.service_cidrs.iter().any(is_first)
                || (facts.service_cidrs.is_empty() && canary.port == 443 && !facts.public().contains(*address))
        }
        // An external domain may resolve to any public address, so the first address of each public range is tested.
        Host::Name(name) if service.is_none() && !facts.is_service_name(name.as_str()) => {
            endpoints.extend(facts.public().ranges().iter().map(|(first, _)| (*first, canary.port)));
            false
        }
        _ => service.is_some_and(|name| name.service == "kubernetes" && name.namespace.as_deref() == Some("default")),
    };
    if is_api_service {
        endpoints.extend(api_servers(policy));
    }
    endpoints
}

/// Returns the likely endpoints of the API server: the single IP addresses that the profile protects, and the private
/// ones that a rule names, on the API server's usual port.
fn api_servers(policy: &Evaluator) -> Vec<(IpAddr, u16)> {
    let is_single = |range: &&IpNet| range.prefix_len() == range.max_prefix_len();
    let protected = policy.compiled().facts.protected_cidrs.iter().filter(is_single);
    let protected = protected.flat_map(|host| Facts::API_SERVER_PORTS.map(|port| (host.addr(), port)));
    let in_rules = policy.rules().filter_map(|(_, rule)| match &rule.target {
        Target::Addresses { network, .. } if !rule.ports.is_all() => network.as_ref().filter(is_single),
        _ => None,
    });
    let in_rules = in_rules.filter(|host| !policy.public().contains(host.addr()));
    protected.chain(in_rules.map(|host| (host.addr(), USUAL_API_SERVER_PORT))).collect()
}
