//! Implements `convert`, which prints another tool's file as a policy.

use std::path::PathBuf;

use egress_policy::Diagnostics;

use super::outcome::Outcome;
use crate::convert::{self, Format, Options};
use crate::format::input;

/// Convert another tool's policy, a block list or a cloud provider's IP ranges to a policy
///
/// A rule that has no equivalent is left out if that narrows the policy. It is then reported as a warning, and in a
/// comment at the top of the policy. If leaving it out would widen the policy, nothing is printed. The result can have
/// at most 100,000 rules.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  egress-compile convert cilium-policy.yaml > policy.yaml
  egress-compile convert --deny --subdomains blocked.txt > policy.yaml
  egress-compile convert --select S3 --select eu-west-1 ip-ranges.json > policy.yaml

Exit codes: 0 the policy means the same as the source, 1 it is narrower, 2 invalid input or usage")]
pub(super) struct Arguments {
    /// A file to convert, a folder of such files, or - for standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The format of the files [default: detected from their content]
    #[arg(long, value_enum, value_name = "KIND")]
    from: Option<FormatArgument>,
    /// Read a plain list or published IP ranges as a block list instead of an allowlist
    #[arg(long)]
    deny: bool,
    /// Let each domain in a plain list or a hosts file also match its subdomains
    #[arg(long)]
    subdomains: bool,
    /// Convert only this service or region of published IP ranges, or this job of a workflow. Can be repeated; a range
    /// must belong to one of the selected services and to one of the selected regions
    #[arg(long, value_name = "TEXT")]
    select: Vec<String>,
}

/// The values of `--from`. They mirror [`Format`], so that the converter does not depend on clap.
#[derive(Clone, Copy, clap::ValueEnum)]
enum FormatArgument {
    /// CiliumNetworkPolicy or CiliumClusterwideNetworkPolicy
    Cilium,
    /// Kubernetes NetworkPolicy
    #[value(name = "networkpolicy")]
    NetworkPolicy,
    /// The settings of sandbox-runtime or Claude Code, with allowedDomains and deniedDomains
    SandboxRuntime,
    /// The settings of gh-aw's firewall, with allowDomains and blockDomains
    GhAw,
    /// A GitHub Actions workflow with harden-runner steps
    HardenRunner,
    /// A block list in hosts-file format
    Hosts,
    /// A plain list of domains, IP ranges and URLs
    List,
    /// AWS's ip-ranges.json
    Aws,
    /// The response of GitHub's /meta API
    #[value(name = "github")]
    GitHub,
}

impl From<FormatArgument> for Format {
    fn from(argument: FormatArgument) -> Self {
        match argument {
            FormatArgument::Cilium => Self::Cilium,
            FormatArgument::NetworkPolicy => Self::NetworkPolicy,
            FormatArgument::SandboxRuntime => Self::SandboxRuntime,
            FormatArgument::GhAw => Self::GhAw,
            FormatArgument::HardenRunner => Self::HardenRunner,
            FormatArgument::Hosts => Self::Hosts,
            FormatArgument::List => Self::List,
            FormatArgument::Aws => Self::Aws,
            FormatArgument::GitHub => Self::GitHub,
        }
    }
}

pub(super) fn run(arguments: &Arguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    let sources: Vec<_> = arguments.files.iter().flat_map(|path| input::sources(path, diagnostics)).collect();
    let Arguments { from, deny, subdomains, select, .. } = arguments;
    let options = Options { from: from.map(Format::from), deny: *deny, subdomains: *subdomains, select };
    let converted = convert::convert(&sources, &options, diagnostics)?;
    Some(Outcome { data: converted.text, finding: converted.is_narrowed, ..Outcome::default() })
}
