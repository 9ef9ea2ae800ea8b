//! Takes each object of a stream in turn: protects its pod templates, and notes which policy objects they need.

use std::collections::{BTreeMap, BTreeSet};

use egress_policy::{Code, Evaluator};
use egress_tiers::Profile;
use serde_json::Value;

use super::arrange::{Needs, gateway_of};
use super::hooks::Timing;
use super::templates::{self, Template};
use super::workload::{self, Protection, Report};
use super::{Problem, Settings, cautions, client, escapes, hazards, kinds, namespace, resolvers, uncovered};
use crate::json::{list, text};
use crate::layout;
use crate::render::{POLICY_LABEL, SIDECAR_LABEL};
use crate::stream::Document;

pub(super) struct Injector<'a> {
    policy: &'a Evaluator,
    /// The copy for workloads that start out of turn.
    for_hooks: &'a Evaluator,
    profile: &'a Profile,
    settings: &'a Settings,
    limit_ranges: BTreeMap<String, Vec<Value>>,
    lenders: BTreeSet<String>,
    pub needs: Needs<'a>,
}

impl<'a> Injector<'a> {
    pub fn new(
        documents: &[Document],
        policy: &'a Evaluator,
        for_hooks: &'a Evaluator,
        profile: &'a Profile,
        settings: &'a Settings,
    ) -> Self {
        let (limit_ranges, lenders) = (limit_ranges(documents), lenders(documents));
        Self { policy, for_hooks, profile, settings, limit_ranges, lenders, needs: Needs::default() }
    }

    pub fn protect(&mut self, document: &mut Document) -> Report {
        let (object, compiled) = (&mut document.object, self.policy.compiled());
        if gateway_of(object).is_some() {
            return Report::default();
        }
        let mut found = templates::find(object);
        let mut report = Report { warnings: uncovered::warnings(object, &found, &self.lenders), refusals: Vec::new() };
        if uncovered::asks_admission(object, |name| name == compiled.name()) {
            let written = Some(namespace(object)).filter(|name| !name.is_empty());
            self.needs.add(written.or(compiled.namespace()).unwrap_or_default(), self.policy, &Timing::default());
            if kinds::of(object).0 == kinds::KNATIVE {
                found.templates.clear();
            }
        }
        if found.templates.is_empty() {
            return report;
        }
        document.edited = true;
        report.warnings.extend(cautions::of_workload(object, compiled.layout()));
        if kinds::of(object) == ("", "Pod") {
            report.warnings.extend(cautions::without_owner(object, self.profile.platform));
        }
        let holders: BTreeSet<&str> = found.templates.iter().map(|template| template.object.as_str()).collect();
        report.refusals.extend(holders.into_iter().filter_map(|at| workload::place(object, at, compiled).err()));
        for template in &found.templates {
            let Report { warnings, refusals } = self.protect_template(object, template);
            report.warnings.extend(warnings);
            report.refusals.extend(refusals);
        }
        for (at, patch) in found.patches.iter().filter_map(|at| Some((at, object.pointer(at)?))) {
            let hazards = match layout::is_gateway(compiled) {
                true => escapes::find(patch, self.settings).refusals,
                false => hazards::hazards(patch, resolvers(&compiled.facts)),
            };
            report.refusals.extend(hazards.into_iter().map(|hazard| hazard.below(at)));
        }
        report
    }

    fn protect_template(&mut self, object: &mut Value, template: &Template) -> Report {
        let namespace = text(object, &format!("{}/metadata/namespace", template.object)).to_owned();
        let timing = Timing::of(object);
        let policy = if timing.is_out_of_turn() { self.for_hooks } else { self.policy };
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
        if timing.is_out_of_turn() && self.policy.compiled().gateway_address().is_some() {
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

/// The names of the objects that another may take its pods from.
fn lenders(documents: &[Document]) -> BTreeSet<String> {
    let lends = |object: &&Value| {
        let relays = kinds::borrowed_template(object).is_some() && kinds::of(object).1.ends_with("Pool");
        relays || !templates::find(object).templates.is_empty()
    };
    documents.iter().map(|it| &it.object).filter(lends).map(|it| text(it, "/metadata/name").to_owned()).collect()
}
