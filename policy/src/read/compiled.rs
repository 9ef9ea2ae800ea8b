//! Reads a compiled policy, as `write::compiled` writes it.

use super::fields::{Fields, peek};
use super::include::not_a_file_error;
use super::{facts, native, rule, value};
use crate::diagnostics::{Code, Diagnostic, Diagnostics};
use crate::model::{
    Action, Ceiling, CompiledPolicy, FORMAT_VERSION, Facts, Guardrails, LATEST_FORMAT_VERSION, Policy, Tier,
};
use crate::syntax::Node;

pub fn is_compiled(document: &Node) -> bool {
    peek(document, "formatVersion").is_some()
}

pub fn compiled(document: &Node, diagnostics: &mut Diagnostics) -> Option<CompiledPolicy> {
    // The version is checked first, because errors about an unknown version's keys would only confuse.
    let is_known = |version: &Node| {
        (FORMAT_VERSION..=LATEST_FORMAT_VERSION).any(|known| version.as_str() == Some(&known.to_string()))
    };
    if let Some(version) = peek(document, "formatVersion").filter(|version| !is_known(version)) {
        let error = Diagnostic::error(
            Code::Unsupported,
            format!("this release reads compiled policies up to format {LATEST_FORMAT_VERSION}"),
        );
        diagnostics.push(error.at(&version.location, "").help("use a sidecar at least as new as the compiler"));
        return None;
    }
    diagnostics.unless_errors(|diagnostics| {
        let keys = ["formatVersion", "policy", "tier", "cluster", "withheld", "startGate", "guardrails"];
        let fields = Fields::new(document, "a compiled policy", &keys, diagnostics)?;
        let [policy, tier, cluster] = ["policy", "tier", "cluster"].map(|key| fields.required(key, "{…}", diagnostics));
        let mut policy = self::policy(policy?, diagnostics)?;
        policy.require_full_isolation = true;

        let mut compiled = CompiledPolicy::new(policy, self::tier(tier?, diagnostics)?, Facts::default());
        let keys = [facts::KEYS.as_slice(), &facts::FAMILY_KEYS].concat();
        facts::amend(&mut compiled.facts, &Fields::new(cluster?, "`cluster`", &keys, diagnostics)?, diagnostics);
        compiled.withheld = fields.get("withheld").map(|list| value::networks(list, diagnostics)).unwrap_or_default();
        compiled.canary = fields.get("startGate").and_then(|gate| facts::canary(gate, diagnostics));
        compiled.guardrails =
            fields.get("guardrails").and_then(|node| guardrails(node, diagnostics)).unwrap_or_default();
        Some(compiled)
    })
}

fn policy(node: &Node, diagnostics: &mut Diagnostics) -> Option<Policy> {
    let policy = native::policy(node, diagnostics)?;
    if let Some(entry) = policy.include.first() {
        diagnostics.push(not_a_file_error(&entry.location).help("compile the policy again from its source"));
    }
    Some(policy)
}

fn tier(node: &Node, diagnostics: &mut Diagnostics) -> Option<Tier> {
    let fields = Fields::new(node, "a tier", &["name", "defaultAction", "egress"], diagnostics)?;
    let name = value::parsed(fields.required("name", "restricted", diagnostics)?, diagnostics, value::tier_name)?;
    Some(facts::tier(name, &fields, diagnostics))
}

fn guardrails(node: &Node, diagnostics: &mut Diagnostics) -> Option<Guardrails> {
    let fields = Fields::new(node, "`guardrails`", &facts::GUARDRAIL_KEYS, diagnostics)?;
    let deny = fields.get("deny").map(|list| rule::rules(list, diagnostics)).unwrap_or_default();
    if let Some(rule) = deny.iter().find(|rule| rule.action != Action::Deny || rule.has_options()) {
        let error = Diagnostic::error(Code::InvalidRule, "a guardrail can only deny a domain or an IP range");
        diagnostics.push(error.at(&rule.location, "").help("compile the policy again from its source"));
    }
    let ceiling = fields.get("ceiling").and_then(|node| {
        let fields = Fields::new(node, "`ceiling`", &["policy", "tier"], diagnostics)?;
        let [policy, tier] = ["policy", "tier"].map(|key| fields.required(key, "{…}", diagnostics));
        let policy = self::policy(policy?, diagnostics)?;
        Some(Ceiling::new(policy, self::tier(tier?, diagnostics)?))
    });
    Some(Guardrails::new(deny, ceiling, facts::forbidden_codes(&fields, diagnostics)))
}
