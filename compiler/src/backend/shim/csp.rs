//! Generates a Content-Security-Policy header from a policy.
//!
//! The header can only list hosts and ports. Whatever it cannot express exactly stays blocked, with a warning.

use std::collections::BTreeMap;
use std::net::IpAddr;

use egress_policy::{
    Action, Code, Diagnostic, Diagnostics, DomainPattern, Port, PortSet, Region, Rule, RuleId, Target, Time,
};

use super::view::{BrowserView, tcp};

/// A header with this many rules is already far larger than servers accept.
const MAX_ALLOWS: usize = 1000;
/// A CSP source has one port or all ports, so a port range takes one source for each port.
const MAX_PORTS: usize = 16;
/// URLs with these schemes cause no network traffic.
const LOCAL_SCHEMES: &str = "data: blob:";
const WEB_PORTS: [Port; 2] = [Port::tcp(80), Port::tcp(443)];

/// Why a rule, or a part of it, is left out of the header.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Omission {
    Expires,
    RequestRules,
    UnsupportedPattern,
    PartlyDenied,
    IpRange,
    TooManyPorts,
    Port80Without443,
}

impl Omission {
    fn warning(self, rule: &Rule) -> Diagnostic {
        let (what, help) = match self {
            Self::Expires => (
                "has no clock, so a rule with `expires` is left out",
                "generate the header from a policy without `expires`, and let the shim end the rule",
            ),
            Self::RequestRules => (
                "cannot match methods, and ignores paths after a redirect, so this rule is left out",
                "generate the header from a policy that allows the whole domain, and let the shim check the requests",
            ),
            Self::UnsupportedPattern => (
                "supports neither `_` nor any wildcard except a leading `*.` of any depth, so this rule is left out",
                "list each domain, or allow a wildcard for their parent domain",
            ),
            Self::PartlyDenied => (
                "has no deny rules, so the hosts and ports that an earlier deny rule partly covers are left out",
                "list the allowed domains individually",
            ),
            Self::IpRange => (
                "supports neither IP ranges nor IPv6 addresses, so this rule is left out",
                "allow domains, or single IPv4 addresses",
            ),
            Self::TooManyPorts => (
                "has no port ranges, so only ports 80 and 443 of this rule are kept",
                "list at most 16 ports, or omit `ports`",
            ),
            Self::Port80Without443 => ("cannot allow port 80 without 443, so port 80 is left out", "allow 443 too"),
        };
        Diagnostic::warning(Code::NotInCsp, format!("a Content-Security-Policy {what}"))
            .at(&rule.location, "")
            .help(help)
    }
}

/// Returns the value of the header.
pub fn header(view: &BrowserView, diagnostics: &mut Diagnostics) -> Option<String> {
    let permanent = diagnostics.take(view.evaluator.at(Time::MAX))?;
    permanent.compiled().expired_rules().for_each(|rule| diagnostics.push(Omission::Expires.warning(rule)));
    let view = &view.with(&permanent);
    let (evaluator, policy) = (view.evaluator, &view.evaluator.compiled().policy);
    let allows: Vec<(RuleId, &Rule)> = evaluator.rules().filter(|(_, rule)| rule.action == Action::Allow).collect();
    if let Some((_, rule)) = allows.get(MAX_ALLOWS) {
        let error =
            Diagnostic::error(Code::Limit, format!("more than {MAX_ALLOWS} allow rules do not fit in a header"));
        diagnostics.push(
            error.at(&rule.location, "").help("replace domains with wildcards, or use only the JavaScript module"),
        );
        return None;
    }
    if evaluator.default_verdict().passes() {
        let message = "a Content-Security-Policy cannot allow everything except the protected ranges, so it contains \
                       only the allow rules";
        let location = policy.audit.as_ref().or(policy.default_action.as_ref().map(|action| &action.location));
        let location = location.or(policy.tier.as_ref().map(|tier| &tier.location)).unwrap_or(&policy.location);
        diagnostics
            .push(Diagnostic::warning(Code::NotInCsp, message).at(location, "").help("list the domains to allow"));
    }

    let open = view.open_addresses();
    let (mut hosts, mut findings) = (BTreeMap::<String, PortSet>::new(), Vec::new());
    for (id, rule) in allows {
        let mut omissions = Vec::new();
        let rule_hosts = match &rule.target {
            Target::Name { pattern, .. } if !view.is_restricted_by_within(id, rule) => {
                domain_hosts(view, id, rule, pattern, &mut omissions)
            }
            Target::Addresses { .. } => address_host(&open, rule, &mut omissions).into_iter().collect(),
            // `BrowserView::report` has already warned about these rules.
            Target::Name { .. } | Target::Pods(_) => Vec::new(),
        };
        for (host, ports) in &rule_hosts {
            let ports = expressible_ports(ports, &mut omissions);
            let listed = hosts.entry(host.clone()).or_default();
            *listed = listed.union(&ports);
        }
        findings.push((rule, rule_hosts, omissions));
    }
    // This is checked last, because another rule may allow the same host on 443.
    let has_80_without_443 = |ports: &PortSet| ports.contains(Port::tcp(80)) && !ports.contains(Port::tcp(443));
    for (rule, rule_hosts, mut omissions) in findings {
        if rule_hosts
            .iter()
            .any(|(host, ports)| has_80_without_443(ports) && hosts.get(host).is_some_and(has_80_without_443))
        {
            omissions.push(Omission::Port80Without443);
        }
        omissions.dedup();
        for omission in omissions {
            diagnostics.push(omission.warning(rule));
        }
    }
    Some(directives(&hosts))
}

