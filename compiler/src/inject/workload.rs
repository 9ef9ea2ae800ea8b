//! Protects one pod template of a workload: its namespace, its labels, and its sidecar or its way to the gateway.

use std::collections::BTreeSet;

use egress_policy::{CompiledPolicy, Layout};
use egress_tiers::Profile;
use serde_json::Value;

use super::container::{self, NAME, POLICY_VOLUME, TOKEN_VOLUME};
use super::resources::Budget;
use super::route::Route;
use super::templates::{Found, Template};
use super::{Problem, Settings, cautions, client, decryption, escapes, gate, hazards, labels, resolvers};
use crate::json::{self, items, list, text};
use crate::layout;
use crate::render::SIDECAR_LABEL;

/// All that a pod is protected with.
pub(crate) struct Protection<'a> {
    pub policy: &'a CompiledPolicy,
    pub profile: &'a Profile,
    pub settings: &'a Settings,
    /// The pod's, if that is known.
    pub namespace: Option<&'a str>,
    /// The entries of the LimitRanges that are known to be in the pod's namespace.
    pub limit_ranges: &'a [Value],
}

#[derive(Default)]
pub(crate) struct Report {
    pub refusals: Vec<Problem>,
    pub warnings: Vec<Problem>,
}

impl Report {
    /// Takes in the report on what is at `pointer`.
    pub(super) fn add(&mut self, other: Self, pointer: &str) {
        self.refusals.extend(other.refusals.into_iter().map(|problem| problem.below(pointer)));
        self.warnings.extend(other.warnings.into_iter().map(|problem| problem.below(pointer)));
    }
}

/// Hands `edit` a template's pod, and the selector by which the workload finds it. The pointers are into the workload.
pub(super) fn edit_template(
    workload: &mut Value,
    template: &Template,
    edit: impl FnOnce(&mut Value, Option<&Value>) -> Report,
) -> Report {
    let selector = workload.pointer(&format!("{}/selector", template.owner())).cloned();
    let of_pod = match workload.pointer_mut(&template.pod).filter(|pod| !list(pod, "/spec/containers").is_empty()) {
        Some(pod) => edit(pod, selector.as_ref()),
        None => {
            let help = "list them under the pod's `spec.containers`; inject whole objects, not patches";
            let refusal = Problem::new("/spec/containers", "this workload has no containers", help);
            Report { refusals: vec![refusal], warnings: Vec::new() }
        }
    };
    let mut report = Report::default();
    report.add(of_pod, &template.pod);
    report
}

/// Takes out what an earlier injection added, but for the sidecar, whose place a new one takes.
pub(super) fn undo_edits(pod: &mut Value) -> Result<(), Problem> {
    gate::remove(pod);
    decryption::remove(pod);
    client::remove(pod)
}

