//! Loads the profile that `--profile` names, and compiles with it the policies that were not compiled before.

use egress_policy::{
    Action, Code, CompiledPolicy, Diagnostic, Diagnostics, Guardrails, Located, Policy, Rule, Sets, Source, Target,
    Tier, read, write,
};
use egress_tiers::Profile;

use super::loaded_policy::{LoadedPolicy, with_diagnostics};
use crate::errors::Fatal;
use crate::settings::Settings;

#[derive(Clone)]
pub struct SidecarProfile {
    /// The profile without its guardrails.
    pub(super) profile: Profile,
    /// These are kept apart from the policy, so that they apply to a compiled policy too, and are not saved with it.
    pub(super) guardrails: Guardrails,
    /// The policy of `--policy-additions`.
    additions: Option<Policy>,
    /// Whether an empty policy gets the deny rules of the default tier. `run` needs them, because it adds `--allow` and
    /// grants to such a policy.
    pub keeps_tier_denies: bool,
}

impl SidecarProfile {
    pub fn of(settings: &Settings) -> Result<Self, Fatal> {
        let read = |text| with_diagnostics(|diagnostics| read_additions(text, diagnostics));
        let additions = settings.policy_additions.as_deref().map(read).transpose();
        let additions =
            additions.map_err(|error| Fatal::BadInput(format!("--policy-additions cannot be used:\n{error}")))?;
        Ok(Self { additions, ..Self::load(settings.profile.as_deref())? })
    }

    fn load(argument: Option<&str>) -> Result<Self, Fatal> {
        let loaded = with_diagnostics(|diagnostics| Profile::load(argument.unwrap_or("docker"), diagnostics));
        let mut profile = loaded.map_err(|error| Fatal::BadInput(format!("the profile cannot be used:\n{error}")))?;
        // No NetworkPolicy was generated from a policy that the sidecar compiles, so it may delegate nothing to a CNI.
        profile.facts.dns = None;
        let guardrails = std::mem::take(&mut profile.guardrails);
        Ok(Self { profile, guardrails, additions: None, keeps_tier_denies: false })
    }

    pub fn sets(&self) -> &Sets {
        &self.profile.sets
    }

    pub(super) fn without_added_allows(&self) -> Self {
        let mut profile = self.clone();
        if let Some(additions) = &mut profile.additions {
            additions.rules.retain(|rule| rule.action == Action::Deny);
        }
        profile
    }

    /// Compiles a policy. An empty policy denies all traffic, even if the profile's default tier allows some.
    pub(super) fn compile(&self, mut policy: Policy) -> Result<CompiledPolicy, Diagnostic> {
        let default_tier = self.profile.tiers.get(&self.profile.default_tier).filter(|_| policy.tier.is_none());
        let allows =
            |tier: &Tier| tier.default_action == Action::Allow || tier.rules.iter().any(|rule| rule.pods().is_none());
        if default_tier.is_some_and(allows) {
            isolate_if_empty(&mut policy);
        }
        let replaced_tier = default_tier.filter(|_| self.keeps_tier_denies && policy.tier.is_some());
        if let Some(additions) = &self.additions {
            policy.require_full_isolation |= additions.require_full_isolation;
            policy.add_unless_named(&additions.rules, self.sets(), &self.guardrails)?;
        }
        let mut compiled = self.profile.compile(policy)?;
        let added = self.additions.iter().flat_map(|additions| &additions.rules);
        let rules = added.chain(replaced_tier.into_iter().flat_map(|tier| &tier.rules));
        compiled.tier.rules.extend(rules.filter(|rule| rule.action == Action::Deny).cloned());
        Ok(compiled)
    }

    /// Warns if a gateway or a proxy leaves the private ranges unprotected only because nobody chose a profile. Its
    /// clients are on other hosts, and could use it to reach the network that it is on.
    pub fn warn_of_open_private_ranges(settings: &Settings, policy: &LoadedPolicy) {
        if settings.mode.is_unprivileged() && settings.profile.is_none() && policy.compiled.is_none() {
            tracing::warn!(
                "private IP ranges are not protected, because the default profile is `docker`: an allowed domain that \
                 resolves to a private address lets this {}'s clients reach it; pass `--profile generic` to block that, \
                 or `--profile docker` to accept it",
                settings.mode.as_str()
            );
        }
    }
}

/// Reads `--policy-additions`, and rejects everything that would not be added.
fn read_additions(text: &str, diagnostics: &mut Diagnostics) -> Option<Policy> {
    let [policy]: [Policy; 1] =
        read::policies(&Source::new("--policy-additions", text), diagnostics).try_into().ok()?;
    let can_be_added = |rule: &Rule| match rule.target {
        Target::Name { .. } => rule.action == Action::Allow && rule.http.is_empty(),
        Target::Addresses { .. } => rule.action == Action::Deny,
        Target::Pods(_) => false,
    };
    let mut used = Policy::empty(policy.location.clone());
    used.rules = policy.rules.iter().filter(|rule| can_be_added(rule)).cloned().collect();
    used.require_full_isolation = policy.require_full_isolation;
    if write::policy(&used) != write::policy(&policy) {
        let error = Diagnostic::error(Code::Unsupported, "it has a key or a rule that cannot be added to a policy");
        diagnostics.push(error.help("give only domain allows without `http`, IP denies and `requireFullIsolation`"));
    }
    Some(used)
}

/// Gives the tier `isolated` to a policy that has no tier and allows nothing itself.
pub(super) fn isolate_if_empty(policy: &mut Policy) {
    let denies_by_default = policy.default_action.as_ref().is_none_or(|action| action.value == Action::Deny);
    if policy.tier.is_none() && policy.rules.is_empty() && denies_by_default {
        policy.tier = Some(Located { value: "isolated".to_owned(), location: policy.location.clone() });
    }
}
