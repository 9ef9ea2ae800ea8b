//! `admission`: the policy that ties the sidecar's label to the sidecar.

use egress_policy::Diagnostics;
use egress_tiers::Profile;

use super::Outcome;
use crate::render::{self, Format};
use crate::{admission, inject, load};

/// Print a ValidatingAdmissionPolicy that refuses the label egress-sidecar to pods without the sidecar
#[derive(clap::Args)]
#[command(after_help = "Example:\n  egress-compile admission --image example.com/sidecar:1 | kubectl apply -f -")]
pub(super) struct Arguments {
    /// A profile file, or a preset
    #[arg(long, value_name = "PRESET|FILE", default_value = "generic")]
    profile: String,
    /// The sidecar's image; give both the old and the new one during an upgrade [default: the profile's]
    #[arg(long = "image", value_name = "IMAGE", value_parser = Profile::image_name)]
    images: Vec<String>,
    /// A YAML stream, or one JSON List
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

pub(super) fn run(arguments: &Arguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    let profile = load::profile(&arguments.profile, diagnostics)?;
    let images =
        if arguments.images.is_empty() { std::slice::from_ref(&profile.sidecar_image) } else { &arguments.images };
    Some(render::to_text(&admission::manifests(images, inject::resolvers(&profile.facts)), arguments.output).into())
}
