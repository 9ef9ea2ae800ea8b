//! Recognises the objects that the compiler wrote, after the tools that deploy them have changed their labels.

use serde_json::Value;

use super::{MANAGED_BY, POLICY_LABEL, TIER_LABEL, object_name, tier_object_name};
use crate::json::{self, text};

/// In the order in which they are taken to say what was intended for a pod.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Owner {
    Policy(String),
    Tier(String),
    /// Anyone else's, and the default deny, which leaves a pod's rules to others.
    Foreign,
}

impl Owner {
    /// Of an object of a kind that the compiler writes.
    ///
    /// No label settles it alone: Helm rewrites `managed-by`, and charts copy their labels to every object. So the name
    /// must be ours too, or hold ours if `managed-by` is intact, as after Kustomize's `namePrefix`.
    pub fn of(object: &Value) -> Self {
        let (name, labels) = (text(object, "/metadata/name"), json::labels(object, "/metadata/labels"));
        let is_managed = labels.get(MANAGED_BY.0).is_some_and(|manager| manager == MANAGED_BY.1);
        let is_named = |ours: &str| name == ours || (is_managed && name.contains(ours));
        if let Some(policy) = labels.get(POLICY_LABEL) {
            let base = object_name(policy);
            if ["", "-names", "-gateway"].iter().any(|suffix| is_named(&format!("{base}{suffix}"))) {
                return Self::Policy(policy.clone());
            }
        }
        match labels.get(TIER_LABEL) {
            Some(tier) if is_named(&tier_object_name(tier)) => Self::Tier(tier.clone()),
            _ => Self::Foreign,
        }
    }
}
