//! Takes each object of a stream in turn: protects its pod templates, and notes which policy objects they need.

use std::collections::BTreeMap;

use egress_policy::{Code, Evaluator};
use egress_tiers::Profile;
use serde_json::Value;

use super::admitted::{self, Pods};
use super::arrange::{Needs, gateway_of};
use super::hooks::Timing;
use super::templates::{self, Template};
use super::uncovered::{self, Lenders};
use super::workload::{self, Protection, Report};
use super::{Problem, Settings, cautions, client, kinds, namespace, patches};
use crate::json::{child, list, text};
use crate::render::{POLICY_LABEL, SIDECAR_LABEL};
use crate::stream::Document;

pub(super) struct Injector<'a> {
    policy: &'a Evaluator,
    /// The copy for workloads that start out of turn. They need none if the policy is applied apart from them.
    for_hooks: Option<&'a Evaluator>,
    profile: &'a Profile,
    settings: &'a Settings,
    limit_ranges: BTreeMap<String, Vec<Value>>,
    lenders: Lenders,
    pub needs: Needs<'a>,
}

impl<'a> Injector<'a> {
    pub fn new(
        documents: &[Document],
        policy: &'a Evaluator,
        for_hooks: Option<&'a Evaluator>,
        profile: &'a Profile,
        settings: &'a Settings,
    ) -> Self {
        let (limit_ranges, lenders) = (limit_ranges(documents), Lenders::among(documents, policy.compiled()));
        Self { policy, for_hooks, profile, settings, limit_ranges, lenders, needs: Needs::default() }
    }

    pub fn protect(&mut self, document: &mut Document) -> Report {
        let (object, compiled) = (&mut document.object, self.policy.compiled());
        if gateway_of(object).is_some() {
            return Report::default();
        }
        let mut found = templates::find(object);
        let mut admitted = admitted::find(object, compiled.name());
        let warnings = uncovered::warnings(object, &found, &admitted, &self.lenders, compiled, self.settings.has_gate);
        let mut report = Report { warnings, refusals: Vec::new() };
        if !found.templates.is_empty() || !admitted.pods.is_empty() || kinds::lender(object).is_some() {
            for (at, patch) in found.patches.iter().filter_map(|at| Some((at, object.pointer(at)?))) {
                report.add(patches::judge(patch, compiled, self.settings), at);
            }
        }
        if admitted.is_complete && kinds::of(object).0 == kinds::KNATIVE {
            found.templates.clear();
        }
        admitted.pods.retain(|pods| found.templates.iter().all(|it| pods.metadata != child(&it.pod, "metadata")));
        if !admitted.pods.is_empty() {
            report.warnings.extend(self.leave_to_admission(object, &admitted.pods));
        }
        if found.templates.is_empty() {
            return report;
        }
        document.edited = true;
        report.warnings.extend(cautions::of_workload(object, compiled.layout()));
        if kinds::of(object) == ("", "Pod") {
            report.warnings.extend(cautions::without_owner(object, self.profile.platform));
        }
        report.refusals.extend(workload::place_all(object, &found, compiled));
        for template in &found.templates {
            report.add(self.protect_template(object, template), "");
        }
        report
    }

    /// Adds the objects that the pods need once the admission policy has injected them. Returns warnings.
    fn leave_to_admission(&mut self, object: &Value, pods: &[Pods]) -> Vec<Problem> {
        let compiled = self.policy.compiled();
        let mut warnings: Vec<Problem> =
            pods.iter().flat_map(|pods| pods.cautions(object, self.profile.platform, compiled.layout())).collect();
        let mut timing = Timing::of(object);
        // The admission policy knows the policy alone, and not its copy for hooks.
        if timing.is_out_of_turn() && self.for_hooks.is_some() {
            let message =
                "this hook's pods are injected at admission, and may start when the policy's objects are absent";
            let help = "apply the policy apart from this release, or make it a hook that runs after the install";
            warnings.push(Problem::new("/metadata/annotations", message, help));
            timing = Timing::default();
        }
        self.needs.add(uncovered::home(object, compiled), self.policy, &timing);
        warnings
    }

    fn protect_template(&mut self, object: &mut Value, template: &Template) -> Report {
        let namespace = template.namespace(object).to_owned();
        let timing = Timing::of(object);
        let copy = self.for_hooks.filter(|_| timing.is_out_of_turn());
        let policy = copy.unwrap_or(self.policy);
        self.needs.add(&namespace, self.policy, &Timing::default());
        self.needs.add(&namespace, policy, &timing);

        let label = format!("{}/metadata/labels/{SIDECAR_LABEL}", template.pod);
        let with_gateway = object.pointer(&template.pod).and_then(client::earlier_policy);
        let earlier = with_gateway.clone().unwrap_or_else(|| text(object, &label).to_owned());
        // A LimitRange that names no namespace goes wherever the workloads go.
        let ranges = self.limit_ranges.iter().filter(|(at, _)| at.is_empty() || **at == namespace);
        let limit_ranges: Vec<Value> = ranges.flat_map(|(_, entries)| entries.clone()).collect();
        let protection = Protection {
            policy: policy.compiled(),
            profile: self.profile,
            settings: self.settings,
            namespace: Some(namespace.as_str()).filter(|name| !name.is_empty()),
            limit_ranges: &limit_ranges,
        };
        let mut report = protection.apply_within(object, template);
        if copy.is_some() && self.policy.compiled().gateway_address().is_some() {
            let message = "this hook runs when the gateway may not, so it gets one with no address, as an HTTP proxy";
            let help =
                "its lookups are then unfiltered; to keep the address, make it a hook that runs after the install";
            report.warnings.push(Problem::new("/metadata/annotations", message, help).coded(Code::UnfilteredLookups));
        }

        if !["", policy.compiled().name(), self.policy.compiled().name()].contains(&earlier.as_str()) {
            self.needs.replace(&namespace, &earlier);
            let message = format!("the objects of the earlier policy `{earlier}` stay in the cluster");
            let objects = if with_gateway.is_some() { "objects" } else { "NetworkPolicies and ConfigMap" };
            let help = format!("once no pod uses them, delete the {objects} labelled {POLICY_LABEL}={earlier}");
            report.warnings.push(Problem::new(label, message, help).coded(Code::Conflict));
        }
        report
    }
}

/// The entries of the input's LimitRanges, by namespace.
fn limit_ranges(documents: &[Document]) -> BTreeMap<String, Vec<Value>> {
    let mut entries: BTreeMap<String, Vec<Value>> = BTreeMap::new();
    for object in documents.iter().map(|it| &it.object).filter(|it| kinds::of(it) == ("", "LimitRange")) {
        entries.entry(namespace(object).to_owned()).or_default().extend_from_slice(list(object, "/spec/limits"));
    }
    entries
}
