//! Builds the API's read-only responses: the policy, the status, the revision and the metrics.

use std::net::SocketAddr;
use std::sync::Arc;

use egress_policy::{Action, Decrypt, Policy, write};
use serde_json::{Map, Value, json};

use super::Readiness;
use crate::audit::Audit;
use crate::decision::PolicySnapshot;
use crate::metrics::{Metrics, Readings};
use crate::pod_watch::PodWatch;
use crate::policy_manager::PolicyStatus;
use crate::resolver::LeaseManager;
use crate::settings::Mode;

pub struct StatusReporter {
    pub mode: Mode,
    /// The reasons why the sidecar runs in a weaker mode than the configured one.
    pub degraded: Vec<String>,
    pub upstreams: Vec<SocketAddr>,
    pub lease_manager: Arc<LeaseManager>,
    pub audit: Arc<Audit>,
    pub metrics: Arc<Metrics>,
    pub readiness: Arc<Readiness>,
    pub pod_watch: Option<Arc<PodWatch>>,
}

impl StatusReporter {
    /// Returns whether this is a gateway that has yet to learn its pods. A watch that breaks later does not count,
    /// because it usually breaks on every replica at once.
    pub(super) fn awaits_pods(&self) -> bool {
        self.pod_watch.as_ref().is_some_and(|pod_watch| !pod_watch.has_started())
    }

    pub(super) fn pod_watch_error(&self) -> Option<String> {
        self.pod_watch.as_ref()?.error()
    }

    pub(super) fn metrics(&self) -> String {
        let (mode, leases) = (self.mode.as_str(), self.lease_manager.count());
        let pods = self.pod_watch.as_deref().map(PodWatch::readings);
        self.metrics.render(&Readings { mode, leases, lost_audit_lines: self.audit.lost_lines(), pods })
    }

    /// Returns the response to a successful write.
    pub(super) fn summary(&self) -> Map<String, Value> {
        let snapshot = self.lease_manager.policy().get();
        let compiled = snapshot.evaluator.unclaimed().compiled();
        let mode = match compiled.default_action() {
            _ if !compiled.policy.rules.is_empty() => "enforcing",
            Action::Deny => "deny_all",
            Action::Allow => "allow_all",
        };
        let entries = [("status", "ok"), ("mode", mode), ("enforcementMode", self.mode.as_str())];
        entries.into_iter().map(|(key, value)| (key.to_owned(), value.into())).collect()
    }

    pub(super) fn policy(&self, status: PolicyStatus) -> Value {
        let (compiled, mut json_policy) = (self.lease_manager.policy().get().own_policy(), Map::new());
        json_policy.insert("defaultAction".to_owned(), compiled.default_action().as_str().into());
        json_policy.insert("egress".to_owned(), compiled.policy.rules.iter().map(write::rule).collect());
        if !compiled.policy.credentials.is_empty() {
            json_policy
                .insert("credentials".to_owned(), compiled.policy.credentials.iter().map(write::credential).collect());
        }
        json_policy.extend(non_default_flags(&compiled.policy));
        json_policy.extend(compiled.claims().map(|claims| ("claims".to_owned(), claims.as_str().into())));
        json_policy.extend(tier_key(status));
        let mut summary = self.summary();
        summary.insert("policy".to_owned(), json_policy.into());
        summary.into()
    }

    /// Builds the response of `/revision`. That route needs no token, so the response must contain no text of the
    /// policy and nothing derived from a secret.
    pub(super) fn revision(&self, policy: &PolicyStatus) -> Value {
        let snapshot = self.lease_manager.policy().get();
        let errors = [
            ("starting", self.readiness.is_waiting() || self.awaits_pods()),
            ("start-gate", snapshot.is_gated),
            ("api-write", policy.is_edited),
            ("bad-policy", policy.file_error.is_some() && !policy.is_edited),
            ("claim", snapshot.claim.as_ref().is_some_and(|claim| claim.error.is_some())),
            ("pod-watch", self.pod_watch_error().is_some()),
            ("bad-lists", policy.lists_error.is_some()),
            ("missing-credential", snapshot.missing_credentials().next().is_some()),
            ("firewall", self.lease_manager.firewall_error().is_some() || policy.expiry_error.is_some()),
            ("degraded", !self.degraded.is_empty()),
        ];
        let errors: Vec<&str> = errors.into_iter().filter(|(_, applies)| *applies).map(|(code, _)| code).collect();
        let revision = json!({"revision": policy.revision, "policyHash": policy.hash, "errors": errors});
        with_entries(revision, claim_key(&snapshot))
    }

