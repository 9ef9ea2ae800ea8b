//! Converts a CiliumNetworkPolicy or CiliumClusterwideNetworkPolicy: the pods that it selects, its rules and their
//! ports.

use egress_policy::document::Node;
use egress_policy::read::{Fields, items, peek, value};
use egress_policy::{Action, Diagnostics, PortSet, Protocol};

use super::cilium_http;
use super::cilium_peers::{self, endpoint_selectors, matches_every_domain};
use super::fields::{self, EVERY_NAMESPACE_REMARK, INGRESS_REMARK};
use crate::convert::draft::{Draft, Scope, would_widen};
use crate::convert::options::Options;
use crate::convert::peers::{Peers, dns_ports};
use crate::convert::values::optional_list;

const SPEC_KEYS: [&str; 10] = [
    "endpointSelector",
    "nodeSelector",
    "egress",
    "egressDeny",
    "ingress",
    "ingressDeny",
    "enableDefaultDeny",
    "description",
    "labels",
    "log",
];
/// The keys of a `toPorts` entry that put further conditions on a connection, besides its port.
const CONDITIONS: [&str; 4] = ["serverNames", "terminatingTLS", "originatingTLS", "listener"];

pub fn drafts(object: &Node, options: &Options<'_>, diagnostics: &mut Diagnostics) -> Vec<Draft> {
    let specs = peek(object, "spec").filter(|spec| !spec.is_null()).into_iter().chain(items(peek(object, "specs")));
    specs.filter_map(|spec| draft(object, spec, options, diagnostics)).collect()
}

/// Returns `None` for a spec that does not restrict egress.
fn draft(object: &Node, node: &Node, options: &Options<'_>, diagnostics: &mut Diagnostics) -> Option<Draft> {
    let spec = Fields::new(node, "a Cilium policy's `spec`", &SPEC_KEYS, diagnostics)?;
    let (allows, denies) =
        (optional_list(&spec, "egress", diagnostics), optional_list(&spec, "egressDeny", diagnostics));
    let default_deny = spec.non_null("enableDefaultDeny").and_then(|settings| peek(settings, "egress"));
    let denies_by_default = default_deny.and_then(|flag| value::boolean(flag, diagnostics));
    if allows.is_empty() && denies.is_empty() && denies_by_default != Some(true) {
        return None;
    }
    let selector = spec.get("endpointSelector");
    let subject = selector.and_then(|selector| endpoint_selectors(selector, diagnostics));
    let Some([(subject, true)]) = subject.as_deref() else {
        return diagnostics
            .take(Err(fields::unsupported_selector(selector.or(spec.get("nodeSelector")).unwrap_or(node))));
    };
    let is_clusterwide = peek(object, "kind").and_then(Node::as_str) == Some("CiliumClusterwideNetworkPolicy");
    let mut draft = fields::draft_of(object, subject.labels.clone(), diagnostics);
    if let Scope::Pods { namespace, in_every_namespace, .. } = &mut draft.scope {
        // A namespaced policy applies in its own namespace, even if its selector names another one.
        *namespace = namespace.take().filter(|_| !is_clusterwide).or(subject.namespace.clone());
        *in_every_namespace = is_clusterwide && namespace.is_none();
    }
    if is_clusterwide && subject.namespace.is_none() {
        draft.remark(EVERY_NAMESPACE_REMARK);
    }
    if spec.non_null("ingress").or(spec.non_null("ingressDeny")).is_some() {
        draft.remark(INGRESS_REMARK);
    }
    if denies_by_default == Some(false) {
        draft.default = options.default.unwrap_or(Action::Deny);
        draft.unstated_default = default_deny.map(|flag| flag.location.clone());
    }
    let rules = allows.iter().map(|rule| (Action::Allow, rule)).chain(denies.iter().map(|rule| (Action::Deny, rule)));
    for (action, node) in rules {
        let Some(rule) = Fields::new(node, "an egress rule", &cilium_peers::RULE_KEYS, diagnostics) else { continue };
        let ports = ports(&rule, action, &mut draft, diagnostics);
        if !ports.is_empty() {
            cilium_peers::add(
                &rule,
                &node.location,
                is_clusterwide,
                &mut Peers { draft: &mut draft, action, ports },
                diagnostics,
            );
        }
    }
    draft.dns_rules = dns_rules(allows);
    draft.layer_7_rule = allows
        .iter()
        .flat_map(|rule| items(peek(rule, "toPorts")))
        .find(|entry| blocks_at_layer_7(entry))
        .map(|entry| entry.location.clone());
    Some(draft)
}

