//! Converts the `networkPolicy` of a SandboxTemplate, from which agent-sandbox's controller creates a NetworkPolicy.

use egress_policy::document::Node;
use egress_policy::read::{Fields, peek};
use egress_policy::{Diagnostics, Labels};

use super::fields::{self, INGRESS_REMARK};
use super::network_policy;
use crate::convert::draft::{Draft, Scope};
use crate::convert::values::optional_list;
use crate::spec::names::POLICY_LABEL;

/// Returns `None` for a template whose `networkPolicy` is null or is ignored by the controller.
pub fn draft(object: &Node, diagnostics: &mut Diagnostics) -> Option<Draft> {
    let spec = peek(object, "spec")?;
    let is_unmanaged = peek(spec, "networkPolicyManagement").and_then(Node::as_str) == Some("Unmanaged");
    let node = peek(spec, "networkPolicy").filter(|policy| !policy.is_null() && !is_unmanaged)?;
    let policy = Fields::new(node, "a template's `networkPolicy`", &["ingress", "egress"], diagnostics)?;
    let mut draft = fields::draft_of(object, Labels::new(), diagnostics);
    // The controller selects the pods by a label of its own. The policy gets the label that `inject` would add.
    let name = draft.name.get_or_insert_with(|| "default".to_owned());
    if let Scope::Pods { labels, .. } = &mut draft.scope {
        labels.insert(POLICY_LABEL.to_owned(), name.clone());
    }
    draft.remark(INGRESS_REMARK);
    draft.remark(
        "NetworkPolicies add up, so set the template's `networkPolicy.egress` to `[]` when you inject this policy.",
    );
    network_policy::add_rules(optional_list(&policy, "egress", diagnostics), &mut draft, diagnostics);
    Some(draft)
}
