//! Protects the pod templates of one object at a time, and records which policies' objects they need.

use std::collections::BTreeMap;

use egress_policy::{Code, Evaluator};
use egress_tiers::Profile;
use serde_json::Value;

use super::admission_label::{self, LabelledPods};
use super::existing_gateways::is_gateway_deployment;
use super::hooks::Timing;
use super::kinds::{self, namespace};
use super::pod::Protection;
use super::policy_objects::RequiredPolicies;
use super::report::Report;
use super::templates::{self, Template};
use super::unprotected::{self, TemplateSources};
use super::{gateway_client, namespaces, patches, pod_warnings};
use crate::format::json::{child, list, text};
use crate::format::stream::Document;
use crate::spec::layout::Layout;
use crate::spec::names::{POLICY_LABEL, SIDECAR_LABEL};
use crate::spec::problem::Problem;
use crate::spec::settings::ContainerSettings;

pub(super) struct Injector<'a> {
    policy: &'a Evaluator,
    /// The copy of the policy for hooks. There is none if the policy is applied separately from the release.
    hook_policy: Option<&'a Evaluator>,
    profile: &'a Profile,
    settings: &'a ContainerSettings,
    limit_ranges: BTreeMap<String, Vec<Value>>,
    template_sources: TemplateSources,
    pub required: RequiredPolicies<'a>,
}

impl<'a> Injector<'a> {
    pub fn new(
        documents: &[Document],
        policy: &'a Evaluator,
        hook_policy: Option<&'a Evaluator>,
        profile: &'a Profile,
        settings: &'a ContainerSettings,
    ) -> Self {
        let (limit_ranges, template_sources) =
            (limit_ranges(documents), TemplateSources::among(documents, policy.compiled()));
        Self {
            policy,
            hook_policy,
            profile,
            settings,
            limit_ranges,
            template_sources,
            required: RequiredPolicies::default(),
        }
    }

    pub fn protect(&mut self, document: &mut Document) -> Report {
        let (object, compiled) = (&mut document.object, self.policy.compiled());
        let role = Layout::of(compiled).workload_role();
        if is_gateway_deployment(object) {
            return Report::default();
        }
        let mut found = templates::find(object);
        let mut labelled = admission_label::find(object, compiled.name());
        let warnings = unprotected::warnings(
            object,
            &found,
            &labelled,
            &self.template_sources,
            compiled,
            self.settings.has_start_gate,
        );
        let mut report = Report { warnings, refusals: Vec::new() };
        if !found.templates.is_empty() || !labelled.pods.is_empty() || kinds::template_source(object).is_some() {
            for (at, patch) in found.patches.iter().filter_map(|at| Some((at, object.pointer(at)?))) {
                report.add(patches::check(patch, compiled, self.settings), at);
            }
        }
        if labelled.is_complete && kinds::of(object).0 == kinds::KNATIVE {
            found.templates.clear();
        }
        labelled
            .pods
            .retain(|pods| found.templates.iter().all(|template| pods.metadata != child(&template.pod, "metadata")));
        if !labelled.pods.is_empty() {
            report.warnings.extend(self.prepare_for_admission(object, &labelled.pods));
        }
        if found.templates.is_empty() {
            return report;
        }
        document.edited = true;
        report.warnings.extend(pod_warnings::for_workload(object, role));
        if kinds::of(object) == ("", "Pod") {
            report.warnings.extend(pod_warnings::for_pod_without_owner(object, self.profile.platform));
        }
        report.refusals.extend(namespaces::move_workload(object, &found, compiled));
        for template in &found.templates {
            report.add(self.protect_template(object, template), "");
        }
        report
    }

    /// Records the objects that the pods will need once the admission policy has injected them. Returns warnings.
    fn prepare_for_admission(&mut self, object: &Value, pods: &[LabelledPods]) -> Vec<Problem> {
        let compiled = self.policy.compiled();
        let mut warnings: Vec<Problem> = pods
            .iter()
            .flat_map(|pods| pods.warnings(object, self.profile.platform, Layout::of(compiled).workload_role()))
            .collect();
        let mut timing = Timing::of(object);
        // The admission policy knows only the policy itself, and not its copy for hooks.
        if timing.runs_outside_release() && self.hook_policy.is_some() {
            let message =
                "this hook's pods are injected at admission, and may start when the policy's objects are absent";
            let help = "apply the policy separately from this release, or make it a hook that runs after the install";
            warnings.push(Problem::new("/metadata/annotations", message, help));
            timing = Timing::default();
        }
        self.required.add(unprotected::target_namespace(object, compiled), self.policy, &timing);
        warnings
    }

    fn protect_template(&mut self, object: &mut Value, template: &Template) -> Report {
        let namespace = template.namespace(object).to_owned();
        let timing = Timing::of(object);
        let copy = self.hook_policy.filter(|_| timing.runs_outside_release());
        let policy = copy.unwrap_or(self.policy);
        self.required.add(&namespace, self.policy, &Timing::default());
        self.required.add(&namespace, policy, &timing);

        let label = format!("{}/metadata/labels/{SIDECAR_LABEL}", template.pod);
        let with_gateway = object.pointer(&template.pod).and_then(gateway_client::earlier_policy);
        let earlier = with_gateway.clone().unwrap_or_else(|| text(object, &label).to_owned());
        // A LimitRange without a namespace is applied to the same namespace as the workloads.
        let ranges = self.limit_ranges.iter().filter(|(at, _)| at.is_empty() || **at == namespace);
        let limit_ranges: Vec<Value> = ranges.flat_map(|(_, entries)| entries.clone()).collect();
        let protection = Protection {
            policy: policy.compiled(),
            profile: self.profile,
            settings: self.settings,
            namespace: Some(namespace.as_str()).filter(|name| !name.is_empty()),
            limit_ranges: &limit_ranges,
        };
        let mut report = protection.apply_to_template(object, template);
        if copy.is_some() && self.policy.compiled().gateway_address().is_some() {
            let message = "this hook may run when the gateway does not exist, so it gets its own gateway, as an HTTP proxy with no fixed address";
            let help = "its DNS lookups are then not filtered; to use the policy's gateway, make the hook run after the install";
            report
                .warnings
                .push(Problem::new("/metadata/annotations", message, help).with_code(Code::UnfilteredLookups));
        }

        if !["", policy.compiled().name(), self.policy.compiled().name()].contains(&earlier.as_str()) {
            self.required.replace(&namespace, &earlier);
            let message = format!("the objects of the earlier policy `{earlier}` stay in the cluster");
            let objects = if with_gateway.is_some() { "objects" } else { "NetworkPolicies and ConfigMap" };
            let help = format!("once no pod uses them, delete the {objects} labelled {POLICY_LABEL}={earlier}");
            report.warnings.push(Problem::new(label, message, help).with_code(Code::Conflict));
        }
        report
    }
}

/// Returns the entries of the input's LimitRanges, by namespace.
fn limit_ranges(documents: &[Document]) -> BTreeMap<String, Vec<Value>> {
    let mut entries: BTreeMap<String, Vec<Value>> = BTreeMap::new();
    for object in
        documents.iter().map(|document| &document.object).filter(|object| kinds::of(object) == ("", "LimitRange"))
    {
        entries.entry(namespace(object).to_owned()).or_default().extend_from_slice(list(object, "/spec/limits"));
    }
    entries
}
