//! Describes the pod that makes the connection, and everything that restricts its egress.

use egress_policy::{Facts, Host, Rule};
use serde_json::Value;

use super::active_claim::ActiveClaim;
use super::active_policy::ActivePolicy;
use super::answer::Advice;
use super::network_policies::{Endpoint, SelectingPolicies};
use super::question::Question;
use crate::cluster::client::Cluster;
use crate::compile::service_name::ServiceName;
use crate::spec::owner::Owner;

pub(super) struct SourcePod<'a> {
    pub cluster: &'a Cluster,
    pub pod: &'a Value,
    pub endpoint: Endpoint,
    /// `None` if only NetworkPolicies restrict the pod.
    pub policy: Option<ActivePolicy>,
    pub egress: SelectingPolicies,
}

impl SourcePod<'_> {
    /// Describes the policy or tier that applies to the pod.
    pub fn title(&self) -> String {
        match (&self.policy, self.egress.owner()) {
            (Some(policy), _) => policy.title.clone(),
            (None, Owner::Policy(name)) => format!("{name}, without its sidecar, so only NetworkPolicies apply"),
            (None, Owner::Tier(name)) => format!("the tier {name}, so only NetworkPolicies apply"),
            (None, Owner::Foreign) => "none, so only NetworkPolicies apply".to_owned(),
        }
    }

    pub fn claim(&self) -> Option<&ActiveClaim> {
        self.policy.as_ref()?.claim.as_ref()
    }

    /// Whether a destination could be a pod or a Service. Without a policy the cluster's ranges are unknown, so
    /// everything except a public IP address could be.
    pub fn may_be_in_cluster(&self, question: &Question<'_>) -> bool {
        let Some(ActivePolicy { evaluator, .. }) = &self.policy else {
            return !matches!(question.to.host, Host::Address(address) if Facts::default().public().contains(address));
        };
        let facts = &evaluator.compiled().facts;
        match &question.to.host {
            Host::Name(name) => {
                facts.is_cluster_name(name.as_str()) || ServiceName::of(name.as_str(), evaluator).is_some()
            }
            Host::Address(address) if facts.knows_cluster_ranges() => {
                facts.pod_cidrs.iter().chain(&facts.service_cidrs).any(|range| range.contains(address))
            }
            Host::Address(address) => !evaluator.public().contains(*address),
            Host::Pod { .. } => true,
        }
    }

    /// Returns the advice to add `rules`, which says where they belong for this pod.
    pub fn advice_to_add(&self, rules: Vec<Rule>) -> Advice {
        let text = match (&self.policy, self.egress.owner()) {
            (Some(policy), _) => format!("add to the policy {}", policy.evaluator.compiled().name()),
            (None, Owner::Policy(name)) => format!("add to the policy {name}"),
            (None, Owner::Tier(name)) => format!("add to the tier {name} in the profile, and apply `tiers` again"),
            (None, Owner::Foreign) => "inject the pod with a policy that contains".to_owned(),
        };
        Advice { text, rules }
    }
}
