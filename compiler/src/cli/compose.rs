//! Implements `compose`, which prints a Docker Compose file that enforces a policy.

use std::path::{Path, PathBuf};

use egress_policy::{Code, Diagnostic, Diagnostics, Invalid, Located, Policy, labels};
use egress_tiers::Profile;
use ipnet::IpNet;

use super::outcome::Outcome;
use crate::backend::compose::merge::{self, Group, Project, Protection};
use crate::backend::compose::{self, EGRESS_SERVICE, HostPath, PolicyMount, Workload};
use crate::compile::policy::Defaults;
use crate::compile::policy::compile;
use crate::compile::{claims, load};
use crate::spec::layout::Layout;

/// The default range for the workloads' networks. It is outside Docker's default address pools.
const SUBNET: &str = "10.213.0.0/24";

/// Print a Docker Compose file that runs a workload under a policy
///
/// By default, the workload shares the network namespace of the sidecar, which needs NET_ADMIN. --proxy and --gateway
/// select layouts that need no privileges. With --merge, it prints your own Compose file, with a sidecar for each
/// --service.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  egress-compile compose policy.json --workload-image python:3.13 -- pip install uv > compose.yaml
  egress-compile compose policy.yaml --merge compose.yaml --service agent > compose.egress.yaml")]
pub(super) struct Arguments {
    /// A policy file, or - for standard input
    policy: PathBuf,
    /// Protect services of this Compose file, or of - for standard input, and print the whole file. Save the output in
    /// the same folder
    #[arg(long, value_name = "FILE", requires = "services")]
    #[arg(conflicts_with_all = ["proxy", "gateway", "workloads", "subnet", "workload_image", "command"])]
    merge: Option<PathBuf>,
    /// With --merge: a service to protect. Repeat it, or list several names
    #[arg(long = "service", value_name = "NAME", num_args = 1.., requires = "merge")]
    services: Vec<String>,
    /// Mount the folders of the policy and the profile instead of embedding them, so that an edit of the policy takes
    /// effect without recreating the workload
    #[arg(long, conflicts_with = "tier")]
    policy_mount: bool,
    /// Run the sidecar without privileges, as the HTTP proxy of an internal network. The workload must use the proxy
    /// variables
    #[arg(long)]
    proxy: bool,
    /// Run one gateway without privileges, and each workload on its own internal network, without proxy variables. This
    /// is the default if the policy or profile has `layout: gateway`. The policy's `gateway` key is for clusters, and
    /// is not used
    #[arg(long, conflicts_with = "proxy")]
    gateway: bool,
    /// With a gateway: the service name and image of a workload. Repeat it for each workload
    #[arg(long = "workload", value_name = "NAME=IMAGE", value_parser = named_image, conflicts_with = "workload_image")]
    workloads: Vec<(String, String)>,
    /// With a gateway: the IP range from which each workload's network gets a /29. Give a second project on the same
    /// host a different range [default: 10.213.0.0/24]
    #[arg(long, value_name = "CIDR")]
    subnet: Option<IpNet>,
    /// The profile that defines the protected ranges and the tiers: the path of a profile file, or the name of a
    /// preset. The preset `generic` also protects the private ranges
    #[arg(long, value_name = "PRESET|FILE", default_value = "docker")]
    profile: String,
    /// The folder that contains the secret values of credentials, as files named SOURCE/KEY. The path is relative to
    /// the Compose file. Use a folder outside the project, where no mount or build gives it to the workload
    #[arg(long, value_name = "DIR", default_value = "./credentials")]
    credentials_dir: String,
    /// The tier for a policy that does not set one
    #[arg(long, value_parser = egress_policy::read::value::tier_name)]
    tier: Option<String>,
    /// The sidecar's image [default: the profile's image]
    #[arg(long, value_parser = Profile::image_name)]
    image: Option<String>,
    /// The workload's image [default: busybox running `sleep infinity`, for trying the policy out]
    #[arg(long, value_name = "IMAGE", value_parser = Profile::image_name)]
    workload_image: Option<String>,
    /// The command that each workload runs [default: the image's command]
    #[arg(last = true)]
    command: Vec<String>,
}

fn named_image(text: &str) -> Result<(String, String), Invalid> {
    let (name, image) =
        text.split_once('=').ok_or_else(|| Invalid::new(format!("`{text}` has no `=`"), "write NAME=IMAGE"))?;
    Ok((labels::dns_label(name)?, Profile::image_name(image)?))
}

