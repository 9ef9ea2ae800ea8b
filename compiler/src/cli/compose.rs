//! `compose`: a policy as a Docker Compose file.

use std::path::PathBuf;

use egress_policy::Diagnostics;
use egress_tiers::Profile;

use super::Outcome;
use crate::load::{self, Defaults};
use crate::render::compose::{Layout, compose_file};

/// Print a Docker Compose file that runs a workload behind the sidecar
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  egress-compile compose policy.json --workload-image python:3.13 -- pip download requests > compose.yaml"
)]
pub(super) struct Arguments {
    /// A policy file, or - for standard input
    policy: PathBuf,
    /// Run the sidecar unprivileged, as the HTTP proxy of an internal network
    #[arg(long)]
    proxy: bool,
    /// A preset or a profile file, for its protected ranges and tiers; `generic` protects private ranges
    #[arg(long, value_name = "PRESET|FILE", default_value = "docker")]
    profile: String,
    /// The tier of a policy that gives none
    #[arg(long, value_parser = egress_policy::read::value::tier_name)]
    tier: Option<String>,
    /// The sidecar's image [default: the profile's]
    #[arg(long, value_parser = Profile::image_name)]
    image: Option<String>,
    /// The workload's image [default: busybox, asleep, to try the policy in]
    #[arg(long, value_name = "IMAGE", value_parser = Profile::image_name)]
    workload_image: Option<String>,
    /// The workload's command [default: its image's]
    #[arg(last = true)]
    command: Vec<String>,
}

pub(super) fn run(arguments: &Arguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    let (profile, policy) =
        (load::profile(&arguments.profile, diagnostics), load::single(&arguments.policy, diagnostics));
    let mut profile = profile?;
    // There is no CNI here, so nothing may be left to one, whatever cluster the profile describes.
    profile.facts.dns = None;
    profile.tiers.values_mut().for_each(|tier| tier.rules.retain(|rule| rule.pods().is_none()));
    let evaluator = load::compile(
        policy?,
        &profile,
        &Defaults { tier: arguments.tier.clone(), ..Defaults::default() },
        diagnostics,
    )?;
    let asleep = ["sleep".to_owned(), "infinity".to_owned()];
    let layout = Layout {
        sidecar_image: arguments.image.as_ref().unwrap_or(&profile.sidecar_image),
        workload_image: arguments.workload_image.as_deref().unwrap_or("busybox"),
        command: if arguments.workload_image.is_none() && arguments.command.is_empty() {
            &asleep
        } else {
            &arguments.command
        },
        proxy: arguments.proxy,
    };
    diagnostics.take(compose_file(evaluator.compiled(), &layout)).map(Outcome::from)
}
