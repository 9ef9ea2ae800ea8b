//! CiliumNetworkPolicy and CiliumClusterwideNetworkPolicy: their subjects, rules and ports.

use egress_policy::document::Node;
use egress_policy::read::{Fields, items, peek, value};
use egress_policy::{Action, Diagnostics, PortSet, Protocol};

use super::cilium_peers::{self, endpoints};
use super::draft::{Draft, Scope, widening};
use super::kubernetes::{self, listed};
use super::network_policy::INGRESS;
use super::peers::{Peers, dns_ports};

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
/// What a `toPorts` entry can ask of a connection, beyond its port.
const CONDITIONS: [&str; 4] = ["serverNames", "terminatingTLS", "originatingTLS", "listener"];

pub fn drafts(object: &Node, diagnostics: &mut Diagnostics) -> Vec<Draft> {
    let specs = peek(object, "spec").filter(|spec| !spec.is_null()).into_iter().chain(items(peek(object, "specs")));
    specs.filter_map(|spec| draft(object, spec, diagnostics)).collect()
}

/// `None` for one that does not limit egress.
fn draft(object: &Node, node: &Node, diagnostics: &mut Diagnostics) -> Option<Draft> {
    let spec = Fields::new(node, "a Cilium policy's `spec`", &SPEC_KEYS, diagnostics)?;
    let (allows, denies) = (listed(&spec, "egress", diagnostics), listed(&spec, "egressDeny", diagnostics));
    let limits = spec
        .non_null("enableDefaultDeny")
        .and_then(|it| peek(it, "egress"))
        .and_then(|it| value::boolean(it, diagnostics));
    if allows.is_empty() && denies.is_empty() && limits != Some(true) {
        return None;
    }
    let selector = spec.get("endpointSelector");
    let subject = selector.and_then(|selector| endpoints(selector, diagnostics));
    let Some([(subject, true)]) = subject.as_deref() else {
        return diagnostics.take(Err(kubernetes::unselectable(selector.or(spec.get("nodeSelector")).unwrap_or(node))));
    };
    let is_clusterwide = peek(object, "kind").and_then(Node::as_str) == Some("CiliumClusterwideNetworkPolicy");
    let mut draft = kubernetes::draft_of(object, subject.labels.clone(), diagnostics);
    if let Scope::Pods { namespace, in_every_namespace, .. } = &mut draft.scope {
        // A namespaced policy holds in its own namespace, whichever its selector names.
        *namespace = namespace.take().filter(|_| !is_clusterwide).or(subject.namespace.clone());
        *in_every_namespace = is_clusterwide && namespace.is_none();
    }
    if is_clusterwide && subject.namespace.is_none() {
        draft.remark("The source holds in every namespace. Compile this policy for each, with `-n`.");
    }
    if spec.non_null("ingress").or(spec.non_null("ingressDeny")).is_some() {
        draft.remark(INGRESS);
    }
    if limits == Some(false) {
        draft.default = Action::Allow;
        draft.narrow(&node.location, "with no default deny, private addresses and most pods are still closed");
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
    Some(draft)
}

/// The ports that a rule opens or closes with no further condition.
fn ports(rule: &Fields<'_>, action: Action, draft: &mut Draft, diagnostics: &mut Diagnostics) -> PortSet {
    if let Some(key) = rule.key("toRequires").filter(|_| !items(rule.get("toRequires")).is_empty()) {
        diagnostics.push(widening(&key.location, "`toRequires` narrows the other rules, and has no equal"));
    }
    for key in ["icmps", "authentication"] {
        if let Some(condition) = rule.non_null(key) {
            draft.lacks_equal(
                action,
                &condition.location,
                &format!("a rule with `{key}`"),
                "no rule here can say that",
                diagnostics,
            );
            return PortSet::default();
        }
    }
    let entries = listed(rule, "toPorts", diagnostics);
    let mut ports = if entries.is_empty() { PortSet::all() } else { PortSet::default() };
    for node in entries {
        let keys = [["ports", "rules"].as_slice(), &CONDITIONS].concat();
        let Some(entry) = Fields::new(node, "an entry of `toPorts`", &keys, diagnostics) else { continue };
        let layer_7 = entry.non_null("rules").map(|rules| value::entries(rules, diagnostics)).unwrap_or_default();
        let layer_7 = layer_7.into_iter().filter_map(|(key, _)| key.as_str()).filter(|key| *key != "dns");
        if let Some(key) = CONDITIONS.into_iter().filter(|key| entry.non_null(key).is_some()).chain(layer_7).next() {
            let what = format!("the ports that `{key}` limits");
            draft.lacks_equal(action, &node.location, &what, "without it they would carry more", diagnostics);
            continue;
        }
        let list = listed(&entry, "ports", diagnostics);
        if list.is_empty() {
            draft.lacks_equal(action, &node.location, "an entry of `toPorts`", "it lists no port", diagnostics);
        }
        for port in list {
            match kubernetes::port(port, &Protocol::ALL, diagnostics) {
                Some(more) if !lookups(node).is_empty() && !dns_ports().covers(&more) => {
                    let why = "it carries only lookups, and every policy reaches the cluster's DNS";
                    draft.lacks_equal(action, &port.location, "a port that `dns` limits", why, diagnostics);
                }
                Some(more) => ports = ports.union(&more),
                None => draft.lacks_equal(
                    action,
                    &port.location,
                    "a named port",
                    "only its pods know its number",
                    diagnostics,
                ),
            }
        }
    }
    ports
}

/// The patterns of the names that these rules let be looked up.
fn dns_rules(allows: &[Node]) -> Vec<String> {
    let entries = allows.iter().flat_map(|rule| items(peek(rule, "toPorts")));
    let patterns = entries.flat_map(lookups).filter_map(|it| peek(it, "matchPattern").or(peek(it, "matchName")));
    patterns.filter_map(Node::as_str).map(str::to_owned).collect()
}

/// The `dns` rules of an entry of `toPorts`.
fn lookups(entry: &Node) -> &[Node] {
    items(peek(entry, "rules").and_then(|rules| peek(rules, "dns")))
}
