//! Converts other tools' files to policies.
//!
//! The stages are: detect each file's format, read the file into drafts, join the drafts that apply to the same pods,
//! settle the default action, apply the restrictions that span files, tidy the rules, and print them.
//!
//! A rule that has no equivalent is left out with a warning if that narrows the policy. If it would allow another
//! destination, it is an error. A condition that no policy can check, such as which program connects, gets a warning.

mod cloud_ranges;
mod default_action;
mod detect;
mod draft;
mod first_match;
mod harden_runner;
mod iron_proxy;
mod join;
mod kubernetes;
mod list;
mod openshell;
mod options;
mod peers;
mod print;
mod requests;
mod restrictions;
mod sandbox0;
mod sandbox_settings;
mod smokescreen;
mod squid;
mod tidy;
mod values;

use std::sync::Arc;

use egress_policy::document::Node;
use egress_policy::{Code, Diagnostic, Diagnostics, Source};

use detect::Input;
use draft::Draft;
pub use options::{Format, Options};

pub struct Converted {
    pub text: String,
    /// Whether the result is narrower or wider than its source.
    pub differs: bool,
}

pub fn convert(sources: &[Arc<Source>], options: &Options<'_>, diagnostics: &mut Diagnostics) -> Option<Converted> {
    let drafts = diagnostics.unless_errors(|diagnostics| Some(read_all(sources, options, diagnostics)))?;
    if drafts.is_empty() && diagnostics.errors() == 0 {
        let error = Diagnostic::error(Code::Empty, "nothing in the input restricts egress");
        diagnostics.push(error.help("give a file with egress rules or allowed endpoints"));
    }
    let joined = diagnostics.take(join::join(drafts))?;
    let drafts: Vec<Draft> = diagnostics.unless_errors(|diagnostics| {
        let complete = |draft| default_action::settle(draft, options.default).and_then(restrictions::apply);
        Some(joined.into_iter().filter_map(|draft| diagnostics.take(complete(draft))).collect())
    })?;
    let warnings: Vec<Diagnostic> = drafts.iter().flat_map(|draft| draft.warnings.clone()).collect();
    let differs = !warnings.is_empty();
    let texts: Vec<String> =
        drafts.into_iter().filter_map(|draft| diagnostics.take(tidy::tidy(draft).and_then(print::print))).collect();
    warnings.into_iter().for_each(|warning| diagnostics.push(warning));
    Some(Converted { text: texts.join("---\n"), differs })
}

fn read_all(sources: &[Arc<Source>], options: &Options<'_>, diagnostics: &mut Diagnostics) -> Vec<Draft> {
    let (mut drafts, mut formats) = (Vec::new(), Vec::new());
    // A file that a Squid ACL names is a part of that configuration, and not a list of its own.
    let acl_files = squid::acl_files(sources, options);
    for source in sources.iter().filter(|source| !acl_files.iter().any(|file| Arc::ptr_eq(file, source))) {
        let Some((format, input)) = diagnostics.take(detect::detect(source, options.from)) else { continue };
        options.check(format, source, diagnostics);
        formats.push(format);
        match input {
            Input::Lines => drafts.extend(read_lines(source, format, sources, options, diagnostics)),
            Input::Documents(documents) => {
                drafts.extend(
                    documents.iter().flat_map(|document| read_document(document, format, options, diagnostics)),
                );
            }
        }
    }
    if formats.contains(&Format::Istio) && formats.iter().any(|format| format.is_network_policy()) {
        let error =
            Diagnostic::error(Code::Conflict, "ServiceEntries cannot be converted together with network policies");
        diagnostics.push(
            error.help("a connection must be allowed by both, so convert them separately and compare the results"),
        );
    }
    drafts
}

fn read_lines(
    source: &Arc<Source>,
    format: Format,
    all: &[Arc<Source>],
    options: &Options<'_>,
    diagnostics: &mut Diagnostics,
) -> Option<Draft> {
    match format {
        Format::Squid => squid::draft(source, all, options, diagnostics),
        Format::Hosts => Some(list::hosts(source, options, diagnostics)),
        Format::GhAw => Some(sandbox_settings::gh_aw_text(source, diagnostics)),
        _ => Some(list::text(source, options, diagnostics)),
    }
}

fn read_document(document: &Node, format: Format, options: &Options<'_>, diagnostics: &mut Diagnostics) -> Vec<Draft> {
    match format {
        Format::Cilium | Format::NetworkPolicy | Format::AgentSandbox | Format::Istio => {
            kubernetes::drafts(document, format, options, diagnostics)
        }
        Format::Sandbox0 => sandbox0::drafts(document, diagnostics),
        Format::OpenShell => openshell::draft(document, diagnostics).into_iter().collect(),
        Format::Smokescreen => smokescreen::drafts(document, options, diagnostics),
        Format::IronProxy => iron_proxy::draft(document, diagnostics).into_iter().collect(),
        Format::HardenRunner => harden_runner::drafts(document, options, diagnostics),
        Format::SandboxRuntime => vec![sandbox_settings::sandbox_runtime(document, diagnostics)],
        Format::GhAw => vec![sandbox_settings::gh_aw(document, diagnostics)],
        Format::Aws => vec![cloud_ranges::aws(document, options, diagnostics)],
        Format::Azure => vec![cloud_ranges::azure(document, options, diagnostics)],
        Format::GitHub => vec![cloud_ranges::github(document, options, diagnostics)],
        // The last two formats are always read as lines.
        Format::List | Format::Hosts | Format::Squid => vec![list::strings(document, options, diagnostics)],
    }
}