/// Returns the ports that a rule allows or denies unconditionally. The others become request rules, or are reported.
fn ports(rule: &Fields<'_>, action: Action, draft: &mut Draft, diagnostics: &mut Diagnostics) -> PortSet {
    if let Some(key) = rule.key("toRequires").filter(|_| !items(rule.get("toRequires")).is_empty()) {
        diagnostics.push(would_widen(&key.location, "`toRequires` restricts the other rules, and has no equivalent"));
    }
    for key in ["icmps", "authentication"] {
        if let Some(condition) = rule.non_null(key) {
            draft.no_equivalent(
                action,
                &condition.location,
                &format!("a rule with `{key}`"),
                "the policy format cannot express it",
                diagnostics,
            );
            return PortSet::default();
        }
    }
    let entries = optional_list(rule, "toPorts", diagnostics);
    let mut ports = if entries.is_empty() { PortSet::all() } else { PortSet::default() };
    for node in entries {
        let keys = [["ports", "rules"].as_slice(), &CONDITIONS].concat();
        let Some(entry) = Fields::new(node, "an entry of `toPorts`", &keys, diagnostics) else { continue };
        let layer_7 = entry.non_null("rules").map(|rules| value::entries(rules, diagnostics)).unwrap_or_default();
        let layer_7 = layer_7.into_iter().filter_map(|(key, _)| key.as_str()).filter(|key| *key != "dns");
        let mut conditions: Vec<&str> =
            CONDITIONS.into_iter().filter(|key| entry.non_null(key).is_some()).chain(layer_7).collect();
        let http = items(entry.get("rules").and_then(|rules| peek(rules, "http")));
        let has_requests = action == Action::Allow && !http.is_empty();
        // A request rule decrypts TLS by itself, so it needs none of Cilium's certificates.
        conditions.retain(|key| !(has_requests && ["http", "terminatingTLS", "originatingTLS"].contains(key)));
        if let Some(key) = conditions.first() {
            let what = format!("the ports that `{key}` restricts");
            let why = "without that restriction they would allow more traffic";
            draft.no_equivalent(action, &node.location, &what, why, diagnostics);
            continue;
        }
        let listed = listed_ports(node, &entry, action, draft, diagnostics);
        match has_requests {
            true => cilium_http::add(rule, node, http, &listed, draft, diagnostics),
            false => ports = ports.union(&listed),
        }
    }
    ports
}

/// Returns the ports of a `toPorts` entry, and reports those that have no equivalent.
fn listed_ports(
    node: &Node,
    entry: &Fields<'_>,
    action: Action,
    draft: &mut Draft,
    diagnostics: &mut Diagnostics,
) -> PortSet {
    let (list, mut ports) = (optional_list(entry, "ports", diagnostics), PortSet::default());
    if list.is_empty() {
        draft.no_equivalent(action, &node.location, "an entry of `toPorts`", "it lists no port", diagnostics);
    }
    for port in list {
        match fields::port(port, &Protocol::ALL, diagnostics) {
            Some(more) if !dns_rules_of(node).is_empty() && !dns_ports().covers(&more) => {
                let why = "it allows only DNS lookups, and every policy already allows the cluster's DNS";
                draft.no_equivalent(action, &port.location, "a port that `dns` rules restrict", why, diagnostics);
            }
            Some(more) => ports = ports.union(&more),
            None => {
                let why = "its number depends on the destination pod";
                draft.no_equivalent(action, &port.location, "a named port", why, diagnostics);
            }
        }
    }
    ports
}

/// Whether a `toPorts` entry blocks some of the traffic to its ports.
fn blocks_at_layer_7(entry: &Node) -> bool {
    let allows_every_lookup = dns_rules_of(entry)
        .iter()
        .any(|rule| peek(rule, "matchPattern").and_then(Node::as_str).is_some_and(matches_every_domain));
    let has_rules = peek(entry, "rules").is_some_and(|rules| !rules.is_null());
    (has_rules && !allows_every_lookup) || !items(peek(entry, "serverNames")).is_empty()
}

/// Returns the patterns of the domain names that these rules allow DNS lookups for.
fn dns_rules(allows: &[Node]) -> Vec<String> {
    let entries = allows.iter().flat_map(|rule| items(peek(rule, "toPorts")));
    let patterns =
        entries.flat_map(dns_rules_of).filter_map(|rule| peek(rule, "matchPattern").or(peek(rule, "matchName")));
    patterns.filter_map(Node::as_str).map(str::to_owned).collect()
}

/// Returns the `dns` rules of a `toPorts` entry.
fn dns_rules_of(entry: &Node) -> &[Node] {
    items(peek(entry, "rules").and_then(|rules| peek(rules, "dns")))
}
