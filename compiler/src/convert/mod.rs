//! Converts other tools' files: recognise → one draft for each source → join → apply limits → tidy → print.
//!
//! What has no equal is left out, with a warning, if that narrows the policy. If it would widen it, it is an error.

mod cilium;
mod cilium_peers;
mod draft;
mod harden_runner;
mod join;
mod kubernetes;
mod limits;
mod list;
mod network_policy;
mod peers;
mod print;
mod ranges;
mod recognise;
mod settings;
mod tidy;

use std::sync::Arc;

use egress_policy::{Action, Code, Diagnostic, Diagnostics, Source};

use draft::Draft;
use recognise::Input;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Kind {
    Cilium,
    #[value(name = "networkpolicy")]
    NetworkPolicy,
    SandboxRuntime,
    GhAw,
    HardenRunner,
    Hosts,
    List,
    Aws,
    #[value(name = "github")]
    GitHub,
}

pub struct Options<'a> {
    pub from: Option<Kind>,
    pub deny: bool,
    pub subdomains: bool,
    pub select: &'a [String],
}

impl Options<'_> {
    /// What a list or published ranges do.
    fn action(&self) -> Action {
        if self.deny { Action::Deny } else { Action::Allow }
    }

    /// A flag that was ignored could leave the policy wider than was asked for.
    fn check(&self, kind: Kind, source: &Source, diagnostics: &mut Diagnostics) {
        let (is_list, is_ranges) = (matches!(kind, Kind::List | Kind::Hosts), matches!(kind, Kind::Aws | Kind::GitHub));
        let misplaced = [
            ("--deny", self.deny && !is_list && !is_ranges),
            ("--subdomains", self.subdomains && !is_list),
            ("--select", !self.select.is_empty() && !is_ranges && kind != Kind::HardenRunner),
        ];
        for (flag, _) in misplaced.into_iter().filter(|(_, is_misplaced)| *is_misplaced) {
            let error = Diagnostic::error(Code::Conflict, format!("`{flag}` has no meaning for {}", source.name()));
            diagnostics.push(error.help("drop the flag, or convert this file by itself"));
        }
    }
}

pub struct Converted {
    pub text: String,
    pub is_narrowed: bool,
}

pub fn convert(sources: &[Arc<Source>], options: &Options<'_>, diagnostics: &mut Diagnostics) -> Option<Converted> {
    let drafts = diagnostics.unless_errors(|diagnostics| {
        Some(sources.iter().flat_map(|source| drafts(source, options, diagnostics)).collect::<Vec<_>>())
    })?;
    if drafts.is_empty() && diagnostics.errors() == 0 {
        let error = Diagnostic::error(Code::Empty, "nothing in the input limits egress");
        diagnostics.push(error.help("give a file with egress rules or allowed endpoints"));
    }
    let drafts: Vec<Draft> =
        diagnostics.take(join::join(drafts).and_then(|it| it.into_iter().map(limits::apply).collect()))?;
    let warnings: Vec<Diagnostic> = drafts.iter().flat_map(|draft| draft.warnings.clone()).collect();
    let is_narrowed = !warnings.is_empty();
    let texts: Vec<String> =
        drafts.into_iter().filter_map(|draft| diagnostics.take(tidy::tidy(draft).and_then(print::print))).collect();
    warnings.into_iter().for_each(|warning| diagnostics.push(warning));
    Some(Converted { text: texts.join("---\n"), is_narrowed })
}

fn drafts(source: &Arc<Source>, options: &Options<'_>, diagnostics: &mut Diagnostics) -> Vec<Draft> {
    let Some((kind, input)) = diagnostics.take(recognise::recognise(source, options.from)) else { return Vec::new() };
    options.check(kind, source, diagnostics);
    let Input::Documents(documents) = input else {
        return vec![match kind {
            Kind::Hosts => list::hosts(source, options, diagnostics),
            _ => list::text(source, options, diagnostics),
        }];
    };
    let read = |document| match kind {
        Kind::Cilium | Kind::NetworkPolicy => kubernetes::drafts(document, diagnostics),
        Kind::HardenRunner => harden_runner::drafts(document, options.select, diagnostics),
        Kind::SandboxRuntime => vec![settings::sandbox_runtime(document, diagnostics)],
        Kind::GhAw => vec![settings::gh_aw(document, diagnostics)],
        Kind::Aws => vec![ranges::aws(document, options, diagnostics)],
        Kind::GitHub => vec![ranges::github(document, options, diagnostics)],
        Kind::List | Kind::Hosts => vec![list::strings(document, options, diagnostics)],
    };
    documents.iter().flat_map(read).collect()
}
