//! The compiled policy: a policy with its tier and its cluster's facts. It passes from the compiler to the sidecar.

use ipnet::IpNet;

use crate::{Action, Facts, Labels, Policy, Tier};

/// The first version of the JSON form, which every sidecar reads.
pub const FORMAT_VERSION: u32 = 1;
/// The newest version that this release reads and writes. A reader refuses any version that it does not know.
pub const LATEST_FORMAT_VERSION: u32 = 2;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CompiledPolicy {
    pub policy: Policy,
    pub tier: Tier,
    pub facts: Facts,
    /// Ranges that a NetworkPolicy opens although this policy may not, because the sidecar's API changed the policy
    /// after it was compiled. The sidecar never leaves them to the CNI.
    pub withheld: Vec<IpNet>,
}

impl CompiledPolicy {
    pub fn new(policy: Policy, tier: Tier, facts: Facts) -> Self {
        Self { policy, tier, facts, withheld: Vec::new() }
    }

    /// The oldest version of the JSON form that can hold this policy, so that older sidecars read it if they can.
    pub fn format_version(&self) -> u32 {
        let needs_version_2 = self.policy.rules.iter().any(|rule| !rule.inspect) || self.facts.needs_format_2();
        if needs_version_2 { 2 } else { FORMAT_VERSION }
    }

    pub fn name(&self) -> &str {
        self.policy.name.as_ref().map_or("default", |name| &name.value)
    }

    pub fn namespace(&self) -> Option<&str> {
        self.policy.namespace.as_ref().map(|namespace| namespace.value.as_str())
    }

    pub fn default_action(&self) -> Action {
        self.policy.default_action.as_ref().map_or(self.tier.default_action, |action| action.value)
    }

    /// The labels of the pods that the policy applies to.
    pub fn pod_selector(&self) -> Labels {
        let by_name = || Labels::from([("egress-policy".to_owned(), self.name().to_owned())]);
        self.policy.pod_selector.clone().unwrap_or_else(by_name)
    }
}
