//! Implements `admission`, which prints the admission policies that validate pods, and optionally one that injects
//! them.

use std::path::PathBuf;

use egress_policy::{Diagnostics, Evaluator, Layout, labels};
use egress_tiers::Profile;

use super::outcome::Outcome;
use crate::backend::admission;
use crate::compile::load;
use crate::compile::policy::Defaults;
use crate::format::manifest::{self, Format};
use crate::inject::pod_warnings;
use crate::spec;

const EXAMPLES: &str = "\
Examples:
  egress-compile admission --image example.com/sidecar:1 | kubectl apply -f -
  egress-compile admission --profile profile.yaml --inject policies/ | kubectl apply -f -";

/// Print admission policies that validate protected pods, and optionally one that injects them
///
/// The ValidatingAdmissionPolicies reject a pod that has the label egress-sidecar or egress-gateway but does not run
/// that container unaltered or could bypass it, and a pod that has the label egress-inject but was not injected. In a
/// namespace with the label egress-compile/baseline, they also enforce Pod Security's baseline level, except for the
/// sidecar's NET_ADMIN. They also reject a claim that nothing would enforce, that the pod's own service account writes,
/// or that is removed.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Arguments {
    /// The cluster's profile: the path of a profile file, or the name of a preset
    #[arg(long, value_name = "PRESET|FILE", default_value = "generic")]
    profile: String,
    /// A sidecar image that pods may run. During an upgrade, give the flag twice: first the old image, then the new
    /// one, which --inject uses [default: the profile's image]
    #[arg(long = "image", value_name = "IMAGE", value_parser = Profile::image_name)]
    images: Vec<String>,
    /// Also print a MutatingAdmissionPolicy that injects each new pod whose label egress-inject names one of these
    /// policies. Takes policy files or folders
    #[arg(long, value_name = "POLICY", num_args = 1..)]
    inject: Vec<PathBuf>,
    /// The namespace for an --inject policy that does not set one [default: any namespace, in the sidecar layout]
    #[arg(short, long, value_parser = labels::dns_label, requires = "inject")]
    namespace: Option<String>,
    /// The layout for an --inject policy that does not set one: sidecar or gateway [default: the profile's layout]
    #[arg(long, requires = "inject")]
    layout: Option<Layout>,
    /// The API version of the MutatingAdmissionPolicy
    #[arg(long, value_enum, default_value_t, requires = "inject")]
    api_version: admission::ApiVersion,
    /// The output format: a YAML stream, or one JSON List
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
        if let Some(refusal) = pod_warnings::for_platform(profile.platform)
            && policies.iter().any(|policy| spec::layout::Layout::of(policy).workload_role().has_sidecar())
        {
            diagnostics.push(refusal.into_warning());
        }
    }
    admission::check_limits(&manifests, diagnostics);
    Some(manifest::to_text(&manifests, arguments.output).into())
}
