//! Implements `verify`, which prints Jobs that test a policy on the user's own cluster.

use std::net::IpAddr;
use std::path::PathBuf;

use egress_policy::{Code, Diagnostic, Diagnostics, printable};
use egress_tiers::Profile;

use super::options::PolicyOptions;
use super::outcome::Outcome;
use crate::compile::load;
use crate::compile::policy::compile;
use crate::format::manifest::{self, Format};
use crate::spec::layout::Layout;
use crate::verify;

const EXAMPLE: &str = "\
Example:
  egress-compile verify --profile profile.yaml -n sandbox policy.json > verify.yaml
  kubectl apply -f verify.yaml
  kubectl logs -n sandbox -l egress-verify --all-containers --ignore-errors --prefix --tail=-1
  kubectl delete -f verify.yaml";

/// Print short-lived Jobs that test whether your cluster enforces a policy
///
/// The Jobs detect a CNI that does not enforce NetworkPolicies, a CNI that enforces them only some time after a pod
/// starts, and blocked DNS. They also run the policy's `tests`. They use a copy of the policy, so they do not affect
/// the deployed one.
#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(super) struct Arguments {
    /// A policy file, or - for standard input
    policy: PathBuf,
    /// The sidecar's image, which also contains the probe that the Jobs run [default: the profile's image]
    #[arg(long, value_parser = Profile::image_name)]
    image: Option<String>,
    /// A free Service IP for the gateway under test, different from the policy's own gateway address [default: none, so
    /// the gateway is tested only as an HTTP proxy]
    #[arg(long, value_name = "ADDRESS")]
    gateway_address: Option<IpAddr>,
    /// Pass even if the CNI enforces NetworkPolicies only some time after a pod starts, provided that the policy's pods
    /// have a start gate
    #[arg(long)]
    allow_start_window: bool,
    #[command(flatten)]
    options: PolicyOptions,
    /// The output format: a YAML stream, or one JSON List
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

pub(super) fn run(arguments: &Arguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    let profile = arguments.options.profile(diagnostics);
    let policy = load::single(&arguments.policy, diagnostics)?;
    let profile = profile?;
    if profile.facts.dns.is_none() {
        let error =
            Diagnostic::error(Code::Conflict, "the profile does not describe a cluster, so there is nothing to verify");
        return diagnostics.take(Err(error.help("give a cluster's profile with `--profile`")));
    }
    let policy = compile(policy, &profile, &arguments.options.defaults(), diagnostics)?;
    let image = arguments.image.as_ref().unwrap_or(&profile.sidecar_image);
    let (own, given) = (policy.compiled().gateway_address(), arguments.gateway_address);
    let is_second_address = match Layout::of(policy.compiled()) {
        Layout::Gateway(_) => given != own,
        Layout::Sidecar => false,
    };
    if given.is_some() && !is_second_address {
        let error = Diagnostic::error(
            Code::Conflict,
            "`--gateway-address` is the address of a second gateway, which runs next to the policy's own",
        );
        return diagnostics.take(Err(
            error.help("use a policy with the gateway layout, and an address other than its gateway address")
        ));
    }
    let options = verify::Options { image, gateway_address: given, allows_start_window: arguments.allow_start_window };
    let verification = verify::verification(&policy, &profile, &options, diagnostics)?;
    let mut remarks: String = verification.skipped.iter().map(|line| printable(line) + "\n").collect();
    if own.is_some() && given.is_none() {
        remarks.push_str(
            "Not tested: the gateway as a DNS resolver. To test it, give `--gateway-address` a second free Service \
             IP.\n",
        );
    }
    if arguments.allow_start_window && !verify::is_safe_at_start(&policy, &profile) {
        remarks.push_str(
            "This policy's pods have no start gate, so late enforcement by the CNI still fails the test. See \
             `startGate` in the profile.\n",
        );
    }
    Some(Outcome { data: manifest::to_text(&verification.manifests, arguments.output), remarks, finding: false })
}
