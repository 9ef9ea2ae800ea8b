//! Defines the profile, and combines a policy with the profile's tier, facts and domain sets.

use std::collections::BTreeMap;

use egress_policy::{
    Action, Code, CompiledPolicy, Diagnostic, Evaluator, Facts, Guardrails, Invalid, Layout, Policy, Sets, Tier,
    guardrails,
};

use crate::presets::Platform;
use crate::settings::{ApiServer, Resources, StartGate, UpstreamProxy};

/// The settings that belong to a cluster rather than to one policy.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Profile {
    pub facts: Facts,
    /// This is false for CNIs that mishandle `except` in an `ipBlock`. The remaining CIDRs are then listed instead.
    pub ip_block_except: bool,
    pub default_tier: String,
    pub tiers: BTreeMap<String, Tier>,
    pub sidecar_image: String,
    /// If this is `None`, `inject` chooses resources that fit each pod.
    pub sidecar_resources: Option<Resources>,
    pub platform: Platform,
    /// The layout for policies that do not specify one.
    pub layout: Layout,
    pub upstream_proxy: Option<UpstreamProxy>,
    pub sets: Sets,
    pub start_gate: StartGate,
    /// Certificates in PEM that workloads and gateways trust in addition to the public roots.
    pub extra_roots: Option<String>,
    pub guardrails: Guardrails,
    /// Only a gateway under `claims` needs this.
    pub api_server: Option<ApiServer>,
}

impl Profile {
    pub fn tier(&self, name: &str) -> Result<&Tier, Invalid> {
        let known = || self.tiers.keys().map(String::as_str).collect::<Vec<_>>();
        self.tiers.get(name).ok_or_else(|| Invalid::choice("tier", name, &known()))
    }

    /// Combines a policy with its tier and this profile's facts and guardrails, and expands its domain sets. A policy
    /// that allows more than the ceiling is an error.
    pub fn compile(&self, mut policy: Policy) -> Result<CompiledPolicy, Diagnostic> {
        policy.rules = self.sets.expand(policy.rules)?;
        let allow = policy.default_action.as_ref().filter(|action| action.value == Action::Allow);
        let (name, location) = match &policy.tier {
            Some(tier) => (tier.value.as_str(), &tier.location),
            None if allow.is_some() => ("internet", &policy.location),
            None => (self.default_tier.as_str(), &policy.location),
        };
        let tier =
            self.tier(name).map_err(|invalid| Diagnostic::invalid(Code::InvalidValue, invalid).at(location, ""))?;
        if let Some(allow) = allow.filter(|_| tier.default_action == Action::Deny) {
            return Err(Diagnostic::error(
                Code::Conflict,
                format!("the tier `{name}` denies by default, but this policy's default action is `allow`"),
            )
            .at(&allow.location, "")
            .help("use a tier that allows by default, such as `internet`, or make the default action `deny`"));
        }
        let mut compiled = CompiledPolicy::new(policy, tier.clone(), self.facts.clone());
        compiled.guardrails = self.guardrails.clone();
        if self.guardrails.ceiling.is_some() {
            guardrails::check_ceiling(&Evaluator::new(compiled.clone())?, &self.guardrails)?;
        }
        Ok(compiled)
    }

    /// Returns the profile without `guardrails.ceiling` and `guardrails.forbid`, to compile a policy that is examined
    /// but not deployed.
    #[doc(hidden)]
    pub fn with_only_denies(&self) -> Self {
        Self { guardrails: self.guardrails.only_denies(), ..self.clone() }
    }
}
