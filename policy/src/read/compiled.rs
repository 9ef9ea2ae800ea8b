//! Reads the compiled form that [`crate::write::compiled`] writes.

use super::fields::{Fields, peek};
use super::{facts, native, value};
use crate::document::Node;
use crate::{Code, CompiledPolicy, Diagnostic, Diagnostics, FORMAT_VERSION, Facts};

pub fn is_compiled(document: &Node) -> bool {
    peek(document, "formatVersion").is_some()
}

pub fn compiled(document: &Node, diagnostics: &mut Diagnostics) -> Option<CompiledPolicy> {
    // The version comes first: another version's keys would only be noise.
    if let Some(version) =
        peek(document, "formatVersion").filter(|version| version.as_str() != Some(&FORMAT_VERSION.to_string()))
    {
        let error = Diagnostic::error(
            Code::Unsupported,
            format!("this release reads compiled policies of format {FORMAT_VERSION}"),
        );
        diagnostics.push(error.at(&version.location, "").help("use a sidecar at least as new as the compiler"));
        return None;
    }
    diagnostics.unless_errors(|diagnostics| {
        let keys = ["formatVersion", "policy", "tier", "cluster", "withheld"];
        let fields = Fields::new(document, "a compiled policy", &keys, diagnostics)?;
        let [policy, tier, cluster] = ["policy", "tier", "cluster"].map(|key| fields.required(key, "{…}", diagnostics));
        let mut policy = native::policy(policy?, diagnostics)?;
        policy.require_full_isolation = true;

        let tier = Fields::new(tier?, "a tier", &["name", "defaultAction", "egress"], diagnostics)?;
        let name = value::parsed(tier.required("name", "restricted", diagnostics)?, diagnostics, value::tier_name)?;
        let mut compiled = CompiledPolicy::new(policy, facts::tier(name, &tier, diagnostics), Facts::default());
        facts::amend(&mut compiled.facts, &Fields::new(cluster?, "`cluster`", &facts::KEYS, diagnostics)?, diagnostics);
        compiled.withheld = fields.get("withheld").map(|list| value::networks(list, diagnostics)).unwrap_or_default();
        Some(compiled)
    })
}
