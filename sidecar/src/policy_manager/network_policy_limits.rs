//! Finds what a policy from the API allows, but the NetworkPolicies of the compiled policy still block.

use std::collections::HashSet;

use egress_policy::{
    Action, CompiledPolicy, Diagnostic, Evaluator, Layout, Port, PortSet, Region, Rule, Target, labels,
};

/// At most this many rules are listed.
const MAX_WARNINGS: usize = 20;

/// Returns every address and port that the policy's rules could allow, directly or through a domain rule.
pub(super) fn openable(evaluator: &Evaluator) -> Region {
    let by_name = evaluator.name_region(evaluator.live_name_allows().map(|(id, _)| id));
    evaluator.allowed().union(&by_name).subtract(evaluator.denied())
}

/// Returns a sentence for each part of `edited` that the NetworkPolicies of `compiled` block.
pub(super) fn warnings(
    edited: &CompiledPolicy,
    compiled: &CompiledPolicy,
    has_upstream_proxy: bool,
) -> Result<Vec<String>, Diagnostic> {
    let (edited, compiled) = (Evaluator::new(edited.clone())?, Evaluator::new(compiled.clone())?);
    let open = open_region(&edited, &compiled, has_upstream_proxy);
    let blocked_part = |asked: Region, open: &Region| {
        let asked = asked.subtract(edited.denied());
        let given = asked.intersect(open);
        let given_ports = given.ports();
        if asked.subtract(open).is_empty() {
            None
        } else if given.is_empty() {
            Some("all of it".to_owned())
        } else if asked.intersect(&Region::new(&asked.addresses(), &given_ports)).subtract(open).is_empty() {
            Some(format!("every port but {given_ports}"))
        } else {
            Some("some of its IP addresses and ports".to_owned())
        }
    };
    let open_to_domains = open.intersect(&forwarded_region(&compiled));
    let mut found = Vec::new();
    // The compiler has already warned about its own rules, unless the write has removed a deny that limited them.
    let keeps_denies = compiled.denied().subtract(edited.denied()).is_empty();
    let known: HashSet<_> = compiled.rules().map(|(_, rule)| rule.meaning()).filter(|_| keeps_denies).collect();
    // A gateway's clients connect to an IP address directly, past the gateway.
    let open_to_addresses = compiled.compiled().layout().select(open.clone(), compiled.open());
    if edited.default_verdict().passes() {
        let part = blocked_part(Region::new(edited.public(), &PortSet::all()), &open);
        found.extend(part.map(|part| ("what the default action allows".to_owned(), part)));
    }
    for (id, rule) in
        edited.rules().filter(|(_, rule)| rule.action == Action::Allow && !known.contains(&rule.meaning()))
    {
        let asked = || Region::new(&edited.addresses(id), &rule.ports);
        let part = match rule.target {
            Target::Pods(_) => (!allows_pods(&compiled, rule)).then(|| "some or all of it".to_owned()),
            Target::Name { .. } => blocked_part(asked(), &open_to_domains),
            Target::Addresses { .. } => blocked_part(asked(), &open_to_addresses),
        };
        found.extend(part.map(|part| (format!("`{rule}`"), part)));
        if found.len() == MAX_WARNINGS {
            break;
        }
    }
    let sentence = |(subject, part)| {
        format!("{subject}: the NetworkPolicy still blocks {part}; add it to the policy file, and apply that")
    };
    Ok(found.into_iter().map(sentence).collect())
}

/// Returns what the NetworkPolicies let the sidecar or the gateway reach.
fn open_region(edited: &Evaluator, compiled: &Evaluator, has_upstream_proxy: bool) -> Region {
    let public_ports = match compiled.compiled().layout() {
        // The NetworkPolicy sees only the connection to the upstream proxy.
        Layout::Gateway if has_upstream_proxy => return everywhere(compiled, &PortSet::all()),
        _ if compiled.default_verdict().passes() => PortSet::all(),
        _ => PortSet::default(),
    };
    let by_default = Region::new(compiled.public(), &public_ports).subtract(compiled.denied());
    let proxied = if has_upstream_proxy && edited.inspects() { tcp_ports([80, 443]) } else { PortSet::default() };
    openable(compiled).union(&by_default).union(&everywhere(compiled, &proxied))
}

/// Returns what the connections to a domain can get to. A gateway's Service has only the ports of the compiled policy.
fn forwarded_region(compiled: &Evaluator) -> Region {
    match compiled.compiled().gateway_address() {
        Some(_) => everywhere(compiled, &tcp_ports(compiled.gateway_listeners().into_keys())),
        None => everywhere(compiled, &PortSet::all()),
    }
}

fn everywhere(policy: &Evaluator, ports: &PortSet) -> Region {
    Region::new(&policy.compiled().facts.ip_families.addresses(), ports)
}

fn tcp_ports(numbers: impl IntoIterator<Item = u16>) -> PortSet {
    PortSet::from_ranges(numbers.into_iter().map(|number| (Port::tcp(number), Port::tcp(number))))
}

fn allows_pods(compiled: &Evaluator, rule: &Rule) -> bool {
    let own_namespace = compiled.compiled().namespace();
    let covers = |other: &&Rule| {
        other.pods().zip(rule.pods()).is_some_and(|(wide, narrow)| {
            wide.namespace.as_deref().or(own_namespace) == narrow.namespace.as_deref().or(own_namespace)
                && labels::selects(&wide.labels, &narrow.labels)
        })
    };
    let covering = compiled.pod_rules().map(|(_, other)| other).filter(covers);
    PortSet::union_of(covering.map(|other| &other.ports)).covers(&rule.ports)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::decision::snapshot_of;

    #[test]
    fn write_to_a_gateway_warns_only_of_new_rules_that_its_clients_cannot_use() {
        let policy = |entries: &str| {
            let keys = "layout: gateway, gateway: {address: 10.43.0.200}";
            snapshot_of(&format!("{{{keys}, allowList: [a.test, 198.51.100.0/24, {entries}]}}")).own_policy()
        };
        let count = |entry| warnings(&policy(entry), &policy(""), false).unwrap().len();
        assert_eq!(["", "b.test:443", "198.51.100.7:22"].map(count), [0; 3]);
        assert_eq!(["b.test:22", "203.0.113.5:443", "198.51.100.7:853"].map(count), [1; 3]);
    }
}
