//! Keeps a gateway's canary port closed in every egress rule, so that a start gate can tell when the CNI enforces them.

use egress_policy::sidecar_ports::CANARY;
use egress_policy::{Action, AddressSet, CompiledPolicy, Evaluator, Facts, PodSelector, Port, PortSet, Region, Target};

pub(crate) fn port() -> PortSet {
    PortSet::single(Port::tcp(CANARY))
}

/// Returns every IP address that a pod may have.
pub(crate) fn pod_addresses(facts: &Facts) -> AddressSet {
    match facts.pod_cidrs.as_slice() {
        [] => facts.ip_families.addresses().subtract(&Facts::default().public()),
        known => AddressSet::from_networks(known),
    }
}

/// Returns where the canary port is closed. That is everywhere, except on addresses that no gateway pod can have, and
/// for which an IP rule that the NetworkPolicy enforces by itself lists the port.
pub(crate) fn closed_region(evaluator: &Evaluator) -> Region {
    let facts = &evaluator.compiled().facts;
    let rules_with_port = evaluator.rules().filter(|(_, rule)| {
        let is_address_allow = rule.action == Action::Allow && matches!(rule.target, Target::Addresses { .. });
        is_address_allow
            && !evaluator.compiled().needs_filter(rule)
            && !rule.ports.is_all()
            && rule.ports.overlaps(&port())
    });
    let listed: Vec<AddressSet> = rules_with_port.map(|(id, _)| evaluator.addresses(id)).collect();
    let open = AddressSet::union_of(&listed).subtract(&pod_addresses(facts));
    Region::new(&facts.ip_families.addresses().subtract(&open), &port())
}

/// Returns whether the canary port is closed in a pod rule with these ports. The rule keeps the port only if it lists
/// it explicitly and is for another namespace.
pub(crate) fn is_closed_to_pods(policy: &CompiledPolicy, pods: &PodSelector, ports: &PortSet) -> bool {
    let is_elsewhere = pods.namespace.as_deref().zip(policy.namespace()).is_some_and(|(target, own)| target != own);
    ports.is_all() || !is_elsewhere
}
