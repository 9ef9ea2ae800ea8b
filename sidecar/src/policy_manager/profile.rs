//! Loads the profile that `--profile` names, and compiles with it the policies that were not compiled before.

use egress_policy::{Action, CompiledPolicy, Diagnostic, Guardrails, Located, Policy, Sets};
use egress_tiers::Profile;

use super::loaded_policy::with_diagnostics;
use crate::errors::Fatal;

#[derive(Clone)]
pub struct SidecarProfile {
    /// The profile without its guardrails.
    pub(super) profile: Profile,
    /// These are kept apart from the policy, so that they apply to a compiled policy too, and are not saved with it.
    pub(super) guardrails: Guardrails,
}

impl SidecarProfile {
    pub fn load(argument: Option<&str>) -> Result<Self, Fatal> {
        let loaded = with_diagnostics(|diagnostics| Profile::load(argument.unwrap_or("docker"), diagnostics));
        let mut profile = loaded.map_err(|error| Fatal::BadInput(format!("the profile cannot be used:\n{error}")))?;
        // No NetworkPolicy was generated from a policy that the sidecar compiles, so it may delegate nothing to a CNI.
        profile.facts.dns = None;
        let guardrails = std::mem::take(&mut profile.guardrails);
        Ok(Self { profile, guardrails })
    }

    pub fn sets(&self) -> &Sets {
        &self.profile.sets
    }

    /// Compiles a policy. An empty policy denies all traffic, even if the profile's default tier allows some.
    pub(super) fn compile(&self, mut policy: Policy) -> Result<CompiledPolicy, Diagnostic> {
        let default_tier_allows = self.profile.tiers.get(&self.profile.default_tier).is_some_and(|tier| {
            tier.default_action == Action::Allow || tier.rules.iter().any(|rule| rule.pods().is_none())
        });
        if default_tier_allows {
            isolate_if_empty(&mut policy);
        }
        self.profile.compile(policy)
    }
}

/// Gives the tier `isolated` to a policy that has no tier and allows nothing itself.
pub(super) fn isolate_if_empty(policy: &mut Policy) {
    let denies_by_default = policy.default_action.as_ref().is_none_or(|action| action.value == Action::Deny);
    if policy.tier.is_none() && policy.rules.is_empty() && denies_by_default {
        policy.tier = Some(Located { value: "isolated".to_owned(), location: policy.location.clone() });
    }
}
