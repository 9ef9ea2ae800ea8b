//! `admission`: the policy that ties the sidecar's label to the sidecar, and the one that injects it.

use std::path::PathBuf;

use egress_policy::{Diagnostics, Evaluator, Layout, labels};
use egress_tiers::Profile;

use super::Outcome;
use crate::load::{self, Defaults};
use crate::render::{self, Format};
use crate::{admission, inject, layout};

const EXAMPLES: &str = "\
Examples:
  egress-compile admission --image example.com/sidecar:1 | kubectl apply -f -
  egress-compile admission --profile profile.yaml --inject policies/ | kubectl apply -f -";

/// Print ValidatingAdmissionPolicies that guard the egress-* labels, and Pod Security's baseline beside the sidecar
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Arguments {
    /// A profile file, or a preset
    #[arg(long, value_name = "PRESET|FILE", default_value = "generic")]
    profile: String,
    /// The sidecar's image; during an upgrade give the old one, then the new one [default: the profile's]
    #[arg(long = "image", value_name = "IMAGE", value_parser = Profile::image_name)]
    images: Vec<String>,
    /// Also print a MutatingAdmissionPolicy that injects each new pod labelled egress-inject: <one of these policies>
    #[arg(long, value_name = "POLICY", num_args = 1..)]
    inject: Vec<PathBuf>,
    /// The namespace of an --inject policy that gives none [default: any, in the sidecar layout]
    #[arg(short, long, value_parser = labels::dns_label, requires = "inject")]
    namespace: Option<String>,
    /// The layout of an --inject policy that gives none: sidecar or gateway [default: the profile's]
    #[arg(long, requires = "inject")]
    layout: Option<Layout>,
    /// The MutatingAdmissionPolicy's API version
    #[arg(long, value_enum, default_value_t, requires = "inject")]
    api_version: admission::ApiVersion,
    /// A YAML stream, or one JSON List
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

pub(super) fn run(arguments: &Arguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    let profile = load::profile_with_layout(&arguments.profile, arguments.layout, diagnostics);
    let defaults = Defaults { namespace: arguments.namespace.clone(), ..Defaults::default() };
    let policies = load::policies(&arguments.inject, profile.as_ref(), &defaults, diagnostics);
    let profile = profile?;
    let images =
        if arguments.images.is_empty() { std::slice::from_ref(&profile.sidecar_image) } else { &arguments.images };
    let mut manifests = admission::validating(images, &profile);
    if !policies.is_empty() {
        let policies: Vec<_> = policies.iter().map(Evaluator::compiled).collect();
        manifests.extend(admission::mutating(&policies, &profile, images.last()?, arguments.api_version, diagnostics));
        if let Some(refusal) = inject::cautions::refusal(profile.platform)
            && !policies.iter().all(|policy| layout::is_gateway(policy))
        {
            diagnostics.push(refusal.into_warning());
        }
    }
    admission::check_limits(&manifests, diagnostics);
    Some(render::to_text(&manifests, arguments.output).into())
}
