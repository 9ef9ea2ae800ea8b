//! The NetworkPolicies for pods that have a tier and no policy.

use egress_policy::{Code, CompiledPolicy, Diagnostic, Diagnostics, Labels, Policy, Source};
use egress_tiers::Profile;

use super::network_policy::network_policy;
use crate::compile::plan::sidecar::plan;
use crate::compile::tier_only;
use crate::compile::warnings::platform;
use crate::format::manifest::Manifest;
use crate::spec::names::{TIER_LABEL, metadata, tier_object_name};

/// The NetworkPolicy of `--default-deny` gets the name that a tier called `default-deny` would get.
const DEFAULT_DENY: &str = "default-deny";

/// Returns one NetworkPolicy for each tier of the profile that is within its ceiling. With `default_deny`, one more
/// blocks all other pods.
pub fn tier_objects(
    profile: &Profile,
    namespace: Option<&str>,
    default_deny: bool,
    diagnostics: &mut Diagnostics,
) -> Vec<Manifest> {
    diagnostics.forbid(&profile.guardrails.forbid);
    let (mut manifests, no_location) = (Vec::new(), Source::new("<tiers>", "").locate(0..0));
    for (name, tier) in &profile.tiers {
        let only_tier = CompiledPolicy::new(Policy::empty(no_location.clone()), tier.clone(), profile.facts.clone());
        let Some(evaluator) = tier_only::within_guardrails(only_tier, profile, diagnostics) else { continue };
        platform::report(&evaluator, profile, diagnostics);
        let metadata = metadata(tier_object_name(name), namespace, Some((TIER_LABEL, name)));
        let pods = Labels::from([(TIER_LABEL.to_owned(), name.clone())]);
        let object = network_policy(metadata, &pods, &plan(&evaluator, profile.ip_block_except).base);
        manifests.push(Manifest::new(format!("What pods labelled {TIER_LABEL}: {name} may reach."), &object));
    }
    if default_deny && profile.tiers.contains_key(DEFAULT_DENY) {
        let message =
            "the NetworkPolicy of the tier `default-deny` would have the same name as that of `--default-deny`";
        diagnostics.push(Diagnostic::error(Code::Conflict, message).help("rename the tier"));
    } else if default_deny {
        let object = network_policy(metadata(tier_object_name(DEFAULT_DENY), namespace, None), &Labels::new(), &[]);
        manifests.push(Manifest::new("Blocks all egress from pods that no other policy selects.", &object));
    }
    manifests
}
