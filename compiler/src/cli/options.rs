//! Defines the flags that several commands share.

use std::path::PathBuf;
use std::time::SystemTime;

use egress_policy::read::value::tier_name;
use egress_policy::{Code, Diagnostics, Evaluator, Invalid, Layout, Time, labels};
use egress_tiers::Profile;

use crate::compile::load;
use crate::compile::policy::Defaults;

#[derive(clap::Args)]
pub(super) struct ClusterOptions {
    /// The cluster's profile: the path of a profile file, or one of the presets generic, k3s, rke2, kubeadm, kind,
    /// minikube, microk8s, eks, gke, gke-autopilot, aks, openshift and docker
    #[arg(long, value_name = "PRESET|FILE", default_value = "generic")]
    pub profile: String,
    /// The namespace of the objects. It is an error if a policy sets a different one [default: none is written, so
    /// kubectl chooses it]
    #[arg(short, long, value_parser = labels::dns_label)]
    pub namespace: Option<String>,
}

#[derive(clap::Args)]
pub(super) struct PolicyOptions {
    #[command(flatten)]
    pub cluster: ClusterOptions,
    /// The name for a policy that does not set one. It is an error if a policy sets a different one [default: the file
    /// name without its extension]
    #[arg(long, value_parser = labels::dns_label)]
    pub name: Option<String>,
    /// The tier for a policy that does not set one: restricted, internet, isolated, or a tier of the profile. It is an
    /// error if a policy sets a different one
    #[arg(long, value_parser = tier_name)]
    pub tier: Option<String>,
    /// The layout for a policy that does not set one: sidecar or gateway. A policy's own layout takes precedence
    /// [default: the profile's layout]
    #[arg(long)]
    pub layout: Option<Layout>,
}

impl PolicyOptions {
    /// Loads the profile, and replaces its layout with `--layout` if that is given.
    pub fn profile(&self, diagnostics: &mut Diagnostics) -> Option<Profile> {
        load::profile_with_layout(&self.cluster.profile, self.layout, diagnostics)
    }

    pub fn defaults(&self) -> Defaults {
        Defaults { namespace: self.cluster.namespace.clone(), name: self.name.clone(), tier: self.tier.clone() }
    }

    /// Loads the profile, and the policies under `paths` that have no errors.
    pub fn load(&self, paths: &[PathBuf], diagnostics: &mut Diagnostics) -> Option<(Profile, Vec<Evaluator>)> {
        let profile = self.profile(diagnostics);
        let policies = load::policies(paths, profile.as_ref(), &self.defaults(), diagnostics);
        Some((profile?, policies))
    }
}

/// The flag that sets the time at which rules with `expires` are evaluated.
#[derive(clap::Args)]
pub(super) struct At {
    /// Evaluate rules with `expires` at this time: an RFC 3339 time such as 2027-01-31T18:00:00Z, or a date, which
    /// means the start of that day in UTC [default: now]
    #[arg(long, value_name = "TIME")]
    at: Option<Time>,
}

impl At {
    /// Returns the time that was given, and otherwise reads the clock. Call it once for each command.
    pub fn time(&self) -> Time {
        self.at.unwrap_or_else(|| SystemTime::now().into())
    }
}

/// The flags that control warnings, for commands that often run where nobody reads standard error.
#[derive(clap::Args)]
pub(super) struct Strictness {
    /// Treat every warning as an error: print nothing on standard output, and exit with code 2
    #[arg(long)]
    pub strict: bool,
    /// Silence the warnings with these comma-separated codes
    #[arg(long, value_name = "CODE", value_delimiter = ',', value_parser = code)]
    pub ignore: Vec<Code>,
}

impl Strictness {
    pub fn apply(&self, diagnostics: &mut Diagnostics) {
        diagnostics.retain_warnings(|warning| !self.ignore.contains(&warning.code));
        if self.strict {
            diagnostics.deny_warnings();
        }
    }
}

pub(super) fn code(text: &str) -> Result<Code, Invalid> {
    text.parse()
}

/// Validates a pod's name, because it becomes part of a URL path.
pub(super) fn pod_name(text: &str) -> Result<String, &'static str> {
    let name = text.strip_prefix("pod/").or(text.strip_prefix("pods/")).unwrap_or(text);
    let is_legal = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b".-".contains(&byte);
    let is_name = name.starts_with(|first: char| first.is_ascii_alphanumeric()) && name.bytes().all(is_legal);
    is_name.then(|| name.to_owned()).ok_or("give the name of one pod, as `kubectl get pods` shows it")
}

/// The format of a report.
#[derive(Clone, Copy, Default, clap::ValueEnum)]
pub(super) enum Output {
    #[default]
    Text,
    Json,
}
