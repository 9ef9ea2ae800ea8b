//! What the API says of the sidecar: its policy, its health, its status, its revision and its metrics.

use std::net::SocketAddr;
use std::sync::Arc;

use egress_policy::{Action, Decrypt, Policy, write};
use serde_json::{Map, Value, json};

use super::Startup;
use crate::audit::Audit;
use crate::metrics::{Metrics, Readings};
use crate::policy_manager::Status;
use crate::resolver::Ledger;
use crate::settings::Mode;

pub struct Report {
    pub mode: Mode,
    /// Why the mode is lower than the one asked for.
    pub degraded: Vec<String>,
    pub upstreams: Vec<SocketAddr>,
    pub ledger: Arc<Ledger>,
    pub audit: Arc<Audit>,
    pub metrics: Arc<Metrics>,
    pub startup: Arc<Startup>,
}

impl Report {
    pub(super) fn metrics(&self) -> String {
        let (mode, leases) = (self.mode.as_str(), self.ledger.count());
        self.metrics.render(&Readings { mode, leases, lost_audit_lines: self.audit.lost_lines() })
    }

    /// What a write answers.
    pub(super) fn summary(&self) -> Map<String, Value> {
        let snapshot = self.ledger.policy().get();
        let compiled = snapshot.evaluator.compiled();
        let mode = match compiled.default_action() {
            _ if !compiled.policy.rules.is_empty() => "enforcing",
            Action::Deny => "deny_all",
            Action::Allow => "allow_all",
        };
        let entries = [("status", "ok"), ("mode", mode), ("enforcementMode", self.mode.as_str())];
        entries.into_iter().map(|(key, value)| (key.to_owned(), value.into())).collect()
    }

    pub(super) fn policy(&self) -> Value {
        let (compiled, mut shown) = (self.ledger.policy().get().own_policy(), Map::new());
        shown.insert("defaultAction".to_owned(), compiled.default_action().as_str().into());
        shown.insert("egress".to_owned(), compiled.policy.rules.iter().map(write::rule).collect());
        if !compiled.policy.credentials.is_empty() {
            shown.insert("credentials".to_owned(), compiled.policy.credentials.iter().map(write::credential).collect());
        }
        shown.extend(switches(&compiled.policy));
        let mut summary = self.summary();
        summary.insert("policy".to_owned(), shown.into());
        summary.into()
    }

    /// Anyone may read this, the workload too. So it has no text of the policy, and nothing derived from a secret.
    pub(super) fn revision(&self, policy: &Status) -> Value {
        let snapshot = self.ledger.policy().get();
        let errors = [
            ("starting", self.startup.is_waiting()),
            ("start-gate", snapshot.is_gated),
            ("api-write", policy.is_edited),
            ("bad-policy", policy.file_error.is_some() && !policy.is_edited),
            ("bad-lists", policy.lists_error.is_some()),
            ("missing-credential", snapshot.unfilled().next().is_some()),
            ("firewall", self.ledger.damage().is_some()),
            ("degraded", !self.degraded.is_empty()),
        ];
        let errors: Vec<&str> = errors.into_iter().filter(|(_, is_so)| *is_so).map(|(code, _)| code).collect();
        json!({"revision": policy.revision, "policyHash": policy.hash, "errors": errors})
    }

    pub(super) fn status(&self, policy: Status) -> Value {
        let gate = self
            .ledger
            .policy()
            .get()
            .is_gated
            .then(|| format!("the start gate keeps pods and Services closed: {}", self.startup.reason()));
        let errors: Vec<String> = [policy.file_error, policy.lists_error, self.ledger.damage(), gate]
            .into_iter()
            .flatten()
            .chain(self.ledger.policy().get().unfilled())
            .collect();
        json!({
            "status": if errors.is_empty() && self.degraded.is_empty() { "ok" } else { "degraded" },
            "mode": self.mode.as_str(),
            "degraded": self.degraded,
            "errors": errors,
            "policyHash": policy.hash,
            "policySource": policy.origin,
            "compiled": policy.compiled,
            "rules": self.ledger.policy().get().evaluator.compiled().policy.rules.len(),
            "upstreams": self.upstreams,
            "leases": self.ledger.count(),
            "auditLinesLost": self.audit.lost_lines(),
            "version": env!("CARGO_PKG_VERSION"),
        })
    }
}

/// Those that are not at their default. A client that sends back what it read must not reset them by it.
pub(super) fn switches(policy: &Policy) -> impl Iterator<Item = (String, Value)> {
    let switches = [
        ("wildcardApex", policy.wildcard_apex, true),
        ("inspect", policy.inspect, false),
        ("audit", policy.audit.is_some(), false),
    ];
    let decrypt = (policy.decrypt != Decrypt::Needed).then(|| ("decrypt".to_owned(), policy.decrypt.as_str().into()));
    switches
        .into_iter()
        .filter(|(_, value, default)| value != default)
        .map(|(key, value, _)| (key.to_owned(), value.into()))
        .chain(decrypt)
}
