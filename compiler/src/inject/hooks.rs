//! Makes sure that a policy's objects exist before the Helm and Argo CD hooks that need them.
//!
//! A hook can run before the objects of its release (a Helm release or an Argo CD application) are created, or after
//! they are deleted. It gets a copy of the policy whose objects are hooks too. The policy's own objects must not be
//! hooks, because a hook is deleted before each run, which would leave running pods unrestricted.

use std::collections::BTreeSet;

use egress_policy::Labels;
use serde_json::Value;

use crate::format::json;

const HELM_HOOK: &str = "helm.sh/hook";
const HELM_WEIGHT: &str = "helm.sh/hook-weight";
const ARGO_HOOK: &str = "argocd.argoproj.io/hook";
const ARGO_WAVE: &str = "argocd.argoproj.io/sync-wave";
/// The Helm events at which the release's objects may not exist, each with the phase that Argo CD maps it to.
const HELM_EVENTS: [(&str, Option<&str>); 4] = [
    ("pre-install", Some("PreSync")),
    ("pre-upgrade", Some("PreSync")),
    ("pre-rollback", None),
    ("post-delete", Some("PostDelete")),
];
const ARGO_PHASES: [&str; 3] = ["PreSync", "SyncFail", "PostDelete"];

/// When one or more workloads start: the hook events at which the release's objects may be absent, and the earliest
/// position among the hooks or sync waves.
#[derive(Default)]
pub(super) struct HookTiming {
    helm_events: BTreeSet<&'static str>,
    argo_phases: BTreeSet<&'static str>,
    /// The lowest of their Helm weights and Argo CD sync waves. It is at most 0, which is the default of both.
    earliest_order: i64,
}

impl HookTiming {
    pub fn of(workload: &Value) -> Self {
        let annotations = json::labels(workload, "/metadata/annotations");
        let annotation_lists = |key: &str, word: &str| {
            annotations
                .get(key)
                .is_some_and(|words| words.split(',').any(|item| item.trim().eq_ignore_ascii_case(word)))
        };
        let number = |key: &str| annotations.get(key).and_then(|text| text.trim().parse().ok()).unwrap_or(0);
        let mut timing = Self {
            helm_events: HELM_EVENTS
                .iter()
                .map(|(event, _)| *event)
                .filter(|event| annotation_lists(HELM_HOOK, event))
                .collect(),
            argo_phases: ARGO_PHASES.into_iter().filter(|phase| annotation_lists(ARGO_HOOK, phase)).collect(),
            earliest_order: number(ARGO_WAVE).min(0),
        };
        if timing.runs_outside_release() {
            timing.earliest_order = timing.earliest_order.min(number(HELM_WEIGHT));
        }
        timing
    }

    /// Returns whether a workload can run while the release's other objects do not exist.
    pub fn runs_outside_release(&self) -> bool {
        !self.helm_events.is_empty() || !self.argo_phases.is_empty()
    }

    /// Extends this timing, so that it also covers the workloads of `other`.
    pub fn include(&mut self, other: &Self) {
        self.helm_events.extend(&other.helm_events);
        self.argo_phases.extend(&other.argo_phases);
        self.earliest_order = self.earliest_order.min(other.earliest_order);
    }

    /// Returns the annotations that make an object exist before any of these workloads starts.
    pub fn annotations(&self) -> Labels {
        let joined = |words: &BTreeSet<&str>| Vec::from_iter(words.iter().copied()).join(",");
        let preceding_order = self.earliest_order.saturating_sub(1).to_string();
        let mut annotations = Vec::new();
        if !self.helm_events.is_empty() {
            annotations.extend([(HELM_HOOK, joined(&self.helm_events)), (HELM_WEIGHT, preceding_order.clone())]);
        }
        if !self.argo_phases.is_empty() {
            // Argo CD reads Helm's annotation only where its own is absent.
            let helm = HELM_EVENTS.iter().filter(|(event, _)| self.helm_events.contains(event));
            let phases = helm.filter_map(|(_, phase)| *phase).chain(self.argo_phases.iter().copied()).collect();
            annotations.extend([(ARGO_HOOK, joined(&phases)), (ARGO_WAVE, preceding_order)]);
        } else if !self.runs_outside_release() && self.earliest_order < 0 {
            // Within one wave, Argo CD applies NetworkPolicies and ConfigMaps before workloads, and after Namespaces.
            annotations.push((ARGO_WAVE, self.earliest_order.to_string()));
        }
        annotations.into_iter().map(|(key, value)| (key.to_owned(), value)).collect()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn annotations_before(workload_annotations: Value) -> Value {
        json!(HookTiming::of(&json!({"metadata": {"annotations": workload_annotations}})).annotations())
    }

    #[test]
    fn objects_run_one_weight_before_a_hook_that_precedes_the_release() {
        let hook = json!({HELM_HOOK: "post-install, pre-install", HELM_WEIGHT: "-5"});
        assert_eq!(annotations_before(hook), json!({HELM_HOOK: "pre-install", HELM_WEIGHT: "-6"}));
        assert_eq!(annotations_before(json!({HELM_HOOK: "post-install", HELM_WEIGHT: "-5"})), json!({}));
    }

    #[test]
    fn objects_share_the_sync_wave_of_an_early_workload() {
        assert_eq!(annotations_before(json!({ARGO_WAVE: "-2"})), json!({ARGO_WAVE: "-2"}));
        assert_eq!(annotations_before(json!({ARGO_WAVE: "3"})), json!({}));
    }
}
