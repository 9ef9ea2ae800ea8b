//! What the API reports about the active policy: where it came from, its hash, and the errors of its last update.

use egress_policy::Action;

use super::loaded_policy::{LoadedPolicy, hash};

/// The part of `/status` that describes the policy.
#[derive(Clone)]
pub struct PolicyStatus {
    pub hash: String,
    pub revision: String,
    pub is_edited: bool,
    pub origin: String,
    pub compiled: bool,
    /// Whether the policy is for a gateway with several replicas. A write through the API would reach only one of them.
    pub is_replicated: bool,
    /// The tier's name, if a client that sends the policy back must repeat it to keep the same rules.
    pub tier_to_repeat: Option<String>,
    /// The errors that keep the current policy file, and the current `.always` lists, from being active.
    pub file_error: Option<String>,
    pub lists_error: Option<String>,
}

impl PolicyStatus {
    pub fn of(policy: &LoadedPolicy) -> Self {
        Self {
            hash: hash(&policy.text()),
            revision: policy.revision.clone(),
            is_edited: policy.is_edited,
            origin: policy.origin.clone(),
            compiled: policy.compiled.is_some(),
            is_replicated: policy.current.policy.gateway.as_ref().and_then(|gateway| gateway.replicas) > Some(1),
            tier_to_repeat: tier_to_repeat(policy),
            file_error: None,
            lists_error: None,
        }
    }

    /// Replaces this status with that of another policy, but keeps the errors.
    pub(super) fn replace_keeping_errors(&mut self, other: Self) {
        *self = Self { file_error: self.file_error.take(), lists_error: self.lists_error.take(), ..other };
    }
}

/// Under a compiled policy, a write that names no tier drops the tier's rules if it denies all traffic, and otherwise
/// gets them. Returns the current tier's name if that would change what the current policy has.
fn tier_to_repeat(LoadedPolicy { current, compiled, .. }: &LoadedPolicy) -> Option<String> {
    let is_at_stake = compiled.as_ref().is_some_and(|compiled| !compiled.tier.rules.is_empty());
    let would_drop_rules = current.policy.rules.is_empty() && current.default_action() == Action::Deny;
    (is_at_stake && would_drop_rules != current.tier.rules.is_empty()).then(|| current.tier.name.clone())
}
