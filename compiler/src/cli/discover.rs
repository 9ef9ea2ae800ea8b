//! `discover`: a profile from the live cluster.

use egress_policy::Diagnostics;

use super::Outcome;
use crate::cluster::{Cluster, Connection, discover};

/// Print a profile read from the live cluster: its ranges, nodes, API server and DNS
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
