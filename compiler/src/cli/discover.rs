//! Implements `discover`, which derives a profile from a live cluster.

use egress_policy::Diagnostics;

use super::outcome::Outcome;
use crate::cluster::{Cluster, Connection, discover};

/// Print a profile for a live cluster, with its pod and Service ranges, nodes, API server and DNS
///
/// A comment says where each value came from, and what could not be discovered. The command needs permission to list
/// nodes; it skips any other read that is forbidden, and says so.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  egress-compile discover --context staging > profile.yaml")]
pub(super) struct Arguments {
    #[command(flatten)]
    connection: Connection,
}

pub(super) fn run(arguments: &Arguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    let cluster = diagnostics.take(Cluster::connect(&arguments.connection))?;
    let profile = discover::profile(&cluster, diagnostics);
    diagnostics.take(profile).map(Outcome::from)
}
