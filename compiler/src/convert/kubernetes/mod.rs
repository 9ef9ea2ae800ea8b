//! Converts the Kubernetes objects that restrict egress: NetworkPolicy, Cilium's policies, the `networkPolicy` of a
//! SandboxTemplate, and Istio's ServiceEntry.

mod cilium;
mod cilium_http;
mod cilium_peers;
mod fields;
mod network_policy;
mod regex;
mod sandbox_template;
mod service_entry;

use egress_policy::document::Node;
use egress_policy::read::{Foreign, items, peek};
use egress_policy::{Code, Diagnostic, Diagnostics, did_you_mean};

use super::draft::{Draft, would_widen};
use super::options::{Format, Options};
pub use cilium_peers::{matches_every_domain, parse_pattern};

/// Converts one object, or each item of a `List`. Unrelated objects are skipped, but a network policy of an unknown
/// kind is an error, because it may deny what the others allow.
///
/// `format` says whether to convert the ServiceEntries or the network policies. The mesh and the CNI must both allow a
/// connection, so their rules cannot be added together.
pub fn drafts(object: &Node, format: Format, options: &Options<'_>, diagnostics: &mut Diagnostics) -> Vec<Draft> {
    let kind = peek(object, "kind").and_then(Node::as_str).unwrap_or_default();
    let restricts_egress =
        peek(object, "spec").is_some_and(|spec| peek(spec, "egress").or(peek(spec, "egressDeny")).is_some());
    match Foreign::of(object) {
        _ if kind.ends_with("List") => {
            items(peek(object, "items")).iter().flat_map(|item| drafts(item, format, options, diagnostics)).collect()
        }
        Some(Foreign::Istio) if format == Format::Istio => service_entry::drafts(object, diagnostics),
        Some(Foreign::NetworkPolicy | Foreign::Cilium | Foreign::AgentSandbox) if format == Format::Istio => Vec::new(),
        Some(Foreign::AgentSandbox) => sandbox_template::draft(object, diagnostics).into_iter().collect(),
        Some(Foreign::NetworkPolicy) => network_policy::draft(object, diagnostics).into_iter().collect(),
        Some(Foreign::Cilium) => cilium::drafts(object, options, diagnostics),
        _ if kind.to_ascii_lowercase().ends_with("networkpolicy") || restricts_egress => {
            let message = format!("this `{kind}` cannot be converted, and may contain deny rules");
            diagnostics.push(would_widen(&object.location, &message));
            Vec::new()
        }
        _ if format == Format::Istio && did_you_mean(kind, &["ServiceEntry"]).is_some() => {
            let error =
                Diagnostic::error(Code::InvalidValue, format!("unknown kind `{kind}`")).at(&object.location, "");
            diagnostics.push(error.help("did you mean `ServiceEntry`?"));
            Vec::new()
        }
        _ => Vec::new(),
    }
}
