//! Gets a policy's objects into the cluster before the workloads that Helm or Argo CD starts out of turn.
//!
//! A hook that runs before the release's objects exist, or after they are gone, gets a copy of the policy whose objects
//! are hooks too. The policy's own objects must not be: a hook is deleted before each run,
//! which would open running pods.

use std::collections::BTreeSet;

use egress_policy::Labels;
use serde_json::Value;

use crate::json;

/// In the name of the copy.
pub(crate) const PURPOSE: &str = "hook";

const HELM_HOOK: &str = "helm.sh/hook";
const HELM_WEIGHT: &str = "helm.sh/hook-weight";
const ARGO_HOOK: &str = "argocd.argoproj.io/hook";
const ARGO_WAVE: &str = "argocd.argoproj.io/sync-wave";
/// Each of Helm's events, and the phase that Argo CD takes it for.
const HELM_EVENTS: [(&str, Option<&str>); 4] = [
    ("pre-install", Some("PreSync")),
    ("pre-upgrade", Some("PreSync")),
    ("pre-rollback", None),
    ("post-delete", Some("PostDelete")),
];
const ARGO_PHASES: [&str; 3] = ["PreSync", "SyncFail", "PostDelete"];

/// When some workloads start: at which events out of turn, and how early.
#[derive(Default)]
pub(super) struct Timing {
    helm_events: BTreeSet<&'static str>,
    argo_phases: BTreeSet<&'static str>,
    /// The least of Helm's weights and of Argo CD's waves, and at most 0, which is the default of both.
    earliest: i64,
}

impl Timing {
    pub fn of(workload: &Value) -> Self {
        let annotations = json::labels(workload, "/metadata/annotations");
        let lists = |key: &str, word: &str| {
            annotations.get(key).is_some_and(|words| words.split(',').any(|it| it.trim().eq_ignore_ascii_case(word)))
        };
        let number = |key: &str| annotations.get(key).and_then(|text| text.trim().parse().ok()).unwrap_or(0);
        let mut timing = Self {
            helm_events: HELM_EVENTS.iter().map(|(event, _)| *event).filter(|event| lists(HELM_HOOK, event)).collect(),
            argo_phases: ARGO_PHASES.into_iter().filter(|phase| lists(ARGO_HOOK, phase)).collect(),
            earliest: number(ARGO_WAVE).min(0),
        };
        if timing.is_out_of_turn() {
            timing.earliest = timing.earliest.min(number(HELM_WEIGHT));
        }
        timing
    }

    pub fn is_out_of_turn(&self) -> bool {
        !self.helm_events.is_empty() || !self.argo_phases.is_empty()
    }

    pub fn include(&mut self, other: &Self) {
        self.helm_events.extend(&other.helm_events);
        self.argo_phases.extend(&other.argo_phases);
        self.earliest = self.earliest.min(other.earliest);
    }

    /// The annotations that put an object before all of these workloads.
    pub fn annotations(&self) -> Labels {
        let joined = |words: &BTreeSet<&str>| Vec::from_iter(words.iter().copied()).join(",");
        let before = self.earliest.saturating_sub(1).to_string();
        let mut annotations = Vec::new();
        if !self.helm_events.is_empty() {
            annotations.extend([(HELM_HOOK, joined(&self.helm_events)), (HELM_WEIGHT, before.clone())]);
        }
        if !self.argo_phases.is_empty() {
            // Argo CD reads Helm's annotation only where its own is absent.
            let helm = HELM_EVENTS.iter().filter(|(event, _)| self.helm_events.contains(event));
            let phases = helm.filter_map(|(_, phase)| *phase).chain(self.argo_phases.iter().copied()).collect();
            annotations.extend([(ARGO_HOOK, joined(&phases)), (ARGO_WAVE, before)]);
        } else if !self.is_out_of_turn() && self.earliest < 0 {
            // Within one wave, Argo CD applies NetworkPolicies and ConfigMaps before workloads, and after Namespaces.
            annotations.push((ARGO_WAVE, self.earliest.to_string()));
        }
        annotations.into_iter().map(|(key, value)| (key.to_owned(), value)).collect()
    }
}
