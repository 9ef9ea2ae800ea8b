//! Gives every workload of a stream a tier and no policy: the tier's label, and a start gate.

use egress_policy::{Code, Diagnostic, Diagnostics, Evaluator, Layout};
use egress_tiers::{Profile, StartGate};
use serde_json::Value;

use super::arrange::gateway_of;
use super::templates::{self, Found};
use super::uncovered::{self, Lenders};
use super::workload::{self, Report};
use super::{Problem, Settings, announce, no_workload};
use super::{cautions, client, container, escapes, gate, kinds, labels, namespaces, patches};
use crate::json::is_set;
use crate::plan::canary::Gate;
use crate::plan::plan;
use crate::render::{POLICY_LABEL, SIDECAR_LABEL, TIER_LABEL};
use crate::stream::{Document, Entry};

struct Tier<'a> {
    /// A policy with the tier and no rule of its own.
    bare: &'a Evaluator,
    profile: &'a Profile,
    settings: &'a Settings,
    /// The gate's arguments, if there is one.
    gate: Option<Vec<String>>,
    lenders: Lenders,
}

/// `bare` is a policy with the tier and no rule of its own. The tier's NetworkPolicy is shared, so it is not added.
pub(crate) fn inject(
    mut documents: Vec<Document>,
    bare: &Evaluator,
    profile: &Profile,
    settings: &Settings,
    diagnostics: &mut Diagnostics,
) -> Vec<Entry> {
    let gate = gate_arguments(bare, profile, diagnostics);
    let tier = Tier { bare, profile, settings, gate, lenders: Lenders::among(&documents, bare.compiled()) };
    for document in documents.iter_mut().filter(|document| gateway_of(&document.object).is_none()) {
        let found = templates::find(&document.object);
        let report = tier.protect(&mut document.object, &found);
        document.edited |= !found.templates.is_empty();
        announce(document, report, diagnostics);
    }
    if !documents.iter().any(|document| document.edited) {
        diagnostics.push(no_workload());
    }
    namespaces::fill_in(&mut documents, bare.compiled().namespace());
    documents.into_iter().map(Entry::Read).collect()
}

fn gate_arguments(bare: &Evaluator, profile: &Profile, diagnostics: &mut Diagnostics) -> Option<Vec<String>> {
    if profile.start_gate == StartGate::Off {
        return None;
    }
    let Some(canary) = profile.start_gate.canary() else {
        let error = Diagnostic::error(Code::MissingKey, "a pod with only a tier needs a canary for its start gate");
        let help = "set `startGate: {canary: HOST:PORT}` in the profile, as `egress-compile discover` suggests; \
                    `startGate: false` adds only the label";
        return diagnostics.take(Err(error.help(help)));
    };
    let gate = Gate::under(&plan(bare, true).base, canary, bare);
    if let Some(warning) = gate.warning(&format!("the tier `{}`", bare.compiled().tier.name)) {
        diagnostics.push(warning);
    }
    gate.canary().map(|canary| gate::for_canary(canary, &profile.facts))
}

impl Tier<'_> {
    fn protect(&self, object: &mut Value, found: &Found) -> Report {
        let (compiled, mut report) = (self.bare.compiled(), Report::default());
        if let Some(what) = uncovered::unreached(object, found, &self.lenders, compiled, "get no tier") {
            let help = format!("have them labelled `{TIER_LABEL}: {}`, which gives no start gate", compiled.tier.name);
            report.warnings.push(uncovered::warning(object, "/kind", &what, &help));
        }
        if found.templates.is_empty() {
            return report;
        }
        for (at, patch) in found.patches.iter().filter_map(|at| Some((at, object.pointer(at)?))) {
            report.add(self.judge_patch(patch), at);
            if self.gate.is_some() && patches::adds_init_containers(patch) {
                let what = "has a patch that may start a container before the start gate";
                report.warnings.push(uncovered::warning(object, at, what, "put the container in the template"));
            }
        }
        report.warnings.extend(cautions::of_workload(object, Layout::Gateway));
        if kinds::of(object) == ("", "Pod") {
            report.warnings.extend(cautions::without_owner(object, self.profile.platform));
        }
        report.refusals.extend(workload::place_all(object, found, compiled));
        for template in &found.templates {
            report.add(workload::edit_template(object, template, |pod, selector| self.edit(pod, selector)), "");
        }
        report
    }

    fn judge_patch(&self, patch: &Value) -> Report {
        let mut report = escapes::find(patch, self.settings);
        report.refusals.extend(patches::label_changes(patch, self.bare.compiled()));
        if self.gate.is_some() {
            report.refusals.extend(patches::gate_changes(patch));
        }
        report
    }

    /// As in the gateway layout, the NetworkPolicy is all that restricts the pod, so the same things are refused.
    fn edit(&self, pod: &mut Value, selector: Option<&Value>) -> Report {
        let has_label = |label| is_set(pod, &format!("/metadata/labels/{label}"));
        let was_injected = has_label(SIDECAR_LABEL) || client::earlier_policy(pod).is_some();
        let has_own_selector = was_injected && !has_label(POLICY_LABEL);
        if let Err(damaged) = workload::undo_edits(pod) {
            return Report { refusals: vec![damaged], warnings: Vec::new() };
        }
        if is_set(pod, &format!("/metadata/labels/{SIDECAR_LABEL}")) {
            container::remove(pod);
        }
        let mut report = escapes::find(pod, self.settings);
        if has_own_selector {
            let message = "this pod keeps the labels of its earlier policy's `podSelector`, and so that policy's rules";
            let help = "inject the original manifest, or remove those labels";
            report.warnings.push(Problem::new("/metadata/labels", message, help).coded(Code::Conflict));
        }
        report.warnings.extend(cautions::of_pod(pod, self.profile.platform, Layout::Gateway));
        report.refusals.extend(labels::set_tier(pod, &self.bare.compiled().tier.name, selector).err());
        if let Some(arguments) = &self.gate {
            report.refusals.extend(gate::add(pod, &self.settings.image, arguments).err());
        }
        report
    }
}
