//! Implements `check`, which lints policies and runs their `tests`.

use std::path::PathBuf;

use egress_policy::{Action, Code, Diagnostic, Diagnostics, Evaluator, Severity, Verdict, risks};
use egress_tiers::Profile;
use serde_json::json;

use super::options::{At, PolicyOptions, code};
use super::outcome::{Outcome, wants_colour};
use crate::backend::kubernetes::policy::{check_objects, policy_objects};
use crate::compile::gateway_path::{GatewayPath, gateway_path};
use crate::review::expiry::{self, BeforeExpiry};
use crate::review::findings::Findings;
use crate::review::request::RequestSimulation;
use crate::review::simulator::Simulator;
use crate::review::text::counted;

/// Lint policies, and run the tests that they contain
///
/// Reports all of the compiler's diagnostics, and also warns about risky rules, such as a wildcard for a public suffix
/// or a domain without ports. In a test, traffic that only `audit: true` lets through counts as denied.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  egress-compile check --strict policies/
  egress-compile check --ignore any-port -o sarif policies/ > egress.sarif

To silence one warning, write `# egress-ignore: CODE` on its line or on the line above.

Exit codes: 0 passed, 1 a test failed (or, with --strict, there is a warning), 2 invalid input or usage")]
pub(super) struct Arguments {
    /// A policy file, a folder of policy files, or - for standard input
    #[arg(required = true, value_name = "POLICY")]
    policies: Vec<PathBuf>,
    #[command(flatten)]
    at: At,
    #[command(flatten)]
    options: PolicyOptions,
    /// Also exit with code 1 if there is a warning
    #[arg(long)]
    strict: bool,
    /// Silence the warnings with these comma-separated codes. Errors and failed tests cannot be silenced
    #[arg(long, value_name = "CODE", value_delimiter = ',', value_parser = code)]
    ignore: Vec<Code>,
    /// The output format: diagnostics on standard error (text), or a report on standard output (json, or SARIF 2.1.0
    /// for code scanning). For sarif, run from the repository's root and give relative paths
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
    warn_about_objects(&policies, &profile, diagnostics);
    let time = arguments.at.time();
    let in_force = |policy: Evaluator| match policy.compiled().next_expiry() {
        Some(_) => diagnostics.take(policy.at(time)),
        None => Some(policy),
    };
    let policies: Vec<Evaluator> = policies.into_iter().filter_map(in_force).collect();
    policies.iter().for_each(|policy| expiry::report_expired(policy.compiled(), diagnostics));
    diagnostics.retain_warnings(|warning| !arguments.ignore.contains(&warning.code));
    if diagnostics.errors() > 0 {
        return None;
    }
    // A failed test is a finding and not invalid input, so from here on the diagnostics are this command's output.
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

/// Reports problems with the generated Kubernetes objects as warnings, not errors, because a sidecar can also read the
/// policies directly.
fn warn_about_objects(policies: &[Evaluator], profile: &Profile, diagnostics: &mut Diagnostics) {
    if profile.facts.dns.is_none() {
        return;
    }
    let mut found = Diagnostics::default();
    found.forbid(&profile.guardrails.forbid);
    let objects: Vec<_> = policies
        .iter()
        .map(|policy| policy_objects(policy, policy.compiled().namespace(), profile, &mut found))
        .collect();
    check_objects(policies.iter().zip(objects.iter().map(Vec::as_slice)), &mut found);
    found.iter().for_each(|problem| diagnostics.push(Diagnostic { severity: Severity::Warning, ..problem.clone() }));
}

/// Runs a policy's tests. They describe what the policy would enforce, so traffic that only `audit: true` allows counts
/// as denied.
fn failed_tests(policy: &Evaluator, profile: &Profile) -> Vec<Diagnostic> {
    let (simulator, before_expiry) = (Simulator::new(policy), BeforeExpiry::of(policy));
    let failures = policy.compiled().policy.tests.iter().filter_map(|test| {
        let simulation = simulator.simulate(&test.to, test.address);
        let mut allowed = simulation.decision.verdict == Verdict::Allowed;
        let mut reason = simulator.reason(&test.to, &simulation);
        let mut subject = test.to.to_string();
        if let Some(request) = RequestSimulation::of(&simulator, &test.to, &simulation, test.request.as_ref()) {
            subject = format!("{} at {subject}", request.line());
            (allowed, reason) = (allowed && request.ruling.decision.verdict == Verdict::Allowed, request.reason);
        }
        if !allowed
            && let Some(before) = &before_expiry
            && let Some(rule) = before.rule_allowing(&test.to, test.address, test.request.as_ref())
        {
            reason += &format!("; this rule has expired: {}", expiry::describe(rule));
        }
        if allowed
            && let Some(GatewayPath::Blocked(obstacle)) = gateway_path(policy, profile, &test.to, simulation.address)
        {
            (allowed, reason) = (false, obstacle);
        }
        (allowed != (test.expect == Action::Allow)).then(|| {
            let (is, expected) = if allowed { ("allowed", "blocked") } else { ("blocked", "allowed") };
            Diagnostic::error(
                Code::FailedTest,
                format!("`{subject}` is {is}, but the test expects it to be {expected}"),
            )
            .at(&test.location, "")
            .help(format!("decided by: {reason}"))
        })
    });
    failures.collect()
}
