//! Implements `diff`, which shows what became reachable and unreachable.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use egress_policy::{Code, Diagnostic, Diagnostics, Evaluator, printable};

use super::options::{At, PolicyOptions};
use super::outcome::{Outcome, wants_colour};
use crate::compile::load;
use crate::compile::policy::name_from_file;
use crate::review::diff::{self, Change, Options, ProfileVersion, report};
use crate::review::input::Input;
use crate::review::text::Color;

/// Show what became reachable and unreachable between two versions of a policy, or of a folder of policies
///
/// Policies are compared by what they allow, so reordering rules or splitting a CIDR is not reported. Each row starts
/// with `+` (now reachable), `-` (no longer reachable) or `~` (a changed setting or request). Policies in folders are
/// matched by namespace and name.
///
/// A profile's sets, tiers and guardrails change what policies allow. If the profile may have changed too, give its old
/// version with --old-profile, or that change is not seen.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  egress-compile diff old.yaml new.yaml
  egress-compile diff --fail-on widen -o markdown --old-profile base/profile.yaml --profile profile.yaml base/policies policies
  kubectl get configmap -n sandbox -l egress-policy -o yaml | egress-compile diff -n sandbox --profile profile.yaml - policies

Exit codes: 0 no difference that --fail-on selects, 1 such a difference, 2 invalid input or usage")]
pub(super) struct Arguments {
    /// The old version: a file, a folder, or - for standard input. It may contain policies, compiled policies, their
    /// ConfigMaps, or all that the compiler printed or --out-dir wrote
    old: PathBuf,
    /// The new version, in any of the same forms
    new: PathBuf,
    #[command(flatten)]
    options: PolicyOptions,
    /// The profile for the old version. The tiers of the two profiles are then compared too [default: the same as
    /// --profile, so that a change to the profile is not seen]
    #[arg(long, value_name = "PRESET|FILE")]
    old_profile: Option<String>,
    #[command(flatten)]
    at: At,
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
    let (profile_argument, profile) = (&arguments.options.cluster.profile, arguments.options.profile(diagnostics));
    let old_profile = match &arguments.old_profile {
        Some(argument) => {
            only_errors(diagnostics, |found| load::profile_with_layout(argument, arguments.options.layout, found))
        }
        None => profile.clone(),
    };
    let old = only_errors(diagnostics, |found| Input::read(&arguments.old, found));
    let new = Input::read(&arguments.new, diagnostics);
    let one_each = old.len() == 1 && new.len() == 1 && !arguments.old.is_dir() && !arguments.new.is_dir();
    let mut defaults = arguments.options.defaults();
    if let Some((old, new)) = old.first().zip(new.first()).filter(|_| one_each) {
        defaults.name = defaults.name.or_else(|| shared_name(old, new));
    }
    let has_compiled = old.iter().chain(&new).any(Input::is_compiled);
    let options = Options { time: arguments.at.time(), compares_owners: !has_compiled };
    let remarks =
        if has_compiled { String::new() } else { one_profile_note(arguments) } + &shared_files_note(&old, &new);

    let (old_profile, profile) = (old_profile?, profile?);
    // The old version may break the ceiling, because the change under review may be the one that fixes it.
    let lenient_profile = old_profile.with_only_denies();
    let [old, new]: [Vec<Evaluator>; 2] = [(old, &lenient_profile), (new, &profile)].map(|(inputs, profile)| {
        inputs.into_iter().filter_map(|input| input.evaluator(profile, &defaults, diagnostics)).collect()
    });
    let mut changes = match one_each {
        true => diagnostics.take(Change::between(old.first(), new.first(), options))?.into_iter().collect(),
        false => diff::by_name(&old, &new, options, diagnostics),
    };
    let tiers = arguments.old_profile.as_ref().map(|old_argument| {
        (diff::tier_policies(&old_profile, old_argument), diff::tier_policies(&profile, profile_argument))
    });
    if let Some((old, new)) = &tiers {
        changes.extend(diff::tier_changes(old, new, options, diagnostics));
    }
    let profiles = match &arguments.old_profile {
        Some(old_argument) => Some((
            diagnostics.take(ProfileVersion::new(&old_profile, old_argument))?,
            diagnostics.take(ProfileVersion::new(&profile, profile_argument))?,
        )),
        None => None,
    };
    if let Some((old, new)) = &profiles {
        changes.extend(diagnostics.take(diff::profile_change(old, new))?);
    }
    let data = match arguments.output {
        Format::Text => report::text(&changes, Color(wants_colour(&std::io::stdout()))),
        Format::Json => format!("{:#}\n", report::json(&changes)),
        Format::Markdown => report::markdown(&changes),
    };
    let finding = changes.iter().any(|change| arguments.fail_on == FailOn::Change || change.widens());
    Some(Outcome { data, remarks, finding })
}

/// Reads something of the old version, and drops its warnings. The new version's guardrails could otherwise forbid
/// them.
fn only_errors<T>(diagnostics: &mut Diagnostics, read: impl FnOnce(&mut Diagnostics) -> T) -> T {
    let mut found = Diagnostics::default();
    let value = read(&mut found);
    found.retain_warnings(|_| false);
    found.iter().for_each(|error| diagnostics.push(error.clone()));
    value
}

/// Returns the name for two files whose authors gave none. Two versions of a file rarely have the same path, so a name
/// that comes only from the file name is not a change.
fn shared_name(old: &Input, new: &Input) -> Option<String> {
    if [old, new].iter().any(|input| !input.is_compiled() && input.policy().name.is_some()) {
        return None;
    }
    let compiled_name = [old, new].into_iter().find_map(|input| Some(input.policy().name.as_ref()?.value.clone()));
    Some(compiled_name.unwrap_or_else(|| name_from_file(&new.policy().location.source)))
}

/// Reminds the user of the included files that both sides read from the same place, as when the old policy was saved
/// next to the new one.
fn shared_files_note(old: &[Input], new: &[Input]) -> String {
    let included_files = |inputs: &[Input]| -> BTreeSet<PathBuf> {
        let policies = inputs.iter().map(Input::policy);
        let locations = policies.flat_map(|policy| {
            policy
                .rules
                .iter()
                .map(|rule| &rule.location)
                .chain(policy.credentials.iter().map(|credential| &credential.location))
        });
        let sources = locations.map(|location| &location.source).filter(|source| source.included_at().is_some());
        let names: BTreeSet<&str> = sources.map(|source| source.name()).collect();
        names.into_iter().filter_map(|name| Path::new(name).canonicalize().ok()).collect()
    };
    let (old, new) = (included_files(old), included_files(new));
    let note = |path: &PathBuf| {
        let name = printable(&path.file_name().unwrap_or_default().to_string_lossy());
        format!("Both versions include the same copy of {name}. To see a change to it, compare two checkouts.\n")
    };
    old.intersection(&new).map(note).collect()
}

/// Reminds the user that one profile file serves both sides, because the same commit may have changed that file.
fn one_profile_note(arguments: &Arguments) -> String {
    let profile = arguments.options.cluster.profile.as_str();
    if arguments.old_profile.is_some() || egress_tiers::preset_names().contains(&profile) {
        return String::new();
    }
    format!("Both versions were compiled with {}. To see a change to it, add --old-profile.\n", printable(profile))
}
