//! Converts the Kubernetes objects that restrict egress: NetworkPolicy and Cilium's policies.

mod cilium;
mod cilium_peers;
mod fields;
mod network_policy;

use egress_policy::Diagnostics;
use egress_policy::document::Node;
use egress_policy::read::{Foreign, items, peek};

use super::draft::{Draft, would_widen};
pub use cilium_peers::{matches_every_domain, parse_pattern};

/// Converts one object, or each item of a `List`. Unrelated objects are skipped, but a network policy of an unknown
/// kind is an error, because it may deny what the others allow.
pub fn drafts(object: &Node, diagnostics: &mut Diagnostics) -> Vec<Draft> {
    let kind = peek(object, "kind").and_then(Node::as_str).unwrap_or_default();
    let restricts_egress =
        peek(object, "spec").is_some_and(|spec| peek(spec, "egress").or(peek(spec, "egressDeny")).is_some());
    match Foreign::of(object) {
        _ if kind.ends_with("List") => {
            items(peek(object, "items")).iter().flat_map(|item| drafts(item, diagnostics)).collect()
        }
        Some(Foreign::NetworkPolicy) => network_policy::draft(object, diagnostics).into_iter().collect(),
        Some(Foreign::Cilium) => cilium::drafts(object, diagnostics),
        _ if kind.to_ascii_lowercase().ends_with("networkpolicy") || restricts_egress => {
            let message = format!("this `{kind}` cannot be converted, and may contain deny rules");
            diagnostics.push(would_widen(&object.location, &message));
            Vec::new()
        }
        _ => Vec::new(),
    }
}
