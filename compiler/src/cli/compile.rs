//! Implements the default command, which compiles policies to Kubernetes manifests.

use std::path::PathBuf;

use egress_policy::{Diagnostics, printable};

use super::options::PolicyOptions;
use super::outcome::Outcome;
use crate::backend::kubernetes::policy::objects_of_each;
use crate::format::manifest::{self, Format};
use crate::format::out_dir::Files;
use crate::spec::names::object_name;

pub(super) const EXAMPLES: &str = "\
Examples:
  egress-compile policy.json | kubectl apply -f -
  egress-compile --profile k3s --out-dir generated policies/

Exit codes: 0 success, 1 a finding (something is blocked, differs, is out of date or failed a test),
2 invalid input or usage, in which case nothing is printed on standard output";

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// A policy file, a folder, or - for standard input. A folder is read recursively, in order of name: its .json,
    /// .yaml, .yml and .txt files, except hidden files and those that --out-dir wrote
    #[arg(required = true, value_name = "POLICY")]
    policies: Vec<PathBuf>,
    #[command(flatten)]
    options: PolicyOptions,
    /// The output format: a YAML stream, or one JSON List
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
    /// Instead of printing, write one file for each policy and a kustomization.yaml to this folder. Files of policies
    /// that no longer exist are removed; files that the compiler did not write are never changed
    #[arg(long, value_name = "DIR")]
    out_dir: Option<PathBuf>,
    /// Write nothing, list the files in --out-dir that are out of date, and exit with code 1 if there are any
    #[arg(long, requires = "out_dir")]
    check: bool,
}

pub(super) fn run(arguments: &Arguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    let (profile, policies) = arguments.options.load(&arguments.policies, diagnostics)?;
    let objects = objects_of_each(&policies, &profile, diagnostics);
    if diagnostics.errors() > 0 {
        return None;
    }
    let Some(folder) = &arguments.out_dir else {
        return Some(manifest::to_text(objects.iter().flatten(), arguments.output).into());
    };
    let named = policies.iter().zip(&objects).map(|(policy, objects)| {
        (object_name(policy.compiled().name()), policy.compiled().namespace(), objects.as_slice())
    });
    let outdated = Files::new(named, arguments.output).sync(folder, arguments.check, diagnostics)?;
    if !arguments.check || outdated.is_empty() {
        return Some(Outcome::default());
    }
    let lines = outdated.iter().map(|line| printable(line) + "\n");
    let remarks = lines.chain(["Run the same command without --check to update the folder.\n".to_owned()]).collect();
    Some(Outcome { remarks, finding: true, ..Outcome::default() })
}
