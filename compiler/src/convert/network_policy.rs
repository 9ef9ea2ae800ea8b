//! Kubernetes' NetworkPolicy.

use egress_policy::document::Node;
use egress_policy::read::{Fields, peek};
use egress_policy::{Action, Code, Diagnostic, Diagnostics, Labels, PodSelector, PortSet, Protocol, labels};

use super::draft::Draft;
use super::kubernetes::{self, NAMESPACE_NAME, alternatives, are_plain, listed};
use super::peers::Peers;

pub const INGRESS: &str = "The source also limits ingress, which a policy here does not. Keep that part of it.";

/// `None` for one that does not limit egress.
pub fn draft(object: &Node, diagnostics: &mut Diagnostics) -> Option<Draft> {
    let keys = ["podSelector", "policyTypes", "egress", "ingress"];
    let spec = Fields::new(peek(object, "spec")?, "a NetworkPolicy's `spec`", &keys, diagnostics)?;
    let (types, rules) = (listed(&spec, "policyTypes", diagnostics), listed(&spec, "egress", diagnostics));
    let has_type = |name: &str| types.iter().filter_map(Node::as_str).any(|it| it.eq_ignore_ascii_case(name));
    if !has_type("Egress") && (!types.is_empty() || rules.is_empty()) {
        return None;
    }
    let labels = match spec.get("podSelector") {
        None => Labels::new(),
        Some(selector) => match alternatives(selector, diagnostics).as_deref() {
            Some([labels]) if are_plain(labels) => labels.clone(),
            _ => return diagnostics.take(Err(kubernetes::unselectable(selector))),
        },
    };
    let mut draft = kubernetes::draft_of(object, labels, diagnostics);
    if types.is_empty() || has_type("Ingress") {
        draft.remark(INGRESS);
    }
    for node in rules {
        let Some(rule) = Fields::new(node, "an egress rule", &["to", "ports"], diagnostics) else { continue };
        let ports = ports(listed(&rule, "ports", diagnostics), &mut draft, diagnostics);
        if ports.is_empty() {
            continue;
        }
        let (to, mut peers) =
            (listed(&rule, "to", diagnostics), Peers { draft: &mut draft, action: Action::Allow, ports });
        if to.is_empty() {
            peers.everything(&node.location);
        }
        for node in to {
            peer(node, &mut peers, diagnostics);
        }
    }
    Some(draft)
}

fn ports(list: &[Node], draft: &mut Draft, diagnostics: &mut Diagnostics) -> PortSet {
    let mut ports = if list.is_empty() { PortSet::all() } else { PortSet::default() };
    for node in list {
        match kubernetes::port(node, &[Protocol::Tcp], diagnostics) {
            Some(more) => ports = ports.union(&more),
            None => draft.leave_out(&node.location, "a named port", "only its pods know its number"),
        }
    }
    ports
}

fn peer(node: &Node, peers: &mut Peers<'_>, diagnostics: &mut Diagnostics) -> Option<()> {
    let peer = Fields::new(node, "a peer", &["ipBlock", "namespaceSelector", "podSelector"], diagnostics)?;
    let (namespaces, pods) = (peer.non_null("namespaceSelector"), peer.non_null("podSelector"));
    if peer.non_null("ipBlock").is_some() == namespaces.or(pods).is_some() {
        let error = Diagnostic::error(Code::InvalidRule, "a peer has an `ipBlock` or selectors").at(&node.location, "");
        return diagnostics
            .take(Err(error.help("Kubernetes refuses it too; write one of them, with `{}` for every pod")));
    }
    if let Some(block) = peer.non_null("ipBlock") {
        let block = Fields::new(block, "an `ipBlock`", &["cidr", "except"], diagnostics)?;
        let cidr = block.required("cidr", "198.51.100.0/24", diagnostics)?;
        peers.range(cidr, listed(&block, "except", diagnostics), diagnostics);
        return Some(());
    }
    let mut read =
        |selector: Option<&Node>| selector.map_or(Some(vec![Labels::new()]), |it| alternatives(it, diagnostics));
    let Some((by_namespace, by_pod)) = read(namespaces).zip(read(pods)) else {
        peers.draft.leave_out(&node.location, "these pods", "of a selector's expressions only `In` has an equal");
        return Some(());
    };
    for of_namespace in &by_namespace {
        let name =
            of_namespace.get(NAMESPACE_NAME).filter(|name| of_namespace.len() == 1 && labels::dns_label(name).is_ok());
        for labels in &by_pod {
            let why_not = match name {
                None if namespaces.is_some() => Some("a rule names one namespace, and cannot select them by label"),
                _ if !are_plain(labels) => Some("a key of their labels is not valid"),
                _ => None,
            };
            peers.pods(PodSelector { namespace: name.cloned(), labels: labels.clone() }, why_not, &node.location);
        }
    }
    Some(())
}
