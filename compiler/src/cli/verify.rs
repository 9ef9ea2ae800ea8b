//! `verify`: Jobs that test a policy on the user's own cluster.

use std::net::IpAddr;
use std::path::PathBuf;

use egress_policy::{Code, Diagnostic, Diagnostics, printable};
use egress_tiers::Profile;

use super::Outcome;
use super::options::PolicyOptions;
use crate::render::{self, Format};
use crate::{layout, load, verify};

const EXAMPLE: &str = "\
Example:
  egress-compile verify --profile profile.yaml -n sandbox policy.json > verify.yaml
  kubectl apply -f verify.yaml
  kubectl logs -n sandbox -l egress-verify --all-containers --ignore-errors --prefix --tail=-1
  kubectl delete -f verify.yaml";

/// Print short-lived Jobs that test whether your cluster enforces a policy
#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(super) struct Arguments {
    /// A policy file, or - for standard input
    policy: PathBuf,
    /// The sidecar's image, which also holds the probe [default: the profile's]
    #[arg(long, value_parser = Profile::image_name)]
    image: Option<String>,
    /// A free Service address for the gateway under test [default: it has none, and is tried as an HTTP proxy]
    #[arg(long, value_name = "ADDRESS")]
    gateway_address: Option<IpAddr>,
    /// Pass although the CNI enforces only some time after a pod starts, if the policy's pods have a start gate
    #[arg(long)]
    allow_start_window: bool,
    #[command(flatten)]
    options: PolicyOptions,
    /// A YAML stream, or one JSON List
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

pub(super) fn run(arguments: &Arguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    let profile = arguments.options.profile(diagnostics);
    let policy = load::single(&arguments.policy, diagnostics)?;
    let profile = profile?;
    if profile.facts.dns.is_none() {
        let error = Diagnostic::error(Code::Conflict, "the profile describes no cluster to verify");
        return diagnostics.take(Err(error.help("give a cluster's with `--profile`")));
    }
    let policy = load::compile(policy, &profile, &arguments.options.defaults(), diagnostics)?;
    let image = arguments.image.as_ref().unwrap_or(&profile.sidecar_image);
    let (own, given) = (policy.compiled().gateway_address(), arguments.gateway_address);
    if given.is_some() && (given == own || !layout::is_gateway(policy.compiled())) {
        let error =
            Diagnostic::error(Code::Conflict, "`--gateway-address` is for a second gateway, beside the policy's");
        return diagnostics
            .take(Err(error.help("give a policy of the gateway layout, and an address other than its own")));
    }
    let options = verify::Options { image, gateway_address: given, allows_start_window: arguments.allow_start_window };
    let verification = verify::verification(&policy, &profile, &options, diagnostics)?;
    let mut remarks: String = verification.left_out.iter().map(|line| printable(line) + "\n").collect();
    if own.is_some() && given.is_none() {
        remarks.push_str("Not tried: the gateway as a resolver. Give `--gateway-address` a second free address.\n");
    }
    if arguments.allow_start_window && !verify::is_safe_at_start(&policy, &profile) {
        remarks.push_str(
            "This policy's pods have no start gate, so a window still fails. See the profile's `startGate`.\n",
        );
    }
    Some(Outcome { data: render::to_text(&verification.manifests, arguments.output), remarks, finding: false })
}
