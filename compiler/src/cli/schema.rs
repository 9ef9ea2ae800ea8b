//! Implements `schema`, which prints the JSON Schema of a policy.

use super::outcome::Outcome;

/// Print the JSON Schema of a policy, for completion and validation in editors
#[derive(clap::Args)]
#[command(after_help = "Example:\n  egress-compile schema > policy.schema.json")]
pub(super) struct Arguments {}

pub(super) fn run() -> Outcome {
    format!("{:#}\n", egress_policy::read::schema()).into()
}
