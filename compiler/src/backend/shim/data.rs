//! Converts a policy to the data of the generated module. `js/decide.mjs` and `js/lists.mjs` declare the data's types.

use std::net::{IpAddr, Ipv4Addr};

use egress_policy::{
    Action, AddressSet, Diagnostic, DomainPattern, Member, PathPattern, PortSet, Region, RequestMatch, Rule, RuleId,
    RuleMeaning, Sets, Time, address,
};
use serde_json::{Value, json};

use super::view::{BrowserView, local_ipv6_addresses, tcp};

pub fn rules(view: &BrowserView) -> Result<Value, Diagnostic> {
    let (evaluator, permanent) = (view.evaluator, view.evaluator.at(Time::MAX)?);
    let mut rules = json!({
        "defaultAction": if evaluator.default_verdict().passes() { "allow" } else { "deny" },
        "names": evaluator.rules().filter_map(|(id, rule)| domain_rule(view, id, rule)).collect::<Value>(),
        "openPorts": ports(&view.domain_ports(permanent.allowed())),
        "closedPorts": ports(&view.domain_ports(permanent.closed())),
        "openAddresses": region(&view.with(&permanent).open_addresses()),
    });
    let expiring_ip_rule = |(id, rule): (RuleId, &Rule)| {
        let expires = rule.expires.filter(|_| rule.pattern().is_none())?.end().milliseconds();
        let open = view.opened_by(id, rule, permanent.closed());
        Some(json!({"expires": expires, "openPorts": ports(&view.domain_ports(&open)), "openAddresses": region(&open)}))
    };
    let expiring: Vec<Value> = evaluator.rules().filter_map(expiring_ip_rule).collect();
    if let Some(rules) = rules.as_object_mut().filter(|_| !expiring.is_empty()) {
        rules.insert("expiringAddresses".to_owned(), expiring.into());
    }
    Ok(rules)
}

/// Returns the settings that still apply after `updateAllowList` replaces the rules. `without_rules` is the policy with
/// only its tier's rules and its guardrails.
pub fn list_context(without_rules: &BrowserView, sets: &Sets) -> Result<Value, Diagnostic> {
    let (evaluator, compiled) = (without_rules.evaluator, without_rules.evaluator.compiled());
    let apex = compiled.policy.wildcard_apex;
    let sets = sets.iter().map(|(name, set)| {
        (format!("@{name}"), set.members.iter().map(|member| set_member(member, apex)).collect::<Value>())
    });
    let mut context = json!({
        "wildcardApex": apex,
        "closedPorts": ports(&without_rules.domain_ports(evaluator.closed())),
        "closedAddresses": region(evaluator.denied()),
        "protectedRanges": compiled.facts.protected()
            .chain(&local_ipv6_addresses())
            .map(address::show)
            .collect::<Value>(),
        "sets": sets.collect::<Value>(),
    });
    if let Some(keys) = context.as_object_mut() {
        let denied = evaluator.rules().filter_map(|(id, rule)| domain_rule(without_rules, id, rule));
        let denied: Vec<Value> = denied.collect();
        keys.extend((!denied.is_empty()).then(|| ("deniedNames".to_owned(), denied.into())));
        if let Some(ceiling) = &compiled.guardrails.ceiling {
            let ceiling = ceiling.evaluator(&compiled.facts)?;
            keys.insert("ceiling".to_owned(), rules(&BrowserView::new(&ceiling))?);
        }
    }
    Ok(context)
}

fn domain_rule(view: &BrowserView, id: RuleId, rule: &Rule) -> Option<Value> {
    // A browser always sees the host of a URL, so `inspect` makes no difference here.
    let RuleMeaning { action, target: _, ports, inspect: _, http, expires } = rule.meaning();
    let domains = domain_entry(rule.pattern()?, ports, view.evaluator.wildcard_apex(id, rule));
    let mut entries = serde_json::Map::from_iter([("action".to_owned(), json!(action.as_str()))]);
    entries.extend(domains.as_object()?.clone());
    if !http.is_empty() {
        entries.insert("http".to_owned(), http.iter().map(request_match).collect());
    }
    if action == Action::Allow && view.is_restricted_by_within(id, rule) {
        entries.insert("within".to_owned(), json!(true));
    }
    entries.extend(expires.map(|end| ("expires".to_owned(), json!(end.milliseconds()))));
    Some(entries.into())
}

fn set_member(member: &Member, apex: bool) -> Value {
    let mut entry = domain_entry(&member.pattern, &member.ports, apex);
    if let Some(keys) = entry.as_object_mut().filter(|_| !member.http.is_empty()) {
        keys.insert("http".to_owned(), member.http.iter().map(request_match).collect());
    }
    entry
}

fn domain_entry(pattern: &DomainPattern, on_ports: &PortSet, apex: bool) -> Value {
    let covers = match (pattern.wildcard, apex) {
        (false, _) => "name",
        (true, false) => "subdomains",
        (true, true) => "both",
    };
    json!({"name": pattern.base.as_str(), "covers": covers, "ports": ports(on_ports)})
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
    let groups = Region::group(region.by_ports().into_iter().map(|(on_ports, addresses)| (addresses, tcp(&on_ports))));
    groups.iter().map(|(on_ports, addresses)| json!({"ranges": ranges(addresses), "ports": ports(on_ports)})).collect()
}

/// Writes each range as a CIDR if it is one, and otherwise as `first-last`.
fn ranges(addresses: &AddressSet) -> Value {
    // The module treats IPv4-mapped addresses as IPv4 addresses, so it needs no entry for them.
    let mapped = [Ipv4Addr::UNSPECIFIED, Ipv4Addr::BROADCAST].map(|end| IpAddr::V6(end.to_ipv6_mapped()));
    let addresses = addresses.subtract(&AddressSet::from_ranges([mapped.into()]));
    let text = |&(first, last)| match AddressSet::from_ranges([(first, last)]).networks().as_slice() {
        [network] => address::show(network),
        _ => format!("{first}-{last}"),
    };
    addresses.ranges().iter().map(text).collect()
}
