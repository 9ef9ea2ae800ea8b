//! Converts other tools' files to policies.
//!
//! The stages are: detect each file's format, read the file into drafts, join the drafts that apply to the same pods,
//! apply the restrictions that span files, tidy the rules, and print them.
//!
//! A rule that has no equivalent is left out with a warning if that narrows the policy. If it would widen the policy,
//! it is an error.

mod cloud_ranges;
mod detect;
mod draft;
mod harden_runner;
mod join;
mod kubernetes;
mod list;
mod options;
mod peers;
mod print;
mod restrictions;
mod sandbox_settings;
mod tidy;

use std::sync::Arc;

use egress_policy::{Code, Diagnostic, Diagnostics, Source};

use detect::Input;
use draft::Draft;
pub use options::{Format, Options};

pub struct Converted {
    pub text: String,
    /// Whether the result allows less than its source.
    pub is_narrowed: bool,
}

pub fn convert(sources: &[Arc<Source>], options: &Options<'_>, diagnostics: &mut Diagnostics) -> Option<Converted> {
    let drafts = diagnostics.unless_errors(|diagnostics| {
        Some(sources.iter().flat_map(|source| drafts(source, options, diagnostics)).collect::<Vec<_>>())
    })?;
    if drafts.is_empty() && diagnostics.errors() == 0 {
        let error = Diagnostic::error(Code::Empty, "nothing in the input restricts egress");
        diagnostics.push(error.help("give a file with egress rules or allowed endpoints"));
    }
    let drafts: Vec<Draft> = diagnostics
        .take(join::join(drafts).and_then(|joined| joined.into_iter().map(restrictions::apply).collect()))?;
    let warnings: Vec<Diagnostic> = drafts.iter().flat_map(|draft| draft.warnings.clone()).collect();
    let is_narrowed = !warnings.is_empty();
    let texts: Vec<String> =
        drafts.into_iter().filter_map(|draft| diagnostics.take(tidy::tidy(draft).and_then(print::print))).collect();
    warnings.into_iter().for_each(|warning| diagnostics.push(warning));
    Some(Converted { text: texts.join("---\n"), is_narrowed })
}

fn drafts(source: &Arc<Source>, options: &Options<'_>, diagnostics: &mut Diagnostics) -> Vec<Draft> {
    let Some((format, input)) = diagnostics.take(detect::detect(source, options.from)) else { return Vec::new() };
    options.check(format, source, diagnostics);
    let Input::Documents(documents) = input else {
        return vec![match format {
            Format::Hosts => list::hosts(source, options, diagnostics),
            _ => list::text(source, options, diagnostics),
        }];
    };
    let read = |document| match format {
        Format::Cilium | Format::NetworkPolicy => kubernetes::drafts(document, diagnostics),
        Format::HardenRunner => harden_runner::drafts(document, options.select, diagnostics),
        Format::SandboxRuntime => vec![sandbox_settings::sandbox_runtime(document, diagnostics)],
        Format::GhAw => vec![sandbox_settings::gh_aw(document, diagnostics)],
        Format::Aws => vec![cloud_ranges::aws(document, options, diagnostics)],
        Format::GitHub => vec![cloud_ranges::github(document, options, diagnostics)],
        Format::List | Format::Hosts => vec![list::strings(document, options, diagnostics)],
    };
    documents.iter().flat_map(read).collect()
}
