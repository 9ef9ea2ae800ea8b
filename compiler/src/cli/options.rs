//! Flags that several commands share.

use std::path::PathBuf;

use egress_policy::read::value::tier_name;
use egress_policy::{Code, Diagnostics, Evaluator, Invalid, Layout, labels};
use egress_tiers::Profile;

use crate::load::{self, Defaults};

#[derive(clap::Args)]
pub(super) struct ClusterOptions {
    /// A profile file, or a preset: generic, k3s, rke2, kubeadm, kind, minikube, microk8s, eks, gke, gke-autopilot,
    /// aks, openshift, docker
    #[arg(long, value_name = "PRESET|FILE", default_value = "generic")]
    pub profile: String,
    /// The namespace of the objects [default: none is written, so kubectl's decides]
    #[arg(short, long, value_parser = labels::dns_label)]
    pub namespace: Option<String>,
}

#[derive(clap::Args)]
pub(super) struct PolicyOptions {
    #[command(flatten)]
    pub cluster: ClusterOptions,
    /// The name of a policy that gives none [default: the file's stem]
    #[arg(long, value_parser = labels::dns_label)]
    pub name: Option<String>,
    /// The tier of a policy that gives none: restricted, internet, isolated, or one of the profile's
    #[arg(long, value_parser = tier_name)]
    pub tier: Option<String>,
    /// The layout of a policy that gives none: sidecar or gateway [default: the profile's]
    #[arg(long)]
    pub layout: Option<Layout>,
}

impl PolicyOptions {
    /// The profile, with `--layout` in place of its own.
    pub fn profile(&self, diagnostics: &mut Diagnostics) -> Option<Profile> {
        load::profile_with_layout(&self.cluster.profile, self.layout, diagnostics)
    }

    pub fn defaults(&self) -> Defaults {
        Defaults { namespace: self.cluster.namespace.clone(), name: self.name.clone(), tier: self.tier.clone() }
    }

    /// The profile, and the policies under `paths` that have no errors.
    pub fn load(&self, paths: &[PathBuf], diagnostics: &mut Diagnostics) -> Option<(Profile, Vec<Evaluator>)> {
        let profile = self.profile(diagnostics);
        let policies = load::policies(paths, profile.as_ref(), &self.defaults(), diagnostics);
        Some((profile?, policies))
    }
}

/// What becomes of warnings, for a command whose standard error nobody may read.
#[derive(clap::Args)]
pub(super) struct Strictness {
    /// Make every warning an error, so that nothing is printed
    #[arg(long)]
    pub strict: bool,
    /// Leave out the warnings with these codes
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
    let known = Code::ALL.iter().copied().find(|code| code.as_str() == text);
    known.ok_or_else(|| Invalid::choice("code", text, &Code::ALL.iter().map(|it| it.as_str()).collect::<Vec<_>>()))
}

/// A report for people, or for programs.
#[derive(Clone, Copy, Default, clap::ValueEnum)]
pub(super) enum Output {
    #[default]
    Text,
    Json,
}
