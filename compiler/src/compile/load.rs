//! Reads the profile and the policies that the command line names.

use std::path::{Path, PathBuf};

use egress_policy::{Code, Diagnostic, Diagnostics, Evaluator, Layout, Policy, read};
use egress_tiers::Profile;

use super::policy::{Defaults, compile};
use crate::format::input::sources;

/// Loads a preset by its name, or else a profile file by its path.
pub fn profile(argument: &str, diagnostics: &mut Diagnostics) -> Option<Profile> {
    Profile::load(argument, diagnostics)
}

/// Like [`profile`], but `layout` overrides the profile's default layout.
pub(crate) fn profile_with_layout(
    argument: &str,
    layout: Option<Layout>,
    diagnostics: &mut Diagnostics,
) -> Option<Profile> {
    let mut profile = profile(argument, diagnostics)?;
    profile.layout = layout.unwrap_or(profile.layout);
    Some(profile)
}

/// Reads, compiles and lints every policy under `paths`. A policy with errors is reported and omitted.
///
/// Pass no profile if it had errors itself. The policies are then only read, so that their errors are reported too.
pub fn policies(
    paths: &[PathBuf],
    profile: Option<&Profile>,
    defaults: &Defaults,
    diagnostics: &mut Diagnostics,
) -> Vec<Evaluator> {
    let mut evaluators = Vec::new();
    for path in paths {
        for source in sources(path, diagnostics) {
            for policy in read::policies(&source, diagnostics) {
                evaluators.extend(profile.and_then(|profile| compile(policy, profile, defaults, diagnostics)));
            }
        }
    }
    evaluators
}

/// Reads a path that must contain exactly one policy.
pub(crate) fn single(path: &Path, diagnostics: &mut Diagnostics) -> Option<Policy> {
    diagnostics.unless_errors(|diagnostics| {
        let sources = sources(path, diagnostics);
        let mut policies: Vec<Policy> = sources.iter().flat_map(|source| read::policies(source, diagnostics)).collect();
        if let Some(second) = policies.get(1) {
            let error = Diagnostic::error(Code::Conflict, format!("{} contains more than one policy", path.display()));
            diagnostics.push(error.at(&second.location, "the second policy").help("give a file with only one policy"));
        }
        policies.pop()
    })
}
