//! `inject`: a policy and workloads in, protected workloads out.

use std::path::{Path, PathBuf};

use egress_policy::{Code, Diagnostic, Diagnostics, Evaluator};
use egress_tiers::Profile;

use super::Outcome;
use super::options::{PolicyOptions, Strictness};
use crate::inject::{self, Settings};
use crate::render::Format;
use crate::{load, stream};

const EXAMPLES: &str = "\
Examples:
  egress-compile inject --strict --policy policy.json deployment.yaml | kubectl apply -f -
  helm template ./chart | egress-compile inject --strict --policy policy.json";

/// Add the sidecar to workloads, or lead them to their gateway, and print them after the policy's objects
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Arguments {
    /// A file of Kubernetes objects, a folder of them, or - for standard input
    #[arg(value_name = "WORKLOAD", default_value = "-")]
    workloads: Vec<PathBuf>,
    /// The policy for every workload
    #[arg(long)]
    policy: PathBuf,
    /// The sidecar's image [default: the profile's]
    #[arg(long, value_parser = Profile::image_name)]
    image: Option<String>,
    /// Allow writes to the sidecar's API with the key `token` of this Secret
    #[arg(long, value_name = "NAME", value_parser = inject::secret_name)]
    token_secret: Option<String>,
    #[command(flatten)]
    options: PolicyOptions,
    #[command(flatten)]
    strictness: Strictness,
    /// A YAML stream, or one JSON List
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

pub(super) fn run(arguments: &Arguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    if arguments.policy == Path::new("-") && arguments.workloads.contains(&arguments.policy) {
        let error = Diagnostic::error(Code::Conflict, "standard input cannot hold both the policy and the workloads");
        return diagnostics.take(Err(error.help("give one of them as a file")));
    }
    let loaded = arguments.options.load(std::slice::from_ref(&arguments.policy), diagnostics);
    let sources: Vec<_> = arguments.workloads.iter().flat_map(|path| load::sources(path, diagnostics)).collect();
    let documents = diagnostics.unless_errors(|diagnostics| {
        Some(sources.iter().flat_map(|source| stream::read(source, diagnostics)).collect::<Vec<_>>())
    })?;
    if documents.is_empty() {
        let error = Diagnostic::error(Code::Empty, "there is no Kubernetes object to inject into");
        let help = "name a workload's file, or check the command that feeds standard input";
        return sources.first().and_then(|_| diagnostics.take(Err(error.help(help))));
    }
    let (profile, policies) = loaded?;
    let settings = Settings {
        token_secret: arguments.token_secret.clone(),
        ..Settings::new(&profile, arguments.image.as_deref())
    };
    let entries = inject::inject(documents, only(&policies, diagnostics)?, &profile, &settings, diagnostics);
    arguments.strictness.apply(diagnostics);
    Some(stream::to_text(entries, arguments.output).into())
}

/// The one policy. With none, loading has said why.
pub(super) fn only<'a>(policies: &'a [Evaluator], diagnostics: &mut Diagnostics) -> Option<&'a Evaluator> {
    if let Some(second) = policies.get(1) {
        let error = Diagnostic::error(Code::Conflict, "a sidecar enforces one policy, and this is a second");
        let help = "inject once for each policy, with the workloads that it is for";
        return diagnostics.take(Err(error.at(&second.compiled().policy.location, "").help(help)));
    }
    policies.first()
}
