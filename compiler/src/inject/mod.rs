//! Protects every workload of a stream, with the sidecar or by its gateway, and puts the policy's objects before them.

mod admitted;
mod arrange;
pub(crate) mod cautions;
pub(crate) mod client;
pub(crate) mod container;
pub(crate) mod decryption;
pub(crate) mod escapes;
pub(crate) mod extra_roots;
pub(crate) mod gate;
pub(crate) mod hazards;
pub(crate) mod hooks;
mod injector;
mod java;
mod kinds;
pub(crate) mod labels;
mod namespaces;
mod patches;
pub(crate) mod resources;
pub(crate) mod route;
pub(crate) mod settings;
mod templates;
pub(crate) mod tier;
mod uncovered;
pub(crate) mod workload;

use std::net::IpAddr;

use egress_policy::{Code, CompiledPolicy, Diagnostic, Diagnostics, Evaluator, Facts};
use egress_tiers::Profile;
pub(crate) use egress_tiers::secret_name;
use serde_json::Value;

use self::hooks::Timing;
use self::injector::Injector;
pub(crate) use self::settings::Settings;
use self::workload::Report;
use crate::json::text;
use crate::load;
use crate::render::{self, TIER_LABEL};
use crate::stream::{Document, Entry};

/// Something wrong at a JSON pointer, and what to do about it.
pub(crate) struct Problem {
    pub at: String,
    pub message: String,
    pub help: String,
    pub code: Code,
}

impl Problem {
    fn new(at: impl Into<String>, message: impl Into<String>, help: impl Into<String>) -> Self {
        Self { at: at.into(), message: message.into(), help: help.into(), code: Code::Unsupported }
    }

    fn coded(self, code: Code) -> Self {
        Self { code, ..self }
    }

    pub fn into_warning(self) -> Diagnostic {
        Diagnostic::warning(self.code, self.message).help(self.help)
    }

    pub fn into_error(self) -> Diagnostic {
        Diagnostic::error(self.code, self.message).help(self.help)
    }

    fn below(self, pointer: &str) -> Self {
        Self { at: format!("{pointer}{}", self.at), ..self }
    }
}

/// The nameservers that a pod may name itself.
pub(crate) fn resolvers(facts: &Facts) -> &[IpAddr] {
    facts.dns.as_ref().map_or(&[], |dns| &dns.addresses)
}

/// Refuses a policy that selects its pods by the label that injection removes.
pub(crate) fn check_selector(policy: &CompiledPolicy, diagnostics: &mut Diagnostics) {
    if policy.pod_selector().contains_key(TIER_LABEL) {
        let error =
            Diagnostic::error(Code::Conflict, format!("pods labelled `{TIER_LABEL}` get that tier's rules too"));
        diagnostics.push(error.at(&policy.policy.location, "in this policy").help("select the pods by another label"));
    }
}

/// Whether the policy's own objects go into the stream.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Objects {
    Included,
    /// They are applied by themselves, so that workloads with different owners can share them.
    AppliedApart,
}

/// The stream with every workload protected.
pub(crate) fn inject(
    mut documents: Vec<Document>,
    policy: &Evaluator,
    profile: &Profile,
    settings: &Settings,
    objects: Objects,
    diagnostics: &mut Diagnostics,
) -> Vec<Entry> {
    check_selector(policy.compiled(), diagnostics);
    let mut for_hooks = None;
    if objects == Objects::Included && documents.iter().any(|document| Timing::of(&document.object).is_out_of_turn()) {
        let name = render::copy_name(policy.compiled().name(), hooks::PURPOSE);
        for_hooks = diagnostics.take(load::copy_named(policy, name, None));
    }
    let mut injector = Injector::new(&documents, policy, for_hooks.as_ref(), profile, settings);
    for document in &mut documents {
        let report = injector.protect(document);
        announce(document, report, diagnostics);
    }
    let needs = injector.needs;
    for document in documents.iter().filter(|document| kinds::of(&document.object) == kinds::NAMESPACE) {
        let holds_workloads = needs.reaches(text(&document.object, "/metadata/name"));
        let warnings = cautions::of_namespace(&document.object, holds_workloads, policy.compiled().layout());
        announce(document, Report { warnings, refusals: Vec::new() }, diagnostics);
    }
    if needs.is_empty() {
        diagnostics.push(no_workload());
    }
    let mut entries = needs.arrange(documents, policy.compiled().namespace(), profile, settings, diagnostics);
    if objects == Objects::AppliedApart {
        entries.retain(|entry| matches!(entry, Entry::Read(_)));
    }
    entries
}

fn no_workload() -> Diagnostic {
    let warning = Diagnostic::warning(Code::Empty, "the input holds no workload, so nothing is protected");
    warning.help("give a Pod, or an object that holds a pod template, such as a Deployment")
}

fn announce(document: &Document, report: Report, diagnostics: &mut Diagnostics) {
    for warning in report.warnings {
        let location = document.locate(&warning.at);
        diagnostics.push(warning.into_warning().at(&location, ""));
    }
    for refusal in report.refusals {
        let location = document.locate(&refusal.at);
        diagnostics.push(refusal.into_error().at(&location, ""));
    }
}

fn namespace(object: &Value) -> &str {
    text(object, "/metadata/namespace")
}
