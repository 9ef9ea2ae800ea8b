//! A Content-Security-Policy. It can only list hosts and ports, so what it cannot say exactly it leaves blocked.

use std::collections::BTreeMap;
use std::net::IpAddr;

use egress_policy::{
    Action, Code, Diagnostic, Diagnostics, DomainPattern, Port, PortSet, Region, Rule, RuleId, Target,
};

use super::view::{View, tcp};

/// Far more than servers take in one header.
const MAX_ALLOWS: usize = 1000;
/// A source has one port or all, so a range is spelled out.
const MAX_PORTS: usize = 16;
/// These send nothing.
const LOCAL: &str = "data: blob:";
const WEB: [Port; 2] = [Port::tcp(80), Port::tcp(443)];

/// Why a rule, or a part of it, is not in the header.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Gap {
    Requests,
    Spelling,
    Carved,
    Range,
    ManyPorts,
    PlainOnly,
}

impl Gap {
    fn warning(self, rule: &Rule) -> Diagnostic {
        let (what, help) = match self {
            Self::Requests => (
                "has no methods, and ignores paths after a redirect, so it leaves this rule out",
                "make the header from a policy that allows the whole name, and leave the requests to the shim",
            ),
            Self::Spelling => (
                "has no `_` and no `*` but a leading one of any depth, so it leaves this rule out",
                "list each name, or allow a wildcard above them",
            ),
            Self::Carved => (
                "has no deny, so it leaves out the hosts and ports that an earlier deny takes a part of",
                "list the names that are allowed",
            ),
            Self::Range => (
                "has no ranges and no IPv6 addresses, so it leaves this rule out",
                "allow names, or single IPv4 addresses",
            ),
            Self::ManyPorts => (
                "has no port ranges, so of this rule's ports it keeps only 80 and 443",
                "list at most 16 ports, or none",
            ),
            Self::PlainOnly => ("cannot allow port 80 without 443, so it leaves that port out", "allow 443 too"),
        };
        Diagnostic::warning(Code::NotInCsp, format!("a Content-Security-Policy {what}"))
            .at(&rule.location, "")
            .help(help)
    }
}

/// The header's value.
pub fn header(view: &View, diagnostics: &mut Diagnostics) -> Option<String> {
    let (evaluator, policy) = (view.evaluator, &view.evaluator.compiled().policy);
    let allows: Vec<(RuleId, &Rule)> = evaluator.rules().filter(|(_, rule)| rule.action == Action::Allow).collect();
    if let Some((_, rule)) = allows.get(MAX_ALLOWS) {
        let error = Diagnostic::error(Code::Limit, format!("more than {MAX_ALLOWS} allows do not fit in a header"));
        diagnostics.push(error.at(&rule.location, "").help("join names into wildcards, or use the module alone"));
        return None;
    }
    if evaluator.default_verdict().passes() {
        let message = "a Content-Security-Policy cannot allow all but the protected ranges, so it has only the allows";
        let place = policy.audit.as_ref().or(policy.default_action.as_ref().map(|action| &action.location));
        let place = place.or(policy.tier.as_ref().map(|tier| &tier.location)).unwrap_or(&policy.location);
        diagnostics.push(Diagnostic::warning(Code::NotInCsp, message).at(place, "").help("list the names to allow"));
    }

    let open = view.open_addresses();
    let (mut hosts, mut findings) = (BTreeMap::<String, PortSet>::new(), Vec::new());
    for (id, rule) in allows {
        let mut gaps = Vec::new();
        let own = match &rule.target {
            Target::Name { pattern, .. } if !view.is_confined(id, rule) => {
                name_hosts(view, id, rule, pattern, &mut gaps)
            }
            Target::Addresses { .. } => address_host(&open, rule, &mut gaps).into_iter().collect(),
            // The view has warned of these.
            Target::Name { .. } | Target::Pods(_) => Vec::new(),
        };
        for (host, ports) in &own {
            let ports = sayable(ports, &mut gaps);
            let listed = hosts.entry(host.clone()).or_default();
            *listed = listed.union(&ports);
        }
        findings.push((rule, own, gaps));
    }
    // Another rule may allow the same host on 443.
    let is_plain_only = |ports: &PortSet| ports.contains(Port::tcp(80)) && !ports.contains(Port::tcp(443));
    for (rule, own, mut gaps) in findings {
        if own.iter().any(|(host, ports)| is_plain_only(ports) && hosts.get(host).is_some_and(is_plain_only)) {
            gaps.push(Gap::PlainOnly);
        }
        gaps.dedup();
        for gap in gaps {
            diagnostics.push(gap.warning(rule));
        }
    }
    Some(directives(&hosts))
}