    pub(super) fn status(&self, policy: PolicyStatus) -> Value {
        let snapshot = self.lease_manager.policy().get();
        let (compiled, warnings) = (snapshot.evaluator.unclaimed().compiled(), warnings_key(&policy));
        let claim_error = snapshot.claim.as_ref().and_then(|claim| claim.error.clone());
        let gate = snapshot
            .is_gated
            .then(|| format!("the start gate keeps pods and Services closed: {}", self.readiness.reason()));
        let errors: Vec<String> = [policy.file_error, policy.lists_error, self.lease_manager.firewall_error(), gate]
            .into_iter()
            .chain([policy.expiry_error, claim_error, self.pod_watch_error()])
            .flatten()
            .chain(snapshot.missing_credentials())
            .collect();
        let status = json!({
            "status": if errors.is_empty() && self.degraded.is_empty() { "ok" } else { "degraded" },
            "mode": self.mode.as_str(),
            "degraded": self.degraded,
            "errors": errors,
            "policyHash": policy.hash,
            "policySource": policy.origin,
            "compiled": policy.compiled,
            "rules": compiled.policy.rules.len(),
            "expiredRules": compiled.expired_rules().count(),
            "upstreams": self.upstreams,
            "leases": self.lease_manager.count(),
            "auditLinesLost": self.audit.lost_lines(),
            "version": env!("CARGO_PKG_VERSION"),
        });
        with_entries(status, claim_key(&snapshot).into_iter().chain(warnings))
    }
}

fn with_entries(mut object: Value, entries: impl IntoIterator<Item = (String, Value)>) -> Value {
    if let Some(object) = object.as_object_mut() {
        object.extend(entries);
    }
    object
}

/// Returns the key `claim`, if this is a sidecar whose policy uses claims.
fn claim_key(snapshot: &PolicySnapshot) -> Option<(String, Value)> {
    snapshot.claim.as_ref().map(|claim| ("claim".to_owned(), json!({"state": claim.state(), "hash": claim.hash})))
}

/// Returns the key `warnings`, if the NetworkPolicies block something that a write has allowed.
pub(super) fn warnings_key(status: &PolicyStatus) -> Option<(String, Value)> {
    (!status.warnings.is_empty()).then(|| ("warnings".to_owned(), json!(status.warnings)))
}

/// Returns the key `tier`, if a client that reads the policy and writes it back needs it.
pub(super) fn tier_key(status: PolicyStatus) -> Option<(String, Value)> {
    status.tier_to_repeat.map(|name| ("tier".to_owned(), name.into()))
}

/// Returns the policy's flags that differ from their defaults. Responses include them, so that a client that reads a
/// policy and writes it back does not reset them.
pub(super) fn non_default_flags(policy: &Policy) -> impl Iterator<Item = (String, Value)> {
    let non_default_flags = [
        ("wildcardApex", policy.wildcard_apex, true),
        ("inspect", policy.inspect, false),
        ("audit", policy.audit.is_some(), false),
        ("explainDenials", policy.explain_denials, false),
        ("logPaths", policy.log_paths, false),
    ];
    let decrypt = (policy.decrypt != Decrypt::Needed).then(|| ("decrypt".to_owned(), policy.decrypt.as_str().into()));
    non_default_flags
        .into_iter()
        .filter(|(_, value, default)| value != default)
        .map(|(key, value, _)| (key.to_owned(), value.into()))
        .chain(decrypt)
}
