//! Reads a compiled policy, as `write::compiled` writes it.

use super::fields::{Fields, peek};
use super::{facts, native, value};
use crate::diagnostics::{Code, Diagnostic, Diagnostics};
use crate::model::{CompiledPolicy, FORMAT_VERSION, Facts, LATEST_FORMAT_VERSION};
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
        let keys = ["formatVersion", "policy", "tier", "cluster", "withheld", "startGate"];
        let fields = Fields::new(document, "a compiled policy", &keys, diagnostics)?;
        let [policy, tier, cluster] = ["policy", "tier", "cluster"].map(|key| fields.required(key, "{…}", diagnostics));
        let mut policy = native::policy(policy?, diagnostics)?;
        policy.require_full_isolation = true;

        let tier = Fields::new(tier?, "a tier", &["name", "defaultAction", "egress"], diagnostics)?;
        let name = value::parsed(tier.required("name", "restricted", diagnostics)?, diagnostics, value::tier_name)?;
        let mut compiled = CompiledPolicy::new(policy, facts::tier(name, &tier, diagnostics), Facts::default());
        let keys = [facts::KEYS.as_slice(), &facts::FAMILY_KEYS].concat();
        facts::amend(&mut compiled.facts, &Fields::new(cluster?, "`cluster`", &keys, diagnostics)?, diagnostics);
        compiled.withheld = fields.get("withheld").map(|list| value::networks(list, diagnostics)).unwrap_or_default();
        compiled.canary = fields.get("startGate").and_then(|gate| facts::canary(gate, diagnostics));
        Some(compiled)
    })
}
