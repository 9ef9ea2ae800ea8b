//! The data files that are built into the programs.

macro_rules! presets {
    ($($name:literal),*) => {
        &[$(($name, include_str!(concat!("../data/presets/", $name, ".yaml")))),*]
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
    "aks",
    "openshift",
    "docker"
];

pub(crate) const TIERS: &str = include_str!("../data/tiers.yaml");

pub fn preset_names() -> Vec<&'static str> {
    PRESETS.iter().map(|(name, _)| *name).collect()
}

pub(crate) fn preset_text(name: &str) -> Option<&'static str> {
    PRESETS.iter().find(|(known, _)| *known == name).map(|(_, text)| *text)
}
