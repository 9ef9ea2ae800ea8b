//! Gives every workload of a stream a tier and no policy, by adding the tier's label and a start gate to its pods.

use egress_policy::{Code, Diagnostic, Diagnostics, Evaluator};
use egress_tiers::{Profile, StartGate};
use serde_json::Value;

use super::existing_gateways::{self, is_gateway_deployment};
use super::pod::{edit_template, undo_earlier_injection};
use super::report::{Report, no_workload_warning};
use super::templates::{self, PodTemplates};
use super::unprotected::{self, TemplateSources};
use super::{claims, gateway_client, kinds, labels, namespaces, patches, pod_warnings, sidecar, start_gate};
use crate::compile::canary::CanaryStatus;
use crate::compile::plan::sidecar::plan;
use crate::format::stream::{Document, Entry};
use crate::spec::layout::PodRole;
use crate::spec::names::{POLICY_LABEL, SIDECAR_LABEL, TIER_LABEL};
use crate::spec::pod::has_label;
use crate::spec::problem::Problem;
use crate::spec::requirements::Context;
use crate::spec::settings::ContainerSettings;
use crate::spec::start_gate::arguments_for_canary;

struct TierInjector<'a> {
    /// A policy that has the tier and no rules of its own.
    tier_policy: &'a Evaluator,
    profile: &'a Profile,
    settings: &'a ContainerSettings,
    /// The start gate's arguments, if the pods get one.
    gate: Option<Vec<String>>,
    template_sources: TemplateSources,
}

/// Returns the stream with the tier applied to every workload. `tier_policy` has the tier and no rules of its own. Many
/// workloads share the tier's NetworkPolicy, so it is not added to the stream.
pub(crate) fn inject(
    mut documents: Vec<Document>,
    tier_policy: &Evaluator,
    profile: &Profile,
    settings: &ContainerSettings,
    diagnostics: &mut Diagnostics,
) -> Vec<Entry> {
    let gate = gate_arguments(tier_policy, profile, diagnostics);
    let settings = &ContainerSettings { has_start_gate: gate.is_some(), ..settings.clone() };
    let tier = TierInjector {
        tier_policy,
        profile,
        settings,
        gate,
        template_sources: TemplateSources::from_documents(&documents, tier_policy.compiled()),
    };
    for document in &mut documents {
        if is_gateway_deployment(&document.object) {
            // A tier needs no image if start gates are off, so the gateway's image cannot be compared with ours.
            existing_gateways::check(&document.object, settings, &[]).emit(document, diagnostics);
            continue;
        }
        let found = templates::find(&document.object);
        let report = tier.protect(&mut document.object, &found);
        document.edited |= !found.templates.is_empty();
        report.emit(document, diagnostics);
    }
    if !documents.iter().any(|document| document.edited) {
        diagnostics.push(no_workload_warning());
    }
    namespaces::set_missing(&mut documents, tier_policy.compiled().namespace());
    documents.into_iter().map(Entry::Read).collect()
}

fn gate_arguments(tier_policy: &Evaluator, profile: &Profile, diagnostics: &mut Diagnostics) -> Option<Vec<String>> {
    if profile.start_gate == StartGate::Off {
        return None;
    }
    let Some(canary) = profile.start_gate.canary() else {
        let error = Diagnostic::error(Code::MissingKey, "a pod with only a tier needs a canary for its start gate");
        let help = "set `startGate: {canary: HOST:PORT}` in the profile, as `egress-compile discover` suggests; \
                    `startGate: false` adds only the label";
        return diagnostics.take(Err(error.help(help)));
    };
    let status = CanaryStatus::under_rules(&plan(tier_policy, true).base, canary, tier_policy);
    if let Some(warning) = status.warning(&format!("the tier `{}`", tier_policy.compiled().tier.name)) {
        diagnostics.push(warning);
    }
    status.usable_canary().map(|canary| arguments_for_canary(canary, &profile.facts))
}

impl TierInjector<'_> {
    fn protect(&self, object: &mut Value, found: &PodTemplates) -> Report {
        let (compiled, mut report) = (self.tier_policy.compiled(), Report::default());
        if let Some(description) =
            unprotected::describe_unprotected_pods(object, found, &self.template_sources, compiled, "get no tier")
        {
            let help =
                format!("give its pods the label `{TIER_LABEL}: {}`; they will have no start gate", compiled.tier.name);
            report.warnings.push(unprotected::warning(object, "/kind", &description, &help));
        }
        if !found.templates.is_empty() || kinds::template_source(object).is_some() {
            report.refusals.extend(claims::check(object, compiled));
        }
        if found.templates.is_empty() {
            return report;
        }
        for (at, patch) in found.patches.iter().filter_map(|at| Some((at, object.pointer(at)?))) {
            report.add(patches::check_without_sidecar(patch, compiled, self.settings), at);
            if self.gate.is_some() && patches::adds_init_containers(patch) {
                let description = "has a patch that may start a container before the start gate";
                report.warnings.push(unprotected::warning(
                    object,
                    at,
                    description,
                    "put the container in the template",
                ));
            }
        }
        report.warnings.extend(pod_warnings::for_workload(object, PodRole::Client));
        if kinds::of(object) == ("", "Pod") {
            report.warnings.extend(pod_warnings::for_pod_without_owner(object, self.profile.platform));
        }
        report.refusals.extend(namespaces::move_workload(object, found, compiled));
        for template in &found.templates {
            report.add(edit_template(object, template, |pod, selector| self.edit(pod, selector)), "");
        }
        report
    }

    /// Only the NetworkPolicy restricts the pod, so it must meet the same requirements as a gateway's client.
    fn edit(&self, pod: &mut Value, selector: Option<&Value>) -> Report {
        let was_injected = has_label(pod, SIDECAR_LABEL) || gateway_client::earlier_policy(pod).is_some();
        let has_own_selector = was_injected && !has_label(pod, POLICY_LABEL);
        if let Err(problem) = undo_earlier_injection(pod) {
            return Report::refusal(problem);
        }
        sidecar::remove(pod);
        let mut report = Report::of_requirements(pod, &Context::client(self.settings, None));
        if has_own_selector {
            let message = "this pod keeps the labels of its earlier policy's `podSelector`, so that \
                policy's rules still apply to it";
            let help = "inject the original manifest, or remove those labels";
            report.warnings.push(Problem::new("/metadata/labels", message, help).with_code(Code::Conflict));
        }
        report.warnings.extend(pod_warnings::for_pod(pod, self.profile.platform, PodRole::Client));
        report.refusals.extend(labels::set_tier(pod, &self.tier_policy.compiled().tier.name, selector).err());
        if let Some(arguments) = &self.gate {
            report.refusals.extend(start_gate::add(pod, &self.settings.image, arguments).err());
        }
        report
    }
}