impl Arguments {
    fn workloads(&self) -> Result<Vec<Workload>, Diagnostic> {
        let workload = |name: &str, image: &str| Workload {
            name: name.to_owned(),
            image: image.to_owned(),
            command: self.command.clone(),
        };
        if self.workloads.is_empty() {
            let mut only = workload("workload", self.workload_image.as_deref().unwrap_or("busybox"));
            if self.workload_image.is_none() && self.command.is_empty() {
                only.command = vec!["sleep".to_owned(), "infinity".to_owned()];
            }
            return Ok(vec![only]);
        }
        let mut names = std::collections::BTreeSet::from([EGRESS_SERVICE]);
        if let Some((name, _)) = self.workloads.iter().find(|(name, _)| !names.insert(name)) {
            let error = Diagnostic::error(Code::Conflict, format!("two services would be named `{name}`"));
            return Err(error.help("give each workload a different name, and do not use `egress`"));
        }
        Ok(self.workloads.iter().map(|(name, image)| workload(name, image)).collect())
    }
}

pub(super) fn run(arguments: &Arguments, diagnostics: &mut Diagnostics) -> Option<Outcome> {
    let (profile, policy) =
        (load::profile(&arguments.profile, diagnostics), load::single(&arguments.policy, diagnostics));
    let mut profile = profile?;
    // Docker has no CNI, so nothing can be delegated to one, even if the profile describes a cluster.
    profile.facts.dns = None;
    profile.tiers.values_mut().for_each(|tier| tier.rules.retain(|rule| rule.pods().is_none()));
    let mut policy = policy?;
    diagnostics.take(claims::refuse_outside_kubernetes(&policy, "a Docker container"))?;
    // A flag overrides the policy's layout, which may have been chosen for a cluster.
    if arguments.gateway {
        let location = policy.layout.map_or_else(|| policy.location.clone(), |layout| layout.location);
        policy.layout = Some(Located { value: egress_policy::Layout::Gateway, location });
    } else if arguments.proxy || arguments.merge.is_some() {
        (policy.layout, policy.gateway, profile.layout) = (None, None, egress_policy::Layout::Sidecar);
    }
    if arguments.proxy {
        // In the proxy layout the workload has no direct route out, so it cannot bypass the upstream proxy.
        profile.guardrails.forbid.remove(&Code::ProxyBypass);
    }
    let project = match &arguments.merge {
        Some(path) => Some(Project::read(path, diagnostics)?),
        None => None,
    };
    let groups = match &project {
        Some(project) => Group::all(project, &arguments.services, diagnostics)?,
        None => Vec::new(),
    };
    diagnostics.take(groups.iter().try_for_each(|group| Protection::mark_denies(group, &mut policy, &profile)))?;
    let defaults = Defaults { tier: arguments.tier.clone(), ..Defaults::default() };
    let evaluator = compile(policy.clone(), &profile, &defaults, diagnostics)?;
    diagnostics.retain_warnings(|warning| !(arguments.proxy && warning.code == Code::ProxyBypass));
    let (compiled, workloads) = (evaluator.compiled(), diagnostics.take(arguments.workloads())?);
    let project_folder = HostPath::new(arguments.merge.as_deref().and_then(Path::parent).unwrap_or(Path::new(".")));
    let mount =
        arguments.policy_mount.then(|| PolicyMount::new(&arguments.policy, &arguments.profile, &project_folder));
    let policy_mount = diagnostics.take(mount.transpose())?;
    let options = compose::Options {
        sidecar_image: arguments.image.as_ref().unwrap_or(&profile.sidecar_image),
        upstream_proxy: profile.upstream_proxy.as_ref(),
        explicit_proxy: arguments.proxy,
        credentials_dir: &arguments.credentials_dir,
        extra_roots: profile.extra_roots.as_deref(),
        project_folder: &project_folder,
        policy_mount: policy_mount.as_ref(),
    };
    compose::credentials_warning(compiled, &options).into_iter().for_each(|warning| diagnostics.push(warning));
    if let Some(project) = &project {
        return merged(project, &groups, (&policy, &profile, &defaults), &options, diagnostics);
    }
    let file = match Layout::of(compiled) {
        Layout::Gateway(_) => {
            let subnet = arguments.subnet.or(SUBNET.parse().ok())?;
            compose::gateway_file(compiled, &options, &workloads, subnet.trunc())
        }
        Layout::Sidecar if arguments.workloads.is_empty() && arguments.subnet.is_none() => {
            compose::sidecar_file(compiled, &options, workloads.first()?)
        }
        Layout::Sidecar => {
            Err(Diagnostic::error(Code::Conflict, "`--workload` and `--subnet` need a gateway").help("add `--gateway`"))
        }
    };
    diagnostics.take(file).map(Outcome::from)
}

fn merged(
    project: &Project,
    groups: &[Group<'_>],
    (policy, profile, defaults): (&Policy, &Profile, &Defaults),
    options: &compose::Options<'_>,
    diagnostics: &mut Diagnostics,
) -> Option<Outcome> {
    let protections = groups.iter().map(|group| Protection::new(group, policy.clone(), profile, defaults, diagnostics));
    let protections: Vec<Protection<'_>> = protections.collect::<Option<_>>()?;
    let data = merge::merged_file(project, &protections, options, diagnostics)?;
    Some(Outcome { data, remarks: protections.iter().filter_map(Protection::remark).collect(), finding: false })
}
