//! Reads `guardrails`, a key of the profile.

use std::path::Path;

use super::facts::{GUARDRAIL_KEYS, forbidden_codes};
use super::fields::Fields;
use super::{allowlist, entry, formats};
use crate::diagnostics::{Code, Diagnostic, Diagnostics, Source};
use crate::model::{Action, Ceiling, CompiledPolicy, Guardrails, Policy, Rule, Sets};
use crate::syntax::Node;

/// Reads a profile's guardrails. `compile` gives the ceiling its tier, and expands its domain sets.
pub fn profile_guardrails(
    node: &Node,
    sets: &Sets,
    compile: impl FnOnce(Policy) -> Result<CompiledPolicy, Diagnostic>,
    diagnostics: &mut Diagnostics,
) -> Option<Guardrails> {
    let fields = Fields::new(node, "`guardrails`", &GUARDRAIL_KEYS, diagnostics)?;
    let deny = fields.get("deny").and_then(|list| denied_entries(list, sets, diagnostics)).unwrap_or_default();
    let ceiling = fields.get("ceiling").and_then(|node| ceiling_policy(node, diagnostics));
    let ceiling = ceiling.and_then(|policy| diagnostics.take(compile(policy)));
    let ceiling = ceiling.map(|compiled| Ceiling::new(compiled.policy, compiled.tier));
    Some(Guardrails::new(deny, ceiling, forbidden_codes(&fields, diagnostics)))
}

fn denied_entries(list: &Node, sets: &Sets, diagnostics: &mut Diagnostics) -> Option<Vec<Rule>> {
    let rules = allowlist::to_rules(entry::of_list(list, diagnostics), Action::Deny, diagnostics);
    diagnostics.take(sets.expand(rules))
}

/// Reads a ceiling that is written in place, or that is the path of a file relative to the profile.
fn ceiling_policy(node: &Node, diagnostics: &mut Diagnostics) -> Option<Policy> {
    let Some(written) = node.as_str() else { return formats::policy(node, diagnostics) };
    let path = Path::new(node.location.source.name()).with_file_name("").join(written);
    if !path.is_file() {
        let error = Diagnostic::error(Code::Io, format!("there is no file {}", path.display()));
        let help = "give the path of a policy, relative to the profile, or write the policy here as a map";
        return diagnostics.take(Err(error.at(&node.location, "").help(help)));
    }
    let source = diagnostics.take(Source::open(&path))?;
    let mut policies = formats::policies(&source, diagnostics);
    if let Some(second) = policies.get(1) {
        let error = Diagnostic::error(Code::Conflict, "the ceiling must be one policy, and this is a second one");
        diagnostics.push(error.at(&second.location, "").help("merge them"));
    }
    policies.pop()
}
