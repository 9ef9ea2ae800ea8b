//! Embeds the data files of the presets and the tiers in the programs.

use std::net::IpAddr;

use egress_policy::Point;

macro_rules! presets {
    ($($name:literal),*) => {
        &[$(($name, include_str!(concat!("../../data/presets/", $name, ".yaml")))),*]
    };
}

const PRESETS: &[(&str, &str)] = presets![
    "generic",
    "k3s",
    "rke2",
    "kubeadm",
    "kind",
    "minikube",
    "microk8s",
    "eks",
    "gke",
    "gke-autopilot",
    "aks",
    "openshift",
    "docker"
];

pub(crate) const TIERS: &str = include_str!("../../data/tiers.yaml");

pub fn preset_names() -> Vec<&'static str> {
    PRESETS.iter().map(|(name, _)| *name).collect()
}

pub(crate) fn preset_text(name: &str) -> Option<&'static str> {
    PRESETS.iter().find(|(known, _)| *known == name).map(|(_, text)| *text)
}

/// Returns the address of the cluster's DNS resolver on EKS and GKE, for a Service range that starts at `first`.
pub fn tenth_address(first: IpAddr) -> Option<IpAddr> {
    (0..10).try_fold(first, |address, _| address.successor())
}
