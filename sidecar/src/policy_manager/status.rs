//! What the API reports about the active policy: where it came from, its hash, and the errors of its last update.

use super::inputs::{LoadedPolicy, hash};

/// What `/status` says of the policy.
#[derive(Clone)]
pub struct PolicyStatus {
    pub hash: String,
    pub revision: String,
    pub is_edited: bool,
    pub origin: String,
    pub compiled: bool,
    /// The policy says that other gateways enforce it too, and a write would reach only this one.
    pub is_replicated: bool,
    /// Why the policy file, or a list, is not what is in force.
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
            file_error: None,
            lists_error: None,
        }
    }

    /// Takes on the status of another policy, and keeps the errors.
    pub(super) fn replace_keeping_errors(&mut self, other: Self) {
        *self = Self { file_error: self.file_error.take(), lists_error: self.lists_error.take(), ..other };
    }
}
