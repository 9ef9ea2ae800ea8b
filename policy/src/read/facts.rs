//! Reads the parts that a profile and a compiled policy have in common: a cluster's facts, a tier, a canary and the
//! forbidden warnings.

use std::collections::BTreeSet;

use super::fields::Fields;
use super::{rule, value};
use crate::addresses::{IpFamilies, parse_port_number};
use crate::diagnostics::{Code, Diagnostic, Diagnostics};
use crate::model::{Action, Canary, ClusterDns, DnsPods, Facts, Tier};
use crate::names::{DomainName, Labels, labels};
use crate::syntax::Node;

/// The keys that [`amend`] reads, in addition to [`FAMILY_KEYS`].
pub const KEYS: [&str; 6] = ["podCidrs", "serviceCidrs", "protectedCidrs", "protectPrivate", "clusterDomain", "dns"];
pub const FAMILY_KEYS: [&str; 2] = ["ipFamilies", "nat64Prefix"];
pub(super) const GUARDRAIL_KEYS: [&str; 3] = ["deny", "ceiling", "forbid"];
const DNS_KEYS: [&str; 5] = ["namespace", "labels", "port", "addresses", "pods"];

/// Replaces the facts that `fields` gives, and keeps the others.
pub fn amend(facts: &mut Facts, fields: &Fields<'_>, diagnostics: &mut Diagnostics) {
    let ranges = [
        ("podCidrs", &mut facts.pod_cidrs),
        ("serviceCidrs", &mut facts.service_cidrs),
        ("protectedCidrs", &mut facts.protected_cidrs),
    ];
    for (key, networks) in ranges {
        if let Some(list) = fields.get(key) {
            *networks = value::networks(list, diagnostics);
        }
    }
    if let Some(protect) = fields.get("protectPrivate").and_then(|flag| value::boolean(flag, diagnostics)) {
        facts.protect_private = protect;
    }
    if let Some(domain) =
        fields.get("clusterDomain").and_then(|name| value::parsed(name, diagnostics, str::parse::<DomainName>))
    {
        facts.cluster_domain = domain.to_string();
    }
    if let Some(dns) = fields.get("dns").and_then(|dns| Fields::new(dns, "`dns`", &DNS_KEYS, diagnostics)) {
        amend_dns(facts.dns.get_or_insert_with(kube_dns), &dns, diagnostics);
        if let Some(list) = dns.get("pods") {
            let items = value::list(list, diagnostics);
            facts.more_dns_pods = items.iter().filter_map(|item| dns_pods(item, diagnostics)).collect();
        }
    }
    amend_families(facts, fields, diagnostics);
}

fn amend_families(facts: &mut Facts, fields: &Fields<'_>, diagnostics: &mut Diagnostics) {
    if let Some(families) = fields.get("ipFamilies").and_then(|list| ip_families(list, diagnostics)) {
        facts.ip_families = families;
    }
    let Some(prefix) = fields.get("nat64Prefix") else { return };
    facts.nat64_prefix = value::parsed(prefix, diagnostics, str::parse);
    if facts.ip_families == IpFamilies::Ipv4 {
        let error = Diagnostic::error(Code::Conflict, "NAT64 needs IPv6, which `ipFamilies` leaves out");
        diagnostics.push(error.at(&prefix.location, "").help("add `IPv6` to `ipFamilies`, or remove `nat64Prefix`"));
    }
}

fn ip_families(list: &Node, diagnostics: &mut Diagnostics) -> Option<IpFamilies> {
    let families = diagnostics.unless_errors(|diagnostics| {
        let items = value::list(list, diagnostics);
        Some(items.iter().filter_map(|item| value::parsed(item, diagnostics, str::parse)).collect::<Vec<_>>())
    })?;
    let empty = || {
        let error = Diagnostic::error(Code::InvalidValue, "the list of address families is empty");
        error.at(&list.location, "").help("write `[IPv4]`, `[IPv6]` or `[IPv4, IPv6]`")
    };
    diagnostics.take(families.into_iter().reduce(IpFamilies::union).ok_or_else(empty))
}

fn dns_pods(node: &Node, diagnostics: &mut Diagnostics) -> Option<DnsPods> {
    let fields = Fields::new(node, "an entry of `dns.pods`", &["namespace", "labels", "port"], diagnostics)?;
    fields.required("labels", "{k8s-app: node-local-dns}", diagnostics)?;
    let mut dns = kube_dns();
    amend_dns(&mut dns, &fields, diagnostics);
    Some(DnsPods { namespace: dns.namespace, labels: dns.labels, port: dns.port })
}

fn kube_dns() -> ClusterDns {
    let labels = Labels::from([("k8s-app".to_owned(), "kube-dns".to_owned())]);
    ClusterDns { namespace: "kube-system".to_owned(), labels, port: 53, addresses: Vec::new() }
}

fn amend_dns(dns: &mut ClusterDns, fields: &Fields<'_>, diagnostics: &mut Diagnostics) {
    if let Some(namespace) =
        fields.get("namespace").and_then(|name| value::parsed(name, diagnostics, labels::dns_label))
    {
        dns.namespace = namespace;
    }
    if let Some(labels) = fields.get("labels") {
        dns.labels = value::labels(labels, diagnostics);
    }
    if let Some(port) = fields.get("port").and_then(|port| value::parsed(port, diagnostics, parse_port_number)) {
        dns.port = port;
    }
    if let Some(list) = fields.get("addresses") {
        dns.addresses =
            value::list(list, diagnostics).iter().filter_map(|item| value::address(item, diagnostics)).collect();
    }
}

/// Reads a tier's `defaultAction` and `egress`.
pub fn tier(name: String, fields: &Fields<'_>, diagnostics: &mut Diagnostics) -> Tier {
    let default_action = fields.get("defaultAction").and_then(|action| value::parsed(action, diagnostics, str::parse));
    let rules = fields.non_null("egress").map(|list: &Node| rule::rules(list, diagnostics)).unwrap_or_default();
    for rule in rules.iter().filter(|rule| rule.pattern().is_some()) {
        let error = Diagnostic::error(Code::InvalidRule, "a tier may contain only pod rules and IP rules")
            .at(&rule.location, "");
        diagnostics.push(error.help("a tier must work without the sidecar, so put domain rules in a policy"));
    }
    for rule in rules.iter().filter(|rule| rule.expires.is_some()) {
        let error = Diagnostic::error(Code::InvalidRule, "a rule of a tier cannot expire").at(&rule.location, "");
        diagnostics.push(error.help("a NetworkPolicy has no clock, so put rules with `expires` in a policy"));
    }
    Tier { name, default_action: default_action.unwrap_or(Action::Deny), rules }
}

/// Reads the canary of a `startGate` that is written as a map.
#[doc(hidden)]
pub fn canary(node: &Node, diagnostics: &mut Diagnostics) -> Option<Canary> {
    let fields = Fields::new(node, "`startGate`", &["canary"], diagnostics)?;
    value::parsed(fields.required("canary", "10.43.0.1:443", diagnostics)?, diagnostics, str::parse)
}

/// Reads `guardrails.forbid`.
pub(super) fn forbidden_codes(fields: &Fields<'_>, diagnostics: &mut Diagnostics) -> BTreeSet<Code> {
    let items = fields.get("forbid").map(|list| value::list(list, diagnostics)).unwrap_or_default();
    items.iter().filter_map(|item| value::parsed(item, diagnostics, str::parse)).collect()
}
