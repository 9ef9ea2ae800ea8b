//! Protects every workload of a stream with one policy, and puts the policy's objects before the workloads.

use std::sync::Arc;

use egress_policy::{Code, Diagnostic, Diagnostics, Evaluator, Source};
use egress_tiers::Profile;

use super::hooks::HookTiming;
use super::injector::Injector;
use super::report::{Report, no_workload_warning};
use super::{kinds, pod_warnings};
use crate::compile::checks::check_injectable;
use crate::compile::policy::copy_with_name;
use crate::format::json::text;
use crate::format::stream::{self, Document, Entry};
use crate::spec::layout::Layout;
use crate::spec::names::{HOOK_SUFFIX, copy_name};
use crate::spec::settings::ContainerSettings;

/// Whether the output includes the policy's own objects.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum PolicyObjects {
    Included,
    /// The user applies them separately, so that workloads with different owners can share them.
    Omitted,
}

/// Returns the stream with every workload protected.
pub(crate) fn inject(
    mut documents: Vec<Document>,
    policy: &Evaluator,
    profile: &Profile,
    settings: &ContainerSettings,
    objects: PolicyObjects,
    diagnostics: &mut Diagnostics,
) -> Vec<Entry> {
    check_injectable(policy.compiled(), diagnostics);
    let has_hook = documents.iter().any(|document| HookTiming::of(&document.object).runs_outside_release());
    let mut hook_policy = None;
    if has_hook && objects == PolicyObjects::Included {
        hook_policy = diagnostics.take(copy_with_name(policy, copy_name(policy.compiled().name(), HOOK_SUFFIX), None));
    }
    let mut injector = Injector::new(&documents, policy, hook_policy.as_ref(), profile, settings);
    for document in &mut documents {
        injector.protect(document).emit(document, diagnostics);
    }
    let (required, role) = (injector.required, Layout::of(policy.compiled()).workload_role());
    for document in documents.iter().filter(|document| kinds::of(&document.object) == kinds::NAMESPACE) {
        let has_workloads = required.may_include(text(&document.object, "/metadata/name"));
        let warnings = pod_warnings::for_namespace(&document.object, has_workloads, role);
        Report { warnings, refusals: Vec::new() }.emit(document, diagnostics);
    }
    if required.is_empty() {
        diagnostics.push(no_workload_warning());
    }
    let mut entries = required.add_to_stream(documents, policy.compiled().namespace(), profile, settings, diagnostics);
    if objects == PolicyObjects::Omitted {
        entries.retain(|entry| matches!(entry, Entry::Read(_)));
    }
    entries
}

/// Reads the objects to inject into. Returns `None` if a source has errors, or if there is no object at all.
pub(crate) fn read_workloads(sources: &[Arc<Source>], diagnostics: &mut Diagnostics) -> Option<Vec<Document>> {
    let documents: Vec<Document> = diagnostics.unless_errors(|diagnostics| {
        Some(sources.iter().flat_map(|source| stream::read(source, diagnostics)).collect())
    })?;
    if !documents.is_empty() {
        return Some(documents);
    }
    // If there is no source either, the reason has been reported already.
    if !sources.is_empty() {
        let error = Diagnostic::error(Code::Empty, "there is no Kubernetes object to inject into");
        diagnostics.push(error.help("name a workload's file, or check the command that writes to standard input"));
    }
    None
}

/// Returns the only policy, or reports a second one. If there is none, the reason has been reported already.
pub(crate) fn only_policy<'a>(policies: &'a [Evaluator], diagnostics: &mut Diagnostics) -> Option<&'a Evaluator> {
    if let Some(second) = policies.get(1) {
        let error = Diagnostic::error(Code::Conflict, "a workload can have only one policy, and this is a second one");
        let help = "run `inject` once for each policy, with the workloads that it is for";
        return diagnostics.take(Err(error.at(&second.compiled().policy.location, "").help(help)));
    }
    policies.first()
}
