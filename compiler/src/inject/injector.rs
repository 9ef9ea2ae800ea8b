//! Protects the pod templates of one object at a time, and records which policies' objects they need.

use std::collections::BTreeMap;

use egress_policy::{Code, Evaluator};
use egress_tiers::Profile;
use serde_json::Value;

use super::admission_label::{self, LabelledPods};
use super::existing_gateways::is_gateway_deployment;
use super::hooks::HookTiming;
use super::kinds::{self, namespace};
use super::pod::PodInjector;
use super::policy_objects::RequiredPolicies;
use super::report::Report;
use super::templates::{self, Template};
use super::unprotected::{self, TemplateSources};
use super::{claims, gateway_client, namespaces, patches, pod_warnings};
use crate::compile::claims::watches_pods;
use crate::format::json::{child, list, text};
use crate::format::stream::Document;
use crate::spec::layout::Layout;
use crate::spec::names::{POLICY_LABEL, SIDECAR_LABEL};
use crate::spec::problem::Problem;
use crate::spec::settings::ContainerSettings;

pub(super) struct Injector<'a> {
    policy: &'a Evaluator,
    /// The copy of the policy for Helm and Argo CD hooks (see [`super::hooks`]). It is `None` if the input has no such
    /// hook, or if the policy's objects are applied separately.
    hook_policy: Option<&'a Evaluator>,
    profile: &'a Profile,
    settings: &'a ContainerSettings,
    /// The entries of the input's LimitRanges, by namespace.
    limit_ranges: BTreeMap<String, Vec<Value>>,
    template_sources: TemplateSources,
    /// The policies whose objects must be added to the output for the workloads that were injected so far.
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
            (limit_ranges(documents), TemplateSources::from_documents(documents, policy.compiled()));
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

    /// Injects every pod template of one object, and returns the problems that were found in it.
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
            report.refusals.extend(claims::check(object, compiled));
            report.warnings.extend(claims::warning(object, compiled));
            for (at, patch) in found.patches.iter().filter_map(|at| Some((at, object.pointer(at)?))) {
                report.add(patches::check(patch, compiled, self.settings), at);
            }
        }
        // Knative rejects a template that has the sidecar, so a labelled template is left for admission to inject.
        if labelled.covers_all_pods && kinds::of(object).0 == kinds::KNATIVE {
            found.templates.clear();
        }
        // Pods whose template is injected here do not depend on admission.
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
        let mut timing = HookTiming::of(object);
        // The admission policy knows only the policy itself, and not its copy for hooks.
        if timing.runs_outside_release() && self.hook_policy.is_some() {
            let message =
                "this hook's pods are injected at admission, and may start when the policy's objects are absent";
            let help = "apply the policy separately from this release, or make it a hook that runs after the install";
            warnings.push(Problem::new("/metadata/annotations", message, help));
            timing = HookTiming::default();
        }
        self.required.add(unprotected::target_namespace(object, compiled), self.policy, &timing);
        warnings
    }

    fn protect_template(&mut self, object: &mut Value, template: &Template) -> Report {
        let namespace = template.namespace(object).to_owned();
        let timing = HookTiming::of(object);
        let hook_copy = self.hook_policy.filter(|_| timing.runs_outside_release());
        if hook_copy.is_some() && watches_pods(self.policy.compiled()) {
            let message =
                "this hook may run when the gateway does not exist, and a gateway of its own could not enforce claims";
            let help = "inject the hook with a policy that has no `claims`, or make it run after the install";
            return Report::refusal(Problem::new("/metadata/annotations", message, help));
        }
        let policy = hook_copy.unwrap_or(self.policy);
        self.required.add(&namespace, self.policy, &HookTiming::default());
        self.required.add(&namespace, policy, &timing);

        let label_pointer = format!("{}/metadata/labels/{SIDECAR_LABEL}", template.pod);
        let earlier_gateway_policy = object.pointer(&template.pod).and_then(gateway_client::earlier_policy);
        let earlier_policy_name =
            earlier_gateway_policy.clone().unwrap_or_else(|| text(object, &label_pointer).to_owned());
        // A LimitRange without a namespace is applied to the same namespace as the workloads.
        let applicable_ranges = self
            .limit_ranges
            .iter()
            .filter(|(its_namespace, _)| its_namespace.is_empty() || **its_namespace == namespace);
        let limit_ranges: Vec<Value> = applicable_ranges.flat_map(|(_, entries)| entries.clone()).collect();
        let pod_injector = PodInjector {
            policy: policy.compiled(),
            profile: self.profile,
            settings: self.settings,
            namespace: Some(namespace.as_str()).filter(|name| !name.is_empty()),
            limit_ranges: &limit_ranges,
        };
        let mut report = pod_injector.apply_to_template(object, template);
        if hook_copy.is_some() && self.policy.compiled().gateway_address().is_some() {
            let message = "this hook may run when the gateway does not exist, so it gets its own gateway, \
                as an HTTP proxy with no fixed address";
            let help = "its DNS lookups are then not filtered; to use the policy's gateway, make the hook \
                run after the install";
            report
                .warnings
                .push(Problem::new("/metadata/annotations", message, help).with_code(Code::UnfilteredLookups));
        }

        if !["", policy.compiled().name(), self.policy.compiled().name()].contains(&earlier_policy_name.as_str()) {
            self.required.drop_input_objects(&namespace, &earlier_policy_name);
            let message = format!("the objects of the earlier policy `{earlier_policy_name}` stay in the cluster");
            let objects = if earlier_gateway_policy.is_some() { "objects" } else { "NetworkPolicies and ConfigMap" };
            let help =
                format!("once no pod uses them, delete the {objects} labelled {POLICY_LABEL}={earlier_policy_name}");
            report.warnings.push(Problem::new(label_pointer, message, help).with_code(Code::Conflict));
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
