//! Implements `convert`, which prints another tool's file as a policy.

use std::path::PathBuf;

use egress_policy::{Action, Diagnostics};

use super::outcome::Outcome;
use crate::convert::{self, Format, Options};
use crate::format::input;

/// Convert another tool's policy, a block list or a cloud provider's IP ranges to a policy
///
/// A rule that has no equivalent is left out if that narrows the policy. It is then reported as a warning, and in a
/// comment at the top of the policy. So is a condition that no policy can check, such as which program connects. If
/// leaving a rule out would allow another destination, nothing is printed. The result can have at most 100,000 rules.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  egress-compile convert cilium-policy.yaml > policy.yaml
  egress-compile convert --deny --subdomains blocked.txt > policy.yaml
  egress-compile convert --select S3 --select eu-west-1 ip-ranges.json > policy.yaml
  egress-compile convert squid.conf allowed-domains.txt > policy.yaml

Exit codes: 0 the policy means the same as the source, 1 it differs as the warnings say, 2 invalid input or usage")]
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
    /// Convert only this service or region of published IP ranges, this job of a workflow or this Smokescreen service.
    /// For Squid, name a client ACL that the workload matches. Can be repeated; a range must belong to one of the
    /// selected services and to one of the selected regions
    #[arg(long, value_name = "TEXT")]
    select: Vec<String>,
    /// What happens to traffic that no rule matches, if a Cilium policy or a Squid configuration does not say
    #[arg(long, value_enum, value_name = "ACTION")]
    default: Option<DefaultArgument>,
}

/// The values of `--default`.
#[derive(Clone, Copy, clap::ValueEnum)]
enum DefaultArgument {
    /// Another policy or file denies it
    Deny,
    /// Nothing else restricts the workload
    Allow,
}

impl From<DefaultArgument> for Action {
    fn from(argument: DefaultArgument) -> Self {
        match argument {
            DefaultArgument::Deny => Self::Deny,
            DefaultArgument::Allow => Self::Allow,
        }
    }
}

/// The values of `--from`. They mirror [`Format`], so that the converter does not depend on clap.
#[derive(Clone, Copy, clap::ValueEnum)]
enum FormatArgument {
    /// CiliumNetworkPolicy or CiliumClusterwideNetworkPolicy
    Cilium,
    /// Kubernetes NetworkPolicy
    #[value(name = "networkpolicy")]
    NetworkPolicy,
    /// Istio ServiceEntry
    Istio,
    /// A SandboxTemplate of agent-sandbox, with its own networkPolicy
    AgentSandbox,
    /// A template of sandbox0, with a network
    Sandbox0,
    /// An OpenShell policy, with network_policies
    #[value(name = "openshell")]
    OpenShell,
    /// Squid's configuration, and the files that its ACLs name
    Squid,
    /// A Smokescreen ACL
    Smokescreen,
    /// The configuration of iron-proxy, or only its allowlist
    IronProxy,
    /// The settings of sandbox-runtime or Claude Code, with allowedDomains and deniedDomains
    SandboxRuntime,
    /// The settings of gh-aw's firewall, with allowDomains and blockDomains, or its text file of domains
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
    /// Azure's service tags
    Azure,
}

impl From<FormatArgument> for Format {
    fn from(argument: FormatArgument) -> Self {
        match argument {
            FormatArgument::Cilium => Self::Cilium,
            FormatArgument::NetworkPolicy => Self::NetworkPolicy,
            FormatArgument::Istio => Self::Istio,
            FormatArgument::AgentSandbox => Self::AgentSandbox,
            FormatArgument::Sandbox0 => Self::Sandbox0,
            FormatArgument::OpenShell => Self::OpenShell,
            FormatArgument::Squid => Self::Squid,
            FormatArgument::Smokescreen => Self::Smokescreen,
            FormatArgument::IronProxy => Self::IronProxy,
            FormatArgument::SandboxRuntime => Self::SandboxRuntime,
            FormatArgument::GhAw => Self::GhAw,
            FormatArgument::HardenRunner => Self::HardenRunner,
            FormatArgument::Hosts => Self::Hosts,
            FormatArgument::List => Self::List,
            FormatArgument::Aws => Self::Aws,
            FormatArgument::GitHub => Self::GitHub,
            FormatArgument::Azure => Self::Azure,
        }
    }
}

pub(super) fn run(arguments: &Arguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    let sources: Vec<_> = arguments.files.iter().flat_map(|path| input::sources(path, diagnostics)).collect();
    let Arguments { from, deny, subdomains, select, default, .. } = arguments;
    let options = Options {
        from: from.map(Format::from),
        deny: *deny,
        subdomains: *subdomains,
        select,
        default: default.map(Action::from),
    };
    let converted = convert::convert(&sources, &options, diagnostics)?;
    Some(Outcome { data: converted.text, finding: converted.differs, ..Outcome::default() })
}