impl Protection<'_> {
    /// Edits one template of a workload. The report's pointers are into the workload.
    pub(super) fn apply_within(&self, workload: &mut Value, template: &Template) -> Report {
        let clashes = if layout::is_gateway(self.policy) { Vec::new() } else { name_clashes(workload, template) };
        let mut report = Report { refusals: clashes, warnings: Vec::new() };
        report.add(edit_template(workload, template, |pod, selector| self.apply(pod, selector)), "");
        report
    }

    /// Edits a pod or a template. `selector` is the one by which its workload finds it.
    pub fn apply(&self, pod: &mut Value, selector: Option<&Value>) -> Report {
        if let Err(damaged) = undo_edits(pod) {
            return Report { refusals: vec![damaged], warnings: Vec::new() };
        }
        let clashes = if self.policy.decrypts() { decryption::clashes(pod) } else { Vec::new() };
        if !clashes.is_empty() {
            return Report { refusals: clashes, warnings: Vec::new() };
        }
        let own = Protection { settings: &self.settings.for_policy(self.policy), ..*self };
        let mut report = if layout::is_gateway(self.policy) {
            own.lead_to_gateway(pod, selector)
        } else {
            own.add_sidecar(pod, selector)
        };
        if self.policy.decrypts() && report.refusals.is_empty() {
            match decryption::add(pod, self.policy, self.profile.extra_roots.as_deref()) {
                Ok(warnings) => report.warnings.extend(warnings),
                Err(refusal) => report.refusals.push(refusal),
            }
        }
        if layout::is_gateway(self.policy) && self.settings.has_gate {
            let arguments = gate::for_gateway(self.policy, self.namespace);
            report.refusals.extend(gate::add(pod, &self.settings.image, &arguments).err());
        }
        report
    }

    fn lead_to_gateway(&self, pod: &mut Value, selector: Option<&Value>) -> Report {
        if json::is_set(pod, &format!("/metadata/labels/{SIDECAR_LABEL}")) {
            container::remove(pod);
        }
        let mut report = escapes::find(pod, self.settings);
        report.refusals.extend(labels::relabel(pod, self.policy, selector).err());
        // With NET_RAW, which runtimes grant by default, a pod can pose as its gateway to a CNI that trusts sources.
        let adds = |container: &Value, name: &str| {
            let mut added = list(container, "/securityContext/capabilities/add").iter().map(hazards::capability);
            added.any(|added| added == name || added == "ALL")
        };
        report.refusals.extend(container::drop_capabilities(pod, adds).err());
        match client::add(pod, self.policy.name(), &Route::new(self.policy, self.namespace)) {
            Ok(warnings) => report.warnings.extend(warnings),
            Err(refusal) => report.refusals.push(refusal),
        }
        report.warnings.extend(cautions::of_pod(pod, self.profile.platform, Layout::Gateway));
        report
    }

    fn add_sidecar(&self, pod: &mut Value, selector: Option<&Value>) -> Report {
        let budget = Budget { pod, limit_ranges: self.limit_ranges };
        let resources = budget.choose(self.profile.sidecar_resources.as_ref());
        let mut warnings = cautions::of_pod(pod, self.profile.platform, Layout::Sidecar);
        warnings.extend(budget.misfits(&resources));

        let written = pod.pointer("/spec/initContainers").cloned().unwrap_or_default();
        let mut refusals = Vec::new();
        refusals.extend(labels::relabel(pod, self.policy, selector).err());
        refusals.extend(container::add(pod, self.policy.name(), self.settings, &resources).err());
        // Hazards are looked for with the sidecar's volumes in place, but with the init containers as written.
        let mut as_written = pod.clone();
        if let Some(init) = as_written.pointer_mut("/spec/initContainers") {
            *init = written;
        }
        refusals.extend(hazards::hazards(&as_written, resolvers(&self.policy.facts)));
        refusals.extend(hazards::secret_leaks(&as_written, self.settings));
        Report { refusals, warnings }
    }
}

/// A workload must land in the namespace of its policy's objects. Returns refusals.
pub(super) fn place_all(workload: &mut Value, found: &Found, policy: &CompiledPolicy) -> Vec<Problem> {
    let holders: BTreeSet<&String> = found.templates.iter().flat_map(|template| &template.holders).collect();
    holders.into_iter().filter_map(|at| place(workload, at, policy).err()).collect()
}

/// `object` points to the workload, or to an object inside it.
fn place(workload: &mut Value, object: &str, policy: &CompiledPolicy) -> Result<(), Problem> {
    let at = format!("{object}/metadata/namespace");
    if workload.pointer(&at).is_some_and(|written| !written.is_string() && !written.is_null()) {
        return Err(Problem::new(at, "YAML does not read this namespace as a string", "put it in quotes"));
    }
    match (policy.namespace(), text(workload, &at)) {
        (Some(wanted), "") => {
            container::map_at(workload, &format!("{object}/metadata"))?.insert("namespace".into(), wanted.into());
        }
        (Some(wanted), written) if wanted != written => {
            let help = "make them agree, or give the policy no namespace, so that it follows each workload";
            return Err(Problem::new(at, format!("the policy is for the namespace `{wanted}`"), help));
        }
        _ => {}
    }
    Ok(())
}

/// What bears one of the sidecar's names without coming from an earlier injection, and so must not be replaced.
fn name_clashes(workload: &Value, template: &Template) -> Vec<Problem> {
    let named = |field: String, name: &'static str, ours: &'static [&str]| {
        let found = items(workload, &field).into_iter().filter(move |(_, item)| ours.contains(&text(item, name)));
        found.map(move |(at, _)| Problem::new(at + name, "the sidecar needs this name", "use another"))
    };
    const VOLUMES: &[&str] = &[POLICY_VOLUME, TOKEN_VOLUME];
    let (pod, owner) = (&template.pod, template.owner());
    let mut found: Vec<Problem> = named(format!("{owner}/volumeClaimTemplates"), "/metadata/name", VOLUMES).collect();
    if !json::is_set(workload, &format!("{pod}/metadata/labels/{SIDECAR_LABEL}")) {
        found.extend(named(format!("{pod}/spec/initContainers"), "/name", &[NAME]));
        found.extend(named(format!("{pod}/spec/volumes"), "/name", VOLUMES));
    }
    found
}
