//! Implements `tiers`, which prints the NetworkPolicies that pods opt into with a label.

use egress_policy::Diagnostics;

use super::options::ClusterOptions;
use super::outcome::Outcome;
use crate::backend::kubernetes::tiers::tier_objects;
use crate::compile::load;
use crate::format::manifest::{self, Format};

/// Print a NetworkPolicy for each tier, which selects the pods with the label egress-tier: <tier>
#[derive(clap::Args)]
#[command(after_help = "Example:\n  egress-compile tiers --default-deny | kubectl apply -n sandbox -f -")]
pub(super) struct Arguments {
    #[command(flatten)]
    cluster: ClusterOptions,
    /// Also print a NetworkPolicy that blocks all egress from the namespace's other pods
    #[arg(long)]
    default_deny: bool,
    /// The output format: a YAML stream, or one JSON List
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

pub(super) fn run(arguments: &Arguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    let profile = load::profile(&arguments.cluster.profile, diagnostics)?;
    let manifests = tier_objects(&profile, arguments.cluster.namespace.as_deref(), arguments.default_deny, diagnostics);
    Some(manifest::to_text(&manifests, arguments.output).into())
}
