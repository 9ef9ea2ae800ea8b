//! Implements `inject`, which adds a policy's enforcement to workloads.

use std::path::{Path, PathBuf};

use egress_policy::{Code, Diagnostic, Diagnostics, Evaluator, Layout, Policy, Source};
use egress_tiers::Profile;

use super::options::{PolicyOptions, Strictness};
use super::outcome::Outcome;
use crate::compile::policy::compile_without_warnings;
use crate::compile::tier_only;
use crate::format::input;
use crate::format::manifest::Format;
use crate::format::stream;
use crate::inject;
use crate::inject::policy::{PolicyObjects, only_policy, read_workloads};
use crate::spec::settings::ContainerSettings;

const EXAMPLES: &str = "\
Examples:
  egress-compile inject --strict --policy policy.json deployment.yaml | kubectl apply -f -
  helm template ./chart | egress-compile inject --strict --policy policy.json
  egress-compile inject --profile profile.yaml --tier isolated job.yaml | kubectl apply -f -";

/// Add the sidecar to workloads, or connect them to their gateway, and print them with the policy's objects
///
/// Every pod template in the input is changed, and other objects pass through. Injecting the output again is safe: it
/// replaces what the earlier run added.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Arguments {
    /// A file of Kubernetes objects, a folder of such files, or - for standard input
    #[arg(value_name = "WORKLOAD", default_value = "-")]
    workloads: Vec<PathBuf>,
    /// The policy file that applies to all of the workloads. Without a policy, --tier gives them only that tier's label
    /// and a start gate
    #[arg(long, required_unless_present = "tier")]
    policy: Option<PathBuf>,
    /// Leave out the policy's own objects, so that you can apply them separately, for example when several Helm
    /// releases share a policy
    #[arg(long, requires = "policy")]
    workloads_only: bool,
    /// The sidecar's image [default: the profile's image]
    #[arg(long, value_parser = Profile::image_name)]
    image: Option<String>,
    /// Enable changes through the sidecar's HTTP API, authenticated with the key `token` of this Secret. Whoever has
    /// the token can change the policy. In the gateway layout, this needs `replicas: 1`
    #[arg(long, value_name = "NAME", value_parser = egress_tiers::secret_name, requires = "policy")]
    token_secret: Option<String>,
    #[command(flatten)]
    options: PolicyOptions,
    #[command(flatten)]
    strictness: Strictness,
    /// The output format: a YAML stream, or one JSON List
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

pub(super) fn run(arguments: &Arguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    if arguments.policy.as_ref().is_some_and(|path| path == Path::new("-") && arguments.workloads.contains(path)) {
        let error =
            Diagnostic::error(Code::Conflict, "standard input cannot provide both the policy and the workloads");
        return diagnostics.take(Err(error.help("give one of them as a file")));
    }
    let loaded = arguments.options.load(arguments.policy.as_slice(), diagnostics);
    let sources: Vec<_> = arguments.workloads.iter().flat_map(|path| input::sources(path, diagnostics)).collect();
    let documents = read_workloads(&sources, diagnostics)?;
    let (profile, policies) = loaded?;
    let settings = ContainerSettings {
        token_secret: arguments.token_secret.clone(),
        ..ContainerSettings::new(&profile, arguments.image.as_deref())
    };
    let entries = if arguments.policy.is_some() {
        let objects = if arguments.workloads_only { PolicyObjects::Omitted } else { PolicyObjects::Included };
        inject::policy::inject(
            documents,
            only_policy(&policies, diagnostics)?,
            &profile,
            &settings,
            objects,
            diagnostics,
        )
    } else {
        let bare = bare_tier(&arguments.options, &profile, diagnostics)?;
        inject::tier::inject(documents, &bare, &profile, &settings, diagnostics)
    };
    arguments.strictness.apply(diagnostics);
    Some(stream::to_text(&entries, arguments.output).into())
}

/// Returns a policy that has only the tier and namespace from the flags. A tier has no domain rules, so the layout does
/// not matter.
fn bare_tier(options: &PolicyOptions, profile: &Profile, diagnostics: &mut Diagnostics) -> Option<Evaluator> {
    let tier =
        profile.tier(options.tier.as_deref()?).map_err(|invalid| Diagnostic::invalid(Code::InvalidValue, invalid));
    diagnostics.take(tier)?;
    let mut without_domains = tier_only::without_denied_domains(profile);
    without_domains.layout = Layout::Sidecar;
    let empty = Policy::empty(Source::new("<tier>", "").locate(0..0));
    let tier = compile_without_warnings(empty, &without_domains, &options.defaults(), diagnostics)?;
    tier_only::warn_of_denied_domains(&tier, profile, diagnostics);
    Some(tier)
}