/// Returns the CSP hosts for a domain allow rule, each with the ports on which every domain that it matches is allowed.
fn domain_hosts(
    view: &BrowserView,
    id: RuleId,
    rule: &Rule,
    pattern: &DomainPattern,
    omissions: &mut Vec<Omission>,
) -> Vec<(String, PortSet)> {
    if !rule.http.is_empty() {
        omissions.push(Omission::RequestRules);
        return Vec::new();
    }
    if pattern.base.as_str().contains(['*', '_']) {
        omissions.push(Omission::UnsupportedPattern);
        return Vec::new();
    }
    let apex = view.evaluator.compiled().policy.wildcard_apex;
    let parts = |pattern: &DomainPattern, apex: bool| {
        let base = (apex && pattern.wildcard).then(|| pattern.apex());
        base.into_iter().chain([pattern.clone()])
    };
    let open = tcp(&rule.ports).subtract(&view.domain_ports(view.evaluator.closed()));
    let mut hosts = Vec::new();
    for part in parts(pattern, apex) {
        let overlaps = |other: DomainPattern| part.intersection(&other).is_none_or(|shared| !shared.is_empty());
        let denies = view.evaluator.rules().take(id.0).filter(|(id, rule)| {
            let apex = view.evaluator.wildcard_apex(*id, rule);
            rule.action == Action::Deny && rule.pattern().is_some_and(|denied| parts(denied, apex).any(overlaps))
        });
        let denied = PortSet::union_of(denies.map(|(_, deny)| &deny.ports));
        // If a deny rule covers the whole host, the policy blocks it too, so there is nothing to warn about.
        if denied.overlaps(&open) && view.evaluator.lookup(&part.witness()).allows.contains(&id) {
            omissions.push(Omission::PartlyDenied);
        }
        hosts.push((part.to_string(), open.subtract(&denied)));
    }
    hosts
}

fn address_host(open: &Region, rule: &Rule, omissions: &mut Vec<Omission>) -> Option<(String, PortSet)> {
    let Some(address @ IpAddr::V4(_)) = rule.target.text().and_then(|text| text.parse().ok()) else {
        omissions.push(Omission::IpRange);
        return None;
    };
    Some((address.to_string(), tcp(&rule.ports).intersect(open.ports_at(address)?)))
}

/// Whether the port wildcard `*` can represent these ports. It also allows 853, but a page cannot speak DNS over TLS.
fn is_every_port(ports: &PortSet) -> bool {
    ports.union(&PortSet::single(Port::tcp(853))) == tcp(&PortSet::all())
}

fn port_numbers(ports: &PortSet) -> impl Iterator<Item = u16> {
    ports.port_ranges().flat_map(|range| range.first..=range.last)
}

