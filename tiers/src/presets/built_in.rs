//! The data files that are built into the programs.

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

/// Where EKS and GKE put the cluster's resolver, in a Service range that starts at `first`.
pub fn tenth_address(first: IpAddr) -> Option<IpAddr> {
    (0..10).try_fold(first, |address, _| address.successor())
}
