//! Recognises the objects that the compiler generated, even after a deployment tool has changed their labels.

use serde_json::Value;

use super::names::{GATEWAY_ACCOUNT_SUFFIX, MANAGED_BY, POLICY_LABEL, TIER_LABEL, object_name, tier_object_name};
use crate::format::json::{self, text};

/// What an object was generated for. If several select one pod, the first in this order is taken as the intended one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Owner {
    Policy(String),
    Tier(String),
    /// The object is someone else's, or it is the default deny, which allows nothing by itself.
    Foreign,
}

impl Owner {
    /// Finds the owner of an object whose kind is one that the compiler generates.
    ///
    /// A label alone is not enough, because Helm rewrites `managed-by` and charts copy their labels to every object. So
    /// the object must also have the generated name. If `managed-by` is intact, a name that contains the generated one
    /// is enough, as after Kustomize's `namePrefix`.
    pub fn of(object: &Value) -> Self {
        let (name, labels) = (text(object, "/metadata/name"), json::labels(object, "/metadata/labels"));
        let is_managed = labels.get(MANAGED_BY.0).is_some_and(|manager| manager == MANAGED_BY.1);
        let is_named = |expected: &str| name == expected || (is_managed && name.contains(expected));
        if let Some(policy) = labels.get(POLICY_LABEL) {
            let base = object_name(policy);
            if ["", "-names", "-gateway", GATEWAY_ACCOUNT_SUFFIX]
                .iter()
                .any(|suffix| is_named(&format!("{base}{suffix}")))
            {
                return Self::Policy(policy.clone());
            }
        }
        match labels.get(TIER_LABEL) {
            Some(tier) if is_named(&tier_object_name(tier)) => Self::Tier(tier.clone()),
            _ => Self::Foreign,
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn object_needs_both_our_label_and_our_name() {
        let owner = |name: &str, manager: &str| {
            Owner::of(&json!({"metadata": {"name": name, "labels": {POLICY_LABEL: "agent", MANAGED_BY.0: manager}}}))
        };
        let agent = Owner::Policy("agent".to_owned());
        assert_eq!(owner("egress-agent-names", "Helm"), agent);
        assert_eq!(owner("prod-egress-agent", "egress-compile"), agent);
        assert_eq!(owner("prod-egress-agent", "Helm"), Owner::Foreign);
        assert_eq!(owner("allow-all", "egress-compile"), Owner::Foreign);
    }
}
