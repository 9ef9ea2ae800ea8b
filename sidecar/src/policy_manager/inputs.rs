//! Collects everything that the active policy is built from: the loaded policy, the claim, the `.always` lists and the
//! secrets.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use egress_policy::{Action, Claims, CompiledPolicy, Evaluator, Located, Port, PortSet, Rule, Source, Target, Time};
use ipnet::IpNet;

use super::claim_file::LoadedClaim;
use super::loaded_policy::LoadedPolicy;
use super::sources::{AlwaysLists, PolicySources};
use crate::decision::PolicySnapshot;
use crate::errors::UpdateError;
use crate::secret::Secrets;
use crate::secret_sources::ApiSecrets;
use crate::system;

/// The deny rules for the upstream proxy give this in place of the name of a source file.
pub(super) const UPSTREAM_PROXY_SOURCE: &str = "UPSTREAM_PROXY";

#[derive(Clone)]
pub struct PolicyInputs {
    pub policy: LoadedPolicy,
    /// The contents of the claim file, if there is one.
    pub claim: Option<LoadedClaim>,
    pub lists: AlwaysLists,
    /// The rules of `ctl deny`, which come before all others but the guardrails.
    pub denied: Vec<Rule>,
    /// The rules of `ctl allow` that have not ended. They come after the policy's own.
    pub granted: Vec<Rule>,
    /// The addresses of the upstream proxy. They are blocked, because a workload could reach anything through it.
    pub upstream_proxy: BTreeSet<SocketAddr>,
    /// The secrets that the policy's credentials use, as last read from their files.
    pub files: Arc<Secrets>,
    pub api_secrets: Arc<ApiSecrets>,
    /// Whether pod and Service ranges have never been open in this namespace. If so, a policy with a canary keeps them
    /// closed until the canary is blocked.
    pub awaits_gate: bool,
    /// The node's own IP addresses on the pod network. They are never delegated to the CNI.
    pub node_addresses: Vec<IpAddr>,
    /// The rules that have expired by this time are left out. It never goes back for one policy, so setting the clock
    /// back does not restore a rule.
    pub time: Time,
}

impl PolicyInputs {
    pub(super) fn with(&self, policy: LoadedPolicy) -> Self {
        Self {
            policy,
            claim: self.claim.clone(),
            lists: self.lists.clone(),
            denied: self.denied.clone(),
            granted: self.granted.clone(),
            upstream_proxy: self.upstream_proxy.clone(),
            files: self.files.clone(),
            api_secrets: self.api_secrets.clone(),
            awaits_gate: self.awaits_gate,
            node_addresses: self.node_addresses.clone(),
            time: system::now(),
        }
    }

    /// Ends the rules and the grants that have expired by `time`.
    pub(super) fn advance_to(&mut self, time: Time) {
        self.time = self.time.max(time);
        self.granted.retain(|grant| !grant.has_expired(time));
    }

    /// Returns the policy as it was loaded, followed by the grants.
    pub(super) fn with_grants(&self) -> CompiledPolicy {
        let mut compiled = self.policy.current.clone();
        compiled.policy.rules.extend(self.granted.iter().cloned());
        compiled
    }

    /// Returns an error if a credential of the policy or of `api_secrets` is for a host that the policy blocks.
    /// `deny.always` is ignored here, because the operator's deny rules must take effect whatever they block.
    /// Expired rules still count, so that a policy stays valid as time passes.
    pub(super) fn check_credentials(&self, api_secrets: &ApiSecrets) -> Result<(), UpdateError> {
        let mut compiled = self.policy.current.clone();
        (compiled.policy.credentials, _) = api_secrets.fill(&compiled.policy.credentials, &self.files);
        if compiled.policy.credentials.is_empty() {
            return Ok(());
        }
        let blocked = Evaluator::with_overrides(compiled, self.lists.allowed.clone())?.blocked_credentials();
        blocked.into_iter().next().map_or(Ok(()), |error| Err(error.into()))
    }

    pub fn snapshot(&self, sources: &PolicySources) -> Result<PolicySnapshot, UpdateError> {
        let location = Source::new(UPSTREAM_PROXY_SOURCE, "").locate(0..0);
        let deny = |upstream_proxy: &SocketAddr| {
            let target = Target::Addresses { network: Some(upstream_proxy.ip().into()), except: Vec::new() };
            Rule::new(Action::Deny, target, PortSet::single(Port::tcp(upstream_proxy.port())), location.clone())
        };
        let overrides = [
            self.upstream_proxy.iter().map(deny).collect(),
            sources.denied.clone(),
            self.lists.denied.clone(),
            sources.doh_denies.clone(),
            self.denied.clone(),
            self.lists.allowed.clone(),
        ]
        .concat();
        let mut compiled = self.policy.current.at(self.time);
        compiled.policy.rules.extend(self.granted.iter().cloned());
        let (credentials, filled) = self.api_secrets.fill(&compiled.policy.credentials, &self.files);
        let api_credential_count = credentials.len() - compiled.policy.credentials.len();
        compiled.policy.credentials = credentials;
        compiled.guardrails.add(&sources.profile.guardrails);
        compiled.withheld.extend(self.node_addresses.iter().map(|address| IpNet::from(*address)));
        // A claim that is present applies even if an edit has removed `claims`.
        if self.claim.as_ref().is_some_and(|claim| !claim.is_absent()) {
            let location = compiled.policy.location.clone();
            compiled.policy.claims.get_or_insert(Located { value: Claims::Optional, location });
        }
        // A gateway that watches pods narrows the policy for each of its clients.
        let claims = compiled.claims().filter(|_| !sources.watches_pods);
        let always_inspects =
            sources.is_gateway && (sources.has_gateway_address || compiled.gateway_address().is_some());
        let mut snapshot = PolicySnapshot::new(Evaluator::with_overrides(compiled, overrides)?)
            .with_values(filled, api_credential_count);
        snapshot.always_inspects = always_inspects;
        if let Some(claims) = claims {
            snapshot = self
                .claim
                .clone()
                .unwrap_or_else(|| LoadedClaim::unknown(sources.is_gateway))
                .narrow(snapshot, claims, self.time)?;
        }
        Ok(if self.awaits_gate { snapshot.gated() } else { snapshot })
    }
}
