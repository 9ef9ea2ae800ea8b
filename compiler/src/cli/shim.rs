//! `shim`: a policy for a browser or a WebContainer.

use std::path::PathBuf;

use egress_policy::read::value::tier_name;
use egress_policy::{Code, Diagnostics, Layout, lint};

use super::Outcome;
use super::options::Strictness;
use crate::load::{self, Defaults};
use crate::shim::{BrowserView, csp, module};

const EXAMPLES: &str = "\
Examples:
  egress-compile shim policy.yaml > egress-shim.mjs
  egress-compile shim policy.yaml -o types > egress-shim.d.mts
  egress-compile shim policy.yaml -o csp";

/// Print an ES module that holds fetch and its kin to a policy, or a Content-Security-Policy
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Arguments {
    /// A file with one policy, or - for standard input
    policy: PathBuf,
    /// A profile file, for its sets, tiers and protected ranges, or a preset
    #[arg(long, value_name = "PRESET|FILE", default_value = "generic")]
    profile: String,
    /// The tier of a policy that gives none
    #[arg(long, value_parser = tier_name)]
    tier: Option<String>,
    /// What to print
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
    #[command(flatten)]
    strictness: Strictness,
}

#[derive(Clone, Copy, Default, clap::ValueEnum)]
enum Format {
    /// One ES module with no dependency
    #[default]
    Module,
    /// The module's declarations for TypeScript
    Types,
    /// The value of a Content-Security-Policy header
    Csp,
}

pub(super) fn run(arguments: &Arguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    // A browser has no layout, so a gateway's settings need not be complete.
    let profile = load::profile_with_layout(&arguments.profile, Some(Layout::Sidecar), diagnostics);
    let (mut policy, profile) = (load::single(&arguments.policy, diagnostics)?, profile?);
    (policy.layout, policy.gateway) = (None, None);
    let defaults = Defaults { tier: arguments.tier.clone(), ..Defaults::default() };
    let evaluator = load::evaluator(policy, &profile, &defaults, diagnostics)?;
    lint(&evaluator, diagnostics);
    diagnostics.retain_warnings(|warning| ![Code::WithinOverlap, Code::UnreachablePods].contains(&warning.code));

    let view = BrowserView::new(&evaluator);
    view.report(diagnostics);
    let text = match arguments.output {
        Format::Module => diagnostics.take(module::text(&view, &profile.sets)),
        Format::Types => Some(module::TYPES.to_owned()),
        Format::Csp => csp::header(&view, diagnostics),
    };
    arguments.strictness.apply(diagnostics);
    text.map(Outcome::from)
}
