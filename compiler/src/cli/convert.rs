//! `convert`: from another tool's file to a policy.

use std::path::PathBuf;

use egress_policy::Diagnostics;

use super::Outcome;
use crate::convert::{self, Kind, Options};
use crate::load;

/// Print another tool's policy, a block list or a cloud's address ranges as a policy
#[derive(clap::Args)]
#[command(after_help = "Examples:
  egress-compile convert cilium-policy.yaml > policy.yaml
  egress-compile convert --deny --subdomains blocked.txt > policy.yaml
  egress-compile convert --select S3 --select eu-west-1 ip-ranges.json > policy.yaml

Exit codes: 0 the same meaning, 1 narrower than the source, 2 bad input or usage")]
pub(super) struct Arguments {
    /// A file, a folder of them, or - for standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// What the files are [default: what their shape shows]
    #[arg(long, value_enum, value_name = "KIND")]
    from: Option<Kind>,
    /// Read a plain list, or published ranges, as a block list
    #[arg(long)]
    deny: bool,
    /// Let each name of a plain list or a hosts file cover its subdomains
    #[arg(long)]
    subdomains: bool,
    /// Take only this service or region of published ranges, or this job of a workflow
    #[arg(long, value_name = "TEXT")]
    select: Vec<String>,
}

pub(super) fn run(arguments: &Arguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    let sources: Vec<_> = arguments.files.iter().flat_map(|path| load::sources(path, diagnostics)).collect();
    let Arguments { from, deny, subdomains, select, .. } = arguments;
    let options = Options { from: *from, deny: *deny, subdomains: *subdomains, select };
    let converted = convert::convert(&sources, &options, diagnostics)?;
    Some(Outcome { data: converted.text, finding: converted.is_narrowed, ..Outcome::default() })
}
