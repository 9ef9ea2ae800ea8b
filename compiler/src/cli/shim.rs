//! Implements `shim`, which compiles a policy for a browser or a WebContainer.

use std::path::PathBuf;

use egress_policy::read::value::tier_name;
use egress_policy::{Code, Diagnostics, Layout, lint};
use egress_tiers::StartGate;

use super::options::Strictness;
use super::outcome::Outcome;
use crate::backend::shim::{BrowserView, csp, module};
use crate::compile::policy::Defaults;
use crate::compile::policy::compile_without_warnings;
use crate::compile::{claims, load};

const EXAMPLES: &str = "\
Examples:
  egress-compile shim policy.yaml > egress-shim.mjs
  egress-compile shim policy.yaml -o types > egress-shim.d.mts
  egress-compile shim policy.yaml -o csp";

/// Print a JavaScript module or a Content-Security-Policy that applies a policy in a browser
///
/// The module wraps fetch, WebSocket, EventSource, XMLHttpRequest and sendBeacon. Code in the same page can bypass it,
/// so also send the Content-Security-Policy, which the browser itself enforces.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Arguments {
    /// A file with one policy, or - for standard input
    policy: PathBuf,
    /// The profile that defines the domain sets, tiers and protected ranges: the path of a profile file, or the name of
    /// a preset
    #[arg(long, value_name = "PRESET|FILE", default_value = "generic")]
    profile: String,
    /// The tier for a policy that does not set one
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
    /// An ES module without dependencies
    #[default]
    Module,
    /// The module's TypeScript declarations
    Types,
    /// The value of a Content-Security-Policy header
    Csp,
}

pub(super) fn run(arguments: &Arguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    // Layouts do not apply to a browser, so incomplete gateway settings must not be an error.
    let profile = load::profile_with_layout(&arguments.profile, Some(Layout::Sidecar), diagnostics);
    let (mut policy, mut profile) = (load::single(&arguments.policy, diagnostics)?, profile?);
    diagnostics.take(claims::refuse_outside_kubernetes(&policy, "a browser"))?;
    (policy.layout, policy.gateway) = (None, None);
    let defaults = Defaults { tier: arguments.tier.clone(), ..Defaults::default() };
    // A browser has no start gate and no upstream proxy, so the warnings about those cannot apply.
    (profile.start_gate, profile.upstream_proxy) = (StartGate::Off, None);
    // It is not in a cluster either, so nothing that concerns pods and Services applies.
    profile.facts.dns = None;
    let evaluator = compile_without_warnings(policy, &profile, &defaults, diagnostics)?;
    lint(&evaluator, diagnostics);
    let not_for_browsers = [Code::WithinOverlap, Code::UnreachablePods, Code::NotHttp];
    diagnostics.retain_warnings(|warning| !not_for_browsers.contains(&warning.code));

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
