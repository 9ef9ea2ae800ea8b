//! `check`: lints, and the policies' own tests.

use std::path::PathBuf;

use egress_policy::{Action, Code, Diagnostic, Diagnostics, Evaluator, Severity, Verdict};
use egress_tiers::Profile;
use serde_json::json;

use super::options::{PolicyOptions, code};
use super::{Outcome, wants_colour};
use crate::layout::carriage::{Way, way};
use crate::render;
use crate::review::findings::Findings;
use crate::review::request::RequestSimulation;
use crate::review::risks;
use crate::review::simulator::Simulator;
use crate::review::text::counted;

/// Lint policies, and run their tests
#[derive(clap::Args)]
#[command(after_help = "Examples:
  egress-compile check --strict policies/
  egress-compile check --ignore any-port -o sarif policies/ > egress.sarif

To silence one warning, write `# egress-ignore: CODE` on its line or on the line above.")]
pub(super) struct Arguments {
    /// A policy file, a folder of them, or - for standard input
    #[arg(required = true, value_name = "POLICY")]
    policies: Vec<PathBuf>,
    #[command(flatten)]
    options: PolicyOptions,
    /// Exit 1 on a warning too, not only on a failed test
    #[arg(long)]
    strict: bool,
    /// Leave out the warnings with these codes
    #[arg(long, value_name = "CODE", value_delimiter = ',', value_parser = code)]
    ignore: Vec<Code>,
    /// Diagnostics on standard error, or a report on standard output
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

#[derive(Clone, Copy, Default, clap::ValueEnum)]
enum Format {
    #[default]
    Text,
    Json,
    Sarif,
}

pub(super) fn run(arguments: &Arguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    let (profile, policies) = arguments.options.load(&arguments.policies, diagnostics)?;
    policies.iter().for_each(|policy| risks::report(policy, diagnostics));
    risks::report_shared_pods(&policies, diagnostics);
    warn_of_objects(&policies, &profile, diagnostics);
    diagnostics.retain_warnings(|warning| !arguments.ignore.contains(&warning.code));
    if diagnostics.errors() > 0 {
        return None;
    }
    // A failed test is a finding, not bad input, so from here on the diagnostics are this command's output.
    let mut found = std::mem::take(diagnostics);
    let failed: Vec<Diagnostic> = policies.iter().flat_map(|policy| failed_tests(policy, &profile)).collect();
    let (failures, warnings) = (failed.len(), found.warnings());
    let passed = policies.iter().map(|policy| policy.compiled().policy.tests.len()).sum::<usize>() - failures;
    let mut remarks = format!(
        "{}: {} passed, {failures} failed, {}\n",
        counted(policies.len(), "policy", "policies"),
        counted(passed, "test", "tests"),
        counted(warnings, "warning", "warnings"),
    );
    let finding = failures > 0 || (arguments.strict && warnings > 0);
    let findings = || Findings::new(found.iter().chain(&failed));
    let data = match arguments.output {
        Format::Json => {
            let tests = json!({"passed": passed, "failed": failures});
            let report =
                json!({"ok": !finding, "policies": policies.len(), "tests": tests, "findings": findings().json()});
            format!("{report:#}\n")
        }
        Format::Sarif => format!("{:#}\n", findings().sarif()),
        Format::Text => {
            failed.into_iter().for_each(|failure| found.push(failure));
            remarks.insert_str(0, &found.render(wants_colour(&std::io::stderr())));
            String::new()
        }
    };
    Some(Outcome { data, remarks, finding })
}

/// What would stop these policies from compiling is only a warning here: a sidecar can read them as they are.
fn warn_of_objects(policies: &[Evaluator], profile: &Profile, diagnostics: &mut Diagnostics) {
    if profile.facts.dns.is_none() {
        return;
    }
    let mut found = Diagnostics::default();
    let objects: Vec<_> =
        policies.iter().map(|it| render::policy_objects(it, it.compiled().namespace(), profile, &mut found)).collect();
    render::check_objects(policies.iter().zip(objects.iter().map(Vec::as_slice)), &mut found);
    found.iter().for_each(|problem| diagnostics.push(Diagnostic { severity: Severity::Warning, ..problem.clone() }));
}

/// Tests state what the policy enforces, so what only `audit: true` lets through counts as denied.
fn failed_tests(policy: &Evaluator, profile: &Profile) -> Vec<Diagnostic> {
    let simulator = Simulator::new(policy);
    let failures = policy.compiled().policy.tests.iter().filter_map(|test| {
        let simulation = simulator.simulate(&test.to, test.address);
        let mut allowed = simulation.decision.verdict == Verdict::Allowed;
        let mut reason = simulator.reason(&test.to, &simulation);
        let mut subject = test.to.to_string();
        if let Some(request) = RequestSimulation::of(&simulator, &test.to, &simulation, test.request.as_ref()) {
            subject = format!("{} at {subject}", request.line());
            (allowed, reason) = (allowed && request.ruling.decision.verdict == Verdict::Allowed, request.reason);
        }
        if allowed && let Some(Way::None(obstacle)) = way(policy, profile, &test.to, simulation.address) {
            (allowed, reason) = (false, obstacle);
        }
        (allowed != (test.expect == Action::Allow)).then(|| {
            let (is, expected) = if allowed { ("allowed", "blocked") } else { ("blocked", "allowed") };
            Diagnostic::error(Code::FailedTest, format!("`{subject}` is {is}, and should be {expected}"))
                .at(&test.location, "")
                .help(format!("what decides: {reason}"))
        })
    });
    failures.collect()
}