fn expressible_ports(ports: &PortSet, omissions: &mut Vec<Omission>) -> PortSet {
    if is_every_port(ports) || port_numbers(ports).nth(MAX_PORTS).is_none() {
        return ports.clone();
    }
    omissions.push(Omission::TooManyPorts);
    ports.intersect(&PortSet::from_ranges(WEB_PORTS.map(|port| (port, port))))
}

fn directives(hosts: &BTreeMap<String, PortSet>) -> String {
    let sources = |plain: &str, secure: &str| {
        let mut text = String::new();
        for (host, ports) in hosts {
            if is_every_port(ports) {
                text += &format!(" {plain}://{host}:* {secure}://{host}:*");
                continue;
            }
            for number in port_numbers(ports) {
                text += &match number {
                    // Browsers let a source for port 80 also match port 443.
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
    // The page must be able to load its own resources, and an egress policy has no say in how it runs scripts.
    let page = "'self' 'unsafe-inline' 'unsafe-eval'";
    format!("default-src {page} {LOCAL_SCHEMES}{web}; connect-src {LOCAL_SCHEMES}{web}{sockets}; form-action{forms}\n")
}

#[cfg(test)]
mod tests {
    use egress_policy::{Evaluator, Source, read};
    use egress_tiers::Profile;

    use super::*;

    /// Returns the sources of `form-action`, which are the HTTP sources of every directive, and the number of warnings.
    fn sources(rules: &str) -> (String, usize) {
        let source = Source::new("policy.yaml", &format!("{{tier: isolated, egress: [{rules}]}}"));
        let mut warnings = Diagnostics::default();
        let profile = Profile::preset("generic", &mut warnings).unwrap();
        let policy =
            Evaluator::new(profile.compile(read::policies(&source, &mut warnings).remove(0)).unwrap()).unwrap();
        let header = header(&BrowserView::new(&policy), &mut warnings).unwrap();
        (header.split_once("form-action ").unwrap().1.trim_end().to_owned(), warnings.iter().count())
    }

    #[test]
    fn default_ports_are_implied_by_the_scheme_and_others_are_written_out() {
        let expected = "http://a.test https://a.test http://a.test:8443 https://a.test:8443";
        assert_eq!(sources("{action: allow, target: a.test, ports: [80, 443, 8443]}"), (expected.to_owned(), 0));
        assert_eq!(sources("{action: allow, target: a.test}"), ("http://a.test:* https://a.test:*".to_owned(), 0));
    }

    #[test]
    fn port_80_is_left_out_unless_some_rule_allows_443() {
        let port_80 = "{action: allow, target: a.test, ports: [80]}";
        assert_eq!(sources(port_80), ("'none'".to_owned(), 1));
        let both = format!("{port_80}, {{action: allow, target: a.test, ports: [443]}}");
        assert_eq!(sources(&both), ("http://a.test https://a.test".to_owned(), 0));
    }

    #[test]
    fn a_wildcard_with_a_denied_subdomain_keeps_only_its_base_domain() {
        let rules = "{action: deny, target: x.a.test}, {action: allow, target: '*.a.test', ports: [443]}";
        assert_eq!(sources(rules), ("https://a.test".to_owned(), 1));
    }

    #[test]
    fn more_than_16_ports_are_reduced_to_the_web_ports() {
        assert_eq!(sources("{action: allow, target: a.test, ports: [440-456]}"), ("https://a.test".to_owned(), 1));
        assert_eq!(sources("{action: allow, target: a.test, ports: [440-455]}").1, 0);
    }

    #[test]
    fn an_expiring_rule_is_left_out_and_opens_port_853_for_no_other_rule() {
        let rules = "{action: allow, target: a.test, ports: [443], expires: 2027-01-31},
            {action: allow, ports: [853], expires: 2027-01-31}, {action: allow, target: b.test, ports: [443, 853]}";
        assert_eq!(sources(rules), ("https://b.test".to_owned(), 2));
    }

    #[test]
    fn only_single_ipv4_addresses_are_listed() {
        let rules = ["198.51.100.7", "203.0.113.0/24", "'2001:db8::1'"];
        let rules = rules.map(|target| format!("{{action: allow, target: {target}, ports: [443]}}")).join(", ");
        assert_eq!(sources(&rules), ("https://198.51.100.7".to_owned(), 2));
    }
}
