//! Converts the `network` of a sandbox0 template. It is in sandbox0's policy format, which the policy crate reads.

use egress_policy::document::Node;
use egress_policy::read::{self, Fields, Foreign, items, peek};
use egress_policy::{Diagnostics, labels};

use super::draft::{Draft, Precedence, Scope};

/// Converts a template, or each item of a list. Other objects, and templates without a `network`, are skipped.
pub fn drafts(document: &Node, diagnostics: &mut Diagnostics) -> Vec<Draft> {
    let templates = items(peek(document, "items")).iter().chain([document]);
    templates.filter_map(|template| draft(template, diagnostics)).collect()
}

fn draft(template: &Node, diagnostics: &mut Diagnostics) -> Option<Draft> {
    let network = Foreign::sandbox0_network(template)?;
    // The policy crate would also accept this project's own keys, which sandbox0 does not apply.
    diagnostics.unless_errors(|diagnostics| {
        let fields =
            Fields::new(network, "a template's `network`", &["mode", "egress", "credentialBindings"], diagnostics)?;
        fields.required("mode", "block-all", diagnostics)
    })?;
    let policy = read::policy(network, diagnostics)?;
    let name = peek(template, "metadata").and_then(|metadata| peek(metadata, "name")).or(peek(template, "templateId"));
    let mut draft = Draft {
        name: name.and_then(Node::as_str).map(labels::to_dns_label).filter(|name| !name.is_empty()),
        scope: Scope::Standalone,
        rules: policy.rules,
        precedence: Precedence::InOrder { wildcard_apex: policy.wildcard_apex },
        credentials: policy.credentials,
        ..Draft::new(&network.location, policy.default_action?.value)
    };
    draft.remark("These are the template's own rules. A request for a sandbox can override them in sandbox0.");
    Some(draft)
}
