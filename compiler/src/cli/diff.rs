//! Implements `diff`, which shows what became reachable and unreachable.

use std::path::{Path, PathBuf};

use egress_policy::{Code, Diagnostic, Diagnostics, Evaluator, Policy, read};

use super::options::PolicyOptions;
use super::outcome::{Outcome, wants_colour};
use crate::compile::policy::compile_without_warnings;
use crate::compile::policy::name_from_file;
use crate::format::input;
use crate::review::diff::{self, Change, report};
use crate::review::text::Color;

/// Show what became reachable and unreachable between two versions of a policy, or of a folder of policies
///
/// Policies are compared by what they allow, so reordering rules or splitting a CIDR is not reported. Each row starts
/// with `+` (now reachable), `-` (no longer reachable) or `~` (a changed setting or request). Policies in folders are
/// matched by namespace and name.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  egress-compile diff old.yaml new.yaml
  git show main:policy.json | egress-compile diff --fail-on widen -o markdown - policy.json

Exit codes: 0 no difference that --fail-on selects, 1 such a difference, 2 invalid input or usage")]
pub(super) struct Arguments {
    /// The old version: a policy file, a folder of policy files, or - for standard input
    old: PathBuf,
    /// The new version: a policy file, a folder of policy files, or - for standard input
    new: PathBuf,
    #[command(flatten)]
    options: PolicyOptions,
    /// Which differences give exit code 1: any difference (change), or only one that lets some pod reach more (widen)
    #[arg(long, value_enum, default_value_t)]
    fail_on: FailOn,
    /// The output format. markdown is for a pull-request comment: it lists wider policies first, and is cut to fit.
    /// Only json lists every domain, range and port; the others shorten lists within a row to six items
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum)]
enum FailOn {
    #[default]
    Change,
    Widen,
}

#[derive(Clone, Copy, Default, clap::ValueEnum)]
enum Format {
    #[default]
    Text,
    Json,
    Markdown,
}

pub(super) fn run(arguments: &Arguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    if arguments.old == Path::new("-") && arguments.new == Path::new("-") {
        let error = Diagnostic::error(Code::Conflict, "standard input cannot be both the old and the new policy");
        return diagnostics.take(Err(error.help("give one of them as a file")));
    }
    let profile = arguments.options.profile(diagnostics);
    let mut read = |path: &Path| -> Vec<Policy> {
        input::sources(path, diagnostics).iter().flat_map(|source| read::policies(source, diagnostics)).collect()
    };
    let (old, new) = (read(&arguments.old), read(&arguments.new));
    let one_each = old.len() == 1 && new.len() == 1 && !arguments.old.is_dir() && !arguments.new.is_dir();
    let mut defaults = arguments.options.defaults();
    // Two versions of a file rarely have the same path, so a name that comes only from the file name is not a change.
    if let Some(latest) = new.first().filter(|_| one_each && old.iter().chain(&new).all(|policy| policy.name.is_none()))
    {
        defaults.name.get_or_insert_with(|| name_from_file(&latest.location.source));
    }
    let profile = profile?;
    let [old, new]: [Vec<Evaluator>; 2] = [old, new].map(|policies| {
        policies
            .into_iter()
            .filter_map(|policy| compile_without_warnings(policy, &profile, &defaults, diagnostics))
            .collect()
    });
    let changes = match one_each {
        true => diagnostics.take(Change::between(old.first(), new.first()))?.into_iter().collect(),
        false => diff::by_name(&old, &new, diagnostics),
    };
    let data = match arguments.output {
        Format::Text => report::text(&changes, Color(wants_colour(&std::io::stdout()))),
        Format::Json => format!("{:#}\n", report::json(&changes)),
        Format::Markdown => report::markdown(&changes),
    };
    let finding = changes.iter().any(|change| arguments.fail_on == FailOn::Change || change.widens());
    Some(Outcome { data, finding, ..Outcome::default() })
}
