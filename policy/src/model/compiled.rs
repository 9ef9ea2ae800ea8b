//! Defines the compiled policy, which the compiler passes to the sidecar.

use std::net::IpAddr;

use ipnet::IpNet;

use super::canary::Canary;
use super::claim::Claims;
use super::decrypt::Decrypt;
use super::facts::Facts;
use super::guardrails::Guardrails;
use super::layout::{GatewaySettings, Layout};
use super::policy::{Policy, Tier};
use super::rule::{Action, Rule};
use crate::names::Labels;

/// The first version of the JSON form, which every sidecar reads.
pub const FORMAT_VERSION: u32 = 1;
/// The newest version that this release reads and writes. A reader refuses any version that it does not know.
pub const LATEST_FORMAT_VERSION: u32 = 3;

/// A policy together with its tier and the facts of its cluster.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CompiledPolicy {
    pub policy: Policy,
    pub tier: Tier,
    pub facts: Facts,
    /// IP ranges that the sidecar never delegates to the CNI. A NetworkPolicy allows them although this policy may not,
    /// for example because the sidecar's API changed the policy after it was compiled.
    pub withheld: Vec<IpNet>,
    /// The sidecar delegates no range to the CNI until it has seen the CNI block this destination.
    pub canary: Option<Canary>,
    /// The profile's guardrails. The sidecar needs all of them, because it checks each write to its API.
    pub guardrails: Guardrails,
    /// The rules that [`Self::at`] has removed, in their original order.
    pub(crate) expired: Vec<ExpiredRule>,
}

/// A rule that [`CompiledPolicy::at`] has removed.
#[derive(Clone, Debug)]
pub(crate) struct ExpiredRule {
    /// How many of the policy's remaining rules came before it.
    pub position: usize,
    pub rule: Rule,
}

impl CompiledPolicy {
    pub fn new(policy: Policy, tier: Tier, facts: Facts) -> Self {
        Self {
            policy,
            tier,
            facts,
            withheld: Vec::new(),
            canary: None,
            guardrails: Guardrails::default(),
            expired: Vec::new(),
        }
    }

    /// Returns the oldest version of the JSON form that can express this policy, so that older sidecars can read it
    /// whenever possible.
    pub fn format_version(&self) -> u32 {
        let needs_version_3 = self.canary.is_some()
            || self.next_expiry().is_some()
            || !self.guardrails.is_empty()
            || self.policy.decrypt == Decrypt::All
            || self.policy.explain_denials
            || self.policy.log_paths
            || self.policy.claims.is_some()
            || self.policy.credentials.iter().any(|credential| !credential.not_hosts.is_empty());
        if needs_version_3 {
            return 3;
        }
        let needs_version_2 = self.policy.rules.iter().any(|rule| !rule.inspect)
            || self.policy.rules.iter().filter_map(|rule| rule.pattern()).any(|pattern| pattern.is_starred())
            || self.decrypts()
            || self.policy.layout.is_some()
            || self.policy.gateway.is_some()
            || self.facts.needs_format_2();
        if needs_version_2 { 2 } else { FORMAT_VERSION }
    }

    /// Returns whether the policy has request rules, credentials, `decrypt: all` or `explainDenials`, and so needs a CA
    /// that the workload trusts.
    pub fn decrypts(&self) -> bool {
        let expired = self.expired.iter().map(|expired| &expired.rule);
        self.policy.decrypts() || self.tier.rules.iter().chain(expired).any(|rule| !rule.http.is_empty())
    }

    pub fn claims(&self) -> Option<Claims> {
        self.policy.claims.as_ref().map(|claims| claims.value)
    }

    /// Returns whether an allow rule may stop applying to a pod while its NetworkPolicy stays the same, because the rule
    /// expires or a claim can leave it out. Such a rule must open nothing without the sidecar or the gateway.
    pub fn needs_filter(&self, rule: &Rule) -> bool {
        rule.action == Action::Allow && rule.pods().is_none() && (rule.expires.is_some() || self.claims().is_some())
    }

    pub fn layout(&self) -> Layout {
        self.policy.layout.as_ref().map_or(Layout::Sidecar, |layout| layout.value)
    }

    /// Returns the gateway address, if the policy uses the gateway layout and sets one.
    pub fn gateway_address(&self) -> Option<IpAddr> {
        self.policy.gateway.as_ref().filter(|_| self.layout() == Layout::Gateway)?.address
    }

    /// Returns the number of gateway pods in the gateway layout.
    pub fn gateway_replicas(&self) -> u16 {
        let written = self.policy.gateway.as_ref().and_then(|gateway| gateway.replicas);
        written.unwrap_or(GatewaySettings::DEFAULT_REPLICAS)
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

    /// Returns the labels of the pods that the policy applies to.
    pub fn pod_selector(&self) -> Labels {
        let by_name = || Labels::from([("egress-policy".to_owned(), self.name().to_owned())]);
        self.policy.pod_selector.clone().unwrap_or_else(by_name)
    }
}
