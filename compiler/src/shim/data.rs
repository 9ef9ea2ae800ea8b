//! The policy as the module's data. `js/decide.mjs` and `js/lists.mjs` declare its types.

use std::net::{IpAddr, Ipv4Addr};

use egress_policy::{
    Action, AddressSet, DomainPattern, PathPattern, PortSet, Region, RequestMatch, Rule, RuleId, Sets, address,
};
use serde_json::{Value, json};

use super::view::{View, own_machine, tcp};

pub fn rules(view: &View) -> Value {
    let evaluator = view.evaluator;
    json!({
        "defaultAction": if evaluator.default_verdict().passes() { "allow" } else { "deny" },
        "names": evaluator.rules().filter_map(|(id, rule)| name_rule(view, id, rule)).collect::<Value>(),
        "openPorts": ports(&view.name_ports(evaluator.allowed())),
        "closedPorts": ports(&view.name_ports(evaluator.closed())),
        "openAddresses": region(&view.open_addresses()),
    })
}

/// What holds for a list that replaces the rules. `bare` is the policy without its own.
pub fn list_context(bare: &View, sets: &Sets) -> Value {
    let (evaluator, compiled) = (bare.evaluator, bare.evaluator.compiled());
    let apex = compiled.policy.wildcard_apex;
    let sets = sets.iter().map(|(name, set)| {
        (format!("@{name}"), set.members.iter().map(|it| names(&it.pattern, &it.ports, apex)).collect::<Value>())
    });
    json!({
        "wildcardApex": apex,
        "closedPorts": ports(&bare.name_ports(evaluator.closed())),
        "closedAddresses": region(evaluator.denied()),
        "protectedRanges": compiled.facts.protected().chain(&own_machine()).map(address::show).collect::<Value>(),
        "sets": sets.collect::<Value>(),
    })
}

fn name_rule(view: &View, id: RuleId, rule: &Rule) -> Option<Value> {
    let names = names(rule.pattern()?, &rule.ports, view.evaluator.compiled().policy.wildcard_apex);
    let mut entries = serde_json::Map::from_iter([("action".to_owned(), json!(rule.action.as_str()))]);
    entries.extend(names.as_object()?.clone());
    if !rule.http.is_empty() {
        entries.insert("http".to_owned(), rule.http.iter().map(request_match).collect());
    }
    if rule.action == Action::Allow && view.is_confined(id, rule) {
        entries.insert("within".to_owned(), json!(true));
    }
    Some(entries.into())
}

fn names(pattern: &DomainPattern, on: &PortSet, apex: bool) -> Value {
    let covers = match (pattern.wildcard, apex) {
        (false, _) => "name",
        (true, false) => "subdomains",
        (true, true) => "both",
    };
    json!({"name": pattern.base.as_str(), "covers": covers, "ports": ports(on)})
}

fn request_match(requests: &RequestMatch) -> Value {
    let texts = |paths: &[PathPattern]| paths.iter().map(ToString::to_string).collect::<Vec<_>>();
    let lists = [
        ("methods", requests.methods.clone()),
        ("paths", texts(&requests.paths)),
        ("notMethods", requests.not_methods.clone()),
        ("notPaths", texts(&requests.not_paths)),
    ];
    lists.into_iter().filter(|(_, list)| !list.is_empty()).collect()
}

fn ports(ports: &PortSet) -> Value {
    tcp(ports).port_ranges().map(|range| json!([range.first, range.last])).collect()
}

fn region(region: &Region) -> Value {
    let groups = Region::group(region.by_ports().into_iter().map(|(on, addresses)| (addresses, tcp(&on))));
    groups.iter().map(|(on, addresses)| json!({"ranges": ranges(addresses), "ports": ports(on)})).collect()
}

/// Each as a CIDR if it is one, else as `first-last`.
fn ranges(addresses: &AddressSet) -> Value {
    // The module judges these as IPv4 addresses.
    let mapped = [Ipv4Addr::UNSPECIFIED, Ipv4Addr::BROADCAST].map(|end| IpAddr::V6(end.to_ipv6_mapped()));
    let addresses = addresses.subtract(&AddressSet::from_ranges([mapped.into()]));
    let text = |&(first, last)| match AddressSet::from_ranges([(first, last)]).networks().as_slice() {
        [network] => address::show(network),
        _ => format!("{first}-{last}"),
    };
    addresses.ranges().iter().map(text).collect()
}
