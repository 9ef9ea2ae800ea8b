//! Keeps a gateway's canary closed, and finds out whether a policy leaves the profile's canary closed.

use std::net::IpAddr;

use egress_policy::sidecar_ports::CANARY;
use egress_policy::{
    Action, AddressSet, Canary, Code, CompiledPolicy, Diagnostic, Evaluator, Facts, Host, PodSelector, Point, Port,
    PortSet, Region, Target,
};
use egress_tiers::Profile;

use super::{EgressRule, plan, upstream_rules};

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
        Self::under(&[plan.base, plan.names, upstream_rules(profile)].concat(), canary, &profile.facts)
    }

    /// For pods that only these rules select.
    pub fn under(rules: &[EgressRule], canary: &'a Canary, facts: &Facts) -> Self {
        let admits = |(address, port): (IpAddr, u16)| rules.iter().any(|rule| rule.admits(address, Port::tcp(port)));
        if endpoints(canary, facts).into_iter().any(admits) { Self::Allowed(canary) } else { Self::Closed(canary) }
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

/// Where a NetworkPolicy may see a connection to the canary, as far as the profile tells.
fn endpoints(canary: &Canary, facts: &Facts) -> Vec<(IpAddr, u16)> {
    let is_api_service = match &canary.host {
        Host::Address(address) => facts.service_cidrs.iter().any(|range| range.network().successor() == Some(*address)),
        Host::Name(name) => {
            name.as_str() == "kubernetes.default" || name.as_str().starts_with("kubernetes.default.svc")
        }
        Host::Pod { .. } => false,
    };
    let mut endpoints = Vec::new();
    match &canary.host {
        Host::Address(address) => endpoints.push((*address, canary.port)),
        // A name outside the cluster may have any public address, so the start of each public range stands for it.
        Host::Name(name) if !facts.is_service_name(name.as_str()) => {
            endpoints.extend(facts.public().ranges().iter().map(|(first, _)| (*first, canary.port)));
        }
        _ => {}
    }
    if is_api_service {
        let hosts = facts.protected_cidrs.iter().filter(|range| range.prefix_len() == range.max_prefix_len());
        endpoints.extend(hosts.flat_map(|host| Facts::API_SERVER_PORTS.map(|port| (host.addr(), port))));
    }
    endpoints
}