/// The hosts of a name allow, each with the ports on which all that it matches is allowed.
fn name_hosts(
    view: &View,
    id: RuleId,
    rule: &Rule,
    pattern: &DomainPattern,
    gaps: &mut Vec<Gap>,
) -> Vec<(String, PortSet)> {
    if !rule.http.is_empty() {
        gaps.push(Gap::Requests);
        return Vec::new();
    }
    if pattern.base.as_str().contains(['*', '_']) {
        gaps.push(Gap::Spelling);
        return Vec::new();
    }
    let apex = view.evaluator.compiled().policy.wildcard_apex;
    let parts = |pattern: &DomainPattern| {
        let base = (apex && pattern.wildcard).then(|| pattern.apex());
        base.into_iter().chain([pattern.clone()])
    };
    let open = tcp(&rule.ports).subtract(&view.name_ports(view.evaluator.closed()));
    let mut hosts = Vec::new();
    for part in parts(pattern) {
        let overlaps = |other: DomainPattern| part.intersection(&other).is_none_or(|shared| !shared.is_empty());
        let earlier = view.evaluator.rules().take(id.0).map(|(_, rule)| rule);
        let denies =
            earlier.filter(|it| it.action == Action::Deny && it.pattern().is_some_and(|it| parts(it).any(overlaps)));
        let carved = PortSet::union_of(denies.map(|deny| &deny.ports));
        // A host that a deny takes whole loses nothing.
        if carved.overlaps(&open) && view.evaluator.lookup(&part.witness()).allows.contains(&id) {
            gaps.push(Gap::Carved);
        }
        hosts.push((part.to_string(), open.subtract(&carved)));
    }
    hosts
}

fn address_host(open: &Region, rule: &Rule, gaps: &mut Vec<Gap>) -> Option<(String, PortSet)> {
    let Some(address @ IpAddr::V4(_)) = rule.target.text().and_then(|text| text.parse().ok()) else {
        gaps.push(Gap::Range);
        return None;
    };
    Some((address.to_string(), tcp(&rule.ports).intersect(open.ports_at(address)?)))
}

/// Whether `*` may stand for these. It opens 853 too, but no page can speak DNS over TLS there.
fn is_every_port(ports: &PortSet) -> bool {
    ports.union(&PortSet::single(Port::tcp(853))) == tcp(&PortSet::all())
}

fn numbers(ports: &PortSet) -> impl Iterator<Item = u16> {
    ports.port_ranges().flat_map(|range| range.first..=range.last)
}

fn sayable(ports: &PortSet, gaps: &mut Vec<Gap>) -> PortSet {
    if is_every_port(ports) || numbers(ports).nth(MAX_PORTS).is_none() {
        return ports.clone();
    }
    gaps.push(Gap::ManyPorts);
    ports.intersect(&PortSet::from_ranges(WEB.map(|port| (port, port))))
}

fn directives(hosts: &BTreeMap<String, PortSet>) -> String {
    let sources = |plain: &str, secure: &str| {
        let mut text = String::new();
        for (host, ports) in hosts {
            if is_every_port(ports) {
                text += &format!(" {plain}://{host}:* {secure}://{host}:*");
                continue;
            }
            for number in numbers(ports) {
                text += &match number {
                    // Browsers let such a source match the secure scheme's port too.
                    80 if !ports.contains(Port::tcp(443)) => continue,
                    80 => format!(" {plain}://{host}"),
                    443 => format!(" {secure}://{host}"),
                    _ => format!(" {plain}://{host}:{number} {secure}://{host}:{number}"),
                };
            }
        }
        text
    };
    let (web, sockets) = (sources("http", "https"), sources("ws", "wss"));
    let forms = if web.is_empty() { " 'none'" } else { &web };
    // The page must be able to load itself, and how it may run its code is not this policy's business.
    let page = "'self' 'unsafe-inline' 'unsafe-eval'";
    format!("default-src {page} {LOCAL}{web}; connect-src {LOCAL}{web}{sockets}; form-action{forms}\n")
}
