//! Converts a Kubernetes NetworkPolicy.

use egress_policy::document::Node;
use egress_policy::read::{Fields, peek};
use egress_policy::{Action, Code, Diagnostic, Diagnostics, Labels, PodSelector, PortSet, Protocol, labels};

use super::fields::{self, INGRESS_REMARK, NAMESPACE_NAME, are_valid_labels, selector_alternatives};
use crate::convert::draft::Draft;
use crate::convert::peers::Peers;
use crate::convert::values::optional_list;

/// Returns `None` for a NetworkPolicy that does not restrict egress.
pub fn draft(object: &Node, diagnostics: &mut Diagnostics) -> Option<Draft> {
    let keys = ["podSelector", "policyTypes", "egress", "ingress"];
    let spec = Fields::new(peek(object, "spec")?, "a NetworkPolicy's `spec`", &keys, diagnostics)?;
    let (types, rules) =
        (optional_list(&spec, "policyTypes", diagnostics), optional_list(&spec, "egress", diagnostics));
    let has_type =
        |name: &str| types.iter().filter_map(Node::as_str).any(|listed_type| listed_type.eq_ignore_ascii_case(name));
    if !has_type("Egress") && (!types.is_empty() || rules.is_empty()) {
        return None;
    }
    let labels = match spec.get("podSelector") {
        None => Labels::new(),
        Some(selector) => match selector_alternatives(selector, diagnostics).as_deref() {
            Some([labels]) if are_valid_labels(labels) => labels.clone(),
            _ => return diagnostics.take(Err(fields::unsupported_selector(selector))),
        },
    };
    let mut draft = fields::draft_of(object, labels, diagnostics);
    if types.is_empty() || has_type("Ingress") {
        draft.remark(INGRESS_REMARK);
    }
    add_rules(rules, &mut draft, diagnostics);
    Some(draft)
}

/// Adds the entries of a NetworkPolicy's `egress` to a draft.
pub fn add_rules(rules: &[Node], draft: &mut Draft, diagnostics: &mut Diagnostics) {
    for node in rules {
        let Some(rule) = Fields::new(node, "an egress rule", &["to", "ports"], diagnostics) else { continue };
        let ports = ports(optional_list(&rule, "ports", diagnostics), draft, diagnostics);
        if ports.is_empty() {
            continue;
        }
        let (to, mut peers) = (optional_list(&rule, "to", diagnostics), Peers { draft, action: Action::Allow, ports });
        if to.is_empty() {
            peers.everything(&node.location);
        }
        for node in to {
            peer(node, &mut peers, diagnostics);
        }
    }
}

fn ports(list: &[Node], draft: &mut Draft, diagnostics: &mut Diagnostics) -> PortSet {
    let mut ports = if list.is_empty() { PortSet::all() } else { PortSet::default() };
    for node in list {
        match fields::port(node, &[Protocol::Tcp], diagnostics) {
            Some(more) => ports = ports.union(&more),
            None => draft.leave_out(&node.location, "a named port", "its number depends on the destination pod"),
        }
    }
    ports
}

fn peer(node: &Node, peers: &mut Peers<'_>, diagnostics: &mut Diagnostics) -> Option<()> {
    let peer = Fields::new(node, "a peer", &["ipBlock", "namespaceSelector", "podSelector"], diagnostics)?;
    let (namespaces, pods) = (peer.non_null("namespaceSelector"), peer.non_null("podSelector"));
    if peer.non_null("ipBlock").is_some() == namespaces.or(pods).is_some() {
        let error = Diagnostic::error(Code::InvalidRule, "a peer must have either an `ipBlock` or selectors")
            .at(&node.location, "");
        return diagnostics.take(Err(
            error.help("Kubernetes rejects this peer too; write one of the two, and use `{}` to select every pod")
        ));
    }
    if let Some(block) = peer.non_null("ipBlock") {
        let block = Fields::new(block, "an `ipBlock`", &["cidr", "except"], diagnostics)?;
        let cidr = block.required("cidr", "198.51.100.0/24", diagnostics)?;
        peers.range(cidr, optional_list(&block, "except", diagnostics), diagnostics);
        return Some(());
    }
    let mut read = |selector: Option<&Node>| {
        selector.map_or(Some(vec![Labels::new()]), |selector| selector_alternatives(selector, diagnostics))
    };
    let Some((by_namespace, by_pod)) = read(namespaces).zip(read(pods)) else {
        peers.draft.leave_out(&node.location, "these pods", "`In` is the only selector operator that can be converted");
        return Some(());
    };
    for namespace_labels in &by_namespace {
        let name = namespace_labels
            .get(NAMESPACE_NAME)
            .filter(|name| namespace_labels.len() == 1 && labels::dns_label(name).is_ok());
        for labels in &by_pod {
            let unsupported_reason = match name {
                None if namespaces.is_some() => {
                    Some("a pod rule names one namespace, and cannot select namespaces by label")
                }
                _ if !are_valid_labels(labels) => Some("one of their label keys is not valid"),
                _ => None,
            };
            peers.pods(
                PodSelector { namespace: name.cloned(), labels: labels.clone() },
                unsupported_reason,
                &node.location,
            );
        }
    }
    Some(())
}
