//! What the API reports about the active policy: where it came from, its hash, and the errors of its last update.

use egress_policy::{Located, Rule, RuleMeaning, Tier};

use super::loaded_policy::{LoadedPolicy, hash};
use super::profile::{SidecarProfile, isolate_if_empty};

/// The part of `/status` that describes the policy.
#[derive(Clone)]
pub struct PolicyStatus {
    pub hash: String,
    pub revision: String,
    pub is_edited: bool,
    /// What the API's changes allow, but the NetworkPolicies still block.
    pub warnings: Vec<String>,
    pub origin: String,
    pub compiled: bool,
    /// Whether the policy was compiled for a Kubernetes cluster, and so comes from a ConfigMap.
    pub is_for_cluster: bool,
    /// Whether the policy is for a gateway with several replicas. A write through the API would reach only one of them.
    pub is_replicated: bool,
    /// The tier's name, if a client that sends the policy back must repeat it to keep the same rules.
    pub tier_to_repeat: Option<String>,
    /// The errors that keep the current policy file, and the current `.always` lists, from being active.
    pub file_error: Option<String>,
    pub lists_error: Option<String>,
    /// The error that keeps an expired rule in force. Any successful update removes that rule, and so this error.
    pub expiry_error: Option<String>,
}

impl PolicyStatus {
    pub fn of(policy: &LoadedPolicy, profile: &SidecarProfile) -> Self {
        Self {
            hash: hash(&policy.text()),
            revision: policy.revision.clone(),
            is_edited: policy.is_edited,
            warnings: policy.warnings.clone(),
            origin: policy.origin.clone(),
            compiled: policy.compiled.is_some(),
            is_for_cluster: policy.current.facts.dns.is_some(),
            is_replicated: policy.current.policy.gateway.as_ref().and_then(|gateway| gateway.replicas) > Some(1),
            tier_to_repeat: tier_to_repeat(policy, profile),
            file_error: None,
            lists_error: None,
            expiry_error: None,
        }
    }

    /// Replaces this status with that of another policy, but keeps the errors of the files.
    pub(super) fn replace_keeping_errors(&mut self, other: Self) {
        *self = Self { file_error: self.file_error.take(), lists_error: self.lists_error.take(), ..other };
    }
}

/// Returns the name of the policy's tier, if the same policy would get other tier rules when it is written without one.
fn tier_to_repeat(LoadedPolicy { current, compiled, .. }: &LoadedPolicy, profile: &SidecarProfile) -> Option<String> {
    let mut sent_back = current.policy.clone();
    sent_back.tier = None;
    sent_back.default_action = Some(Located { value: current.default_action(), location: sent_back.location.clone() });
    let keeps_rules = match compiled {
        // Such a write gets either the compiled tier's rules or, if it denies all traffic, none.
        Some(compiled) => {
            isolate_if_empty(&mut sent_back);
            current.tier.rules.is_empty() == (sent_back.tier.is_some() || compiled.tier.rules.is_empty())
        }
        None => profile.compile(sent_back).is_ok_and(|again| ip_rules(&again.tier).eq(ip_rules(&current.tier))),
    };
    (!keeps_rules).then(|| current.tier.name.clone())
}

/// Pod rules are left out, because they have no effect in a policy that the sidecar compiles itself.
fn ip_rules(tier: &Tier) -> impl Iterator<Item = RuleMeaning<'_>> {
    tier.rules.iter().filter(|rule| rule.pods().is_none()).map(Rule::meaning)
}
