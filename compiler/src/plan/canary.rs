//! Keeps a gateway's canary closed, and finds out whether a policy leaves the profile's canary closed.

use std::net::IpAddr;

use egress_policy::sidecar_ports::CANARY;
use egress_policy::{
    Action, AddressSet, Canary, Code, CompiledPolicy, Diagnostic, Evaluator, Facts, Host, PodSelector, Point, Port,
    PortSet, Region, Target,
};
use egress_tiers::Profile;
use ipnet::IpNet;

use super::{EgressRule, plan, upstream_rules};
use crate::service_name::ServiceName;

const USUAL_API_SERVER_PORT: u16 = 6443;

pub(crate) fn port() -> PortSet {
    PortSet::single(Port::tcp(CANARY))
}

/// Every address that a pod may have.
pub(crate) fn pod_addresses(facts: &Facts) -> AddressSet {
    match facts.pod_cidrs.as_slice() {
        [] => facts.ip_families.addresses().subtract(&Facts::default().public()),
        known => AddressSet::from_networks(known),
    }
}

/// The canary's port everywhere, except where an address rule lists it and no gateway can be.
pub(crate) fn closed_addresses(evaluator: &Evaluator) -> Region {
    let facts = &evaluator.compiled().facts;
    let listing = evaluator.rules().filter(|(_, rule)| {
        let is_address_allow = rule.action == Action::Allow && matches!(rule.target, Target::Addresses { .. });
        is_address_allow && !rule.ports.is_all() && rule.ports.overlaps(&port())
    });
    let listed: Vec<AddressSet> = listing.map(|(id, _)| evaluator.addresses(id)).collect();
    let open = AddressSet::union_of(&listed).subtract(&pod_addresses(facts));
    Region::new(&facts.ip_families.addresses().subtract(&open), &port())
}

/// The same for a pod rule with these ports: it keeps the port only if it lists it, for another namespace.
pub(crate) fn is_closed_to_pods(policy: &CompiledPolicy, pods: &PodSelector, ports: &PortSet) -> bool {
    let is_elsewhere = pods.namespace.as_deref().zip(policy.namespace()).is_some_and(|(theirs, ours)| theirs != ours);
    ports.is_all() || !is_elsewhere
}

/// What the profile's canary means for some pods.
pub(crate) enum Gate<'a> {
    /// The profile has no canary, or these pods have no use for one.
    Absent,
    /// Their NetworkPolicy allows it, so a gate would never open.
    Allowed(&'a Canary),
    Closed(&'a Canary),
}

impl<'a> Gate<'a> {
    /// For pods with the sidecar, which need a gate only for what it leaves to the CNI.
    pub fn of_sidecar(evaluator: &Evaluator, profile: &'a Profile) -> Self {
        let Some(canary) = profile.start_gate.canary().filter(|_| !evaluator.delegated().is_empty()) else {
            return Self::Absent;
        };
        let plan = plan(evaluator, true);
        Self::under(&[plan.base, plan.names, upstream_rules(profile)].concat(), canary, evaluator)
    }

    /// For pods that only these rules of a policy select.
    pub fn under(rules: &[EgressRule], canary: &'a Canary, policy: &Evaluator) -> Self {
        let admits = |(address, port): (IpAddr, u16)| rules.iter().any(|rule| rule.admits(address, Port::tcp(port)));
        let by_pod_rule =
            service(canary, policy).is_some_and(|it| it.pod_rule(policy, Port::tcp(canary.port)).is_some());
        let is_allowed = by_pod_rule || endpoints(canary, policy).into_iter().any(admits);
        if is_allowed { Self::Allowed(canary) } else { Self::Closed(canary) }
    }

    pub fn canary(&self) -> Option<&'a Canary> {
        if let Self::Closed(canary) = self { Some(canary) } else { None }
    }

    /// `subject` is what allows the canary, such as `this policy`.
    pub fn warning(&self, subject: &str) -> Option<Diagnostic> {
        let Self::Allowed(canary) = self else { return None };
        let message = format!("{subject} allows the canary {canary}, so its pods get no start gate");
        let help =
            "they may reach forbidden pods and Services as they start; give `startGate` a canary that no policy allows";
        Some(Diagnostic::warning(Code::NoStartGate, message).help(help))
    }
}

fn service(canary: &Canary, policy: &Evaluator) -> Option<ServiceName> {
    let Host::Name(name) = &canary.host else { return None };
    ServiceName::of(name.as_str(), policy)
}

/// Where a NetworkPolicy may see a connection to the canary, as far as the profile tells.
fn endpoints(canary: &Canary, policy: &Evaluator) -> Vec<(IpAddr, u16)> {
    let (facts, service) = (&policy.compiled().facts, service(canary, policy));
    let mut endpoints = Vec::new();
    let is_api_service = match &canary.host {
        Host::Address(address) => {
            endpoints.push((*address, canary.port));
            // It has the first address of the Service range. If that is unknown, any private canary on 443 may be it.
            let is_first = |range: &IpNet| range.network().successor() == Some(*address);
            facts.service_cidrs.iter().any(is_first)
                || (facts.service_cidrs.is_empty() && canary.port == 443 && !facts.public().contains(*address))
        }
        // A name outside the cluster may have any public address, so the start of each public range stands for it.
        Host::Name(name) if service.is_none() && !facts.is_service_name(name.as_str()) => {
            endpoints.extend(facts.public().ranges().iter().map(|(first, _)| (*first, canary.port)));
            false
        }
        _ => service.is_some_and(|it| it.service == "kubernetes" && it.namespace.as_deref() == Some("default")),
    };
    if is_api_service {
        endpoints.extend(api_servers(policy));
    }
    endpoints
}

/// The single addresses that the profile protects, and those that a rule names with the API server's usual port.
fn api_servers(policy: &Evaluator) -> Vec<(IpAddr, u16)> {
    let is_single = |range: &&IpNet| range.prefix_len() == range.max_prefix_len();
    let protected = policy.compiled().facts.protected_cidrs.iter().filter(is_single);
    let protected = protected.flat_map(|host| Facts::API_SERVER_PORTS.map(|port| (host.addr(), port)));
    let named = policy.rules().filter_map(|(_, rule)| match &rule.target {
        Target::Addresses { network, .. } if !rule.ports.is_all() => network.as_ref().filter(is_single),
        _ => None,
    });
    let named = named.filter(|host| !policy.public().contains(host.addr()));
    protected.chain(named.map(|host| (host.addr(), USUAL_API_SERVER_PORT))).collect()
}
