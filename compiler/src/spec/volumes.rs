//! The volumes of the sidecar and the gateway, and where they are mounted.

use std::collections::BTreeSet;

use k8s_openapi::api::core::v1::{
    ConfigMapVolumeSource, DownwardAPIVolumeFile, DownwardAPIVolumeSource, EmptyDirVolumeSource, KeyToPath,
    SecretVolumeSource, Volume, VolumeMount,
};
use serde_json::Value;

use super::claim;
use super::decryption::{CA_FOLDER, CA_SECRET, CREDENTIALS_FOLDER, CaOrigin, TRUST_CONFIG_MAP, TRUST_FOLDER};
use super::names::object_name;
use super::settings::ContainerSettings;
use crate::format::json::{list, text};

pub(crate) const POLICY_VOLUME: &str = "egress-policy";
pub(crate) const POLICY_FOLDER: &str = "/etc/egress/policy";
pub(crate) const TOKEN_VOLUME: &str = "egress-token";
pub(crate) const TOKEN_FOLDER: &str = "/etc/egress/token";
/// The key of the API token in its Secret, which is also the name of the mounted file.
pub(crate) const TOKEN_KEY: &str = "token";
pub(crate) const CLAIM_VOLUME: &str = "egress-claim";
/// The volume in which a write through the API survives a restart of the container.
pub(crate) const STATE_VOLUME: &str = "egress-api-state";
pub(crate) const STATE_FOLDER: &str = "/var/lib/egress/state";
/// The volumes that injection adds along with the sidecar, except those for TLS decryption.
pub(crate) const SIDECAR_VOLUMES: [&str; 4] = [POLICY_VOLUME, TOKEN_VOLUME, STATE_VOLUME, CLAIM_VOLUME];
pub(crate) const CA_VOLUME: &str = "egress-authority";
pub(crate) const TRUST_VOLUME: &str = "egress-trust";
/// The volume of each source of credentials is named with this prefix and a number.
pub(crate) const CREDENTIAL_VOLUME_PREFIX: &str = "egress-source-";
/// The API server mounts the service account's token here in every container, before any admission policy runs.
pub(crate) const SERVICE_ACCOUNT_FOLDER: &str = "/var/run/secrets/kubernetes.io/serviceaccount";

/// Returns the volumes that a pod needs for our container.
pub(crate) fn volumes(policy: &str, settings: &ContainerSettings) -> Vec<Volume> {
    let others = optional_volumes(settings).into_iter().map(|(volume, _)| volume);
    [config_map_volume(POLICY_VOLUME, object_name(policy))].into_iter().chain(others).collect()
}

/// Returns our container's mounts of those volumes.
pub(crate) fn mounts(settings: &ContainerSettings) -> Vec<VolumeMount> {
    let others = optional_volumes(settings).into_iter().map(|(_, mount)| mount);
    [read_only_mount(POLICY_VOLUME, POLICY_FOLDER)].into_iter().chain(others).collect()
}

/// Returns the volume that contains the pod's claim, and the sidecar's mount of it.
pub(crate) fn claim_volume() -> (Volume, VolumeMount) {
    let field_ref = Some(claim::field(claim::field_path()));
    let file = DownwardAPIVolumeFile { path: claim::FILE.to_owned(), field_ref, ..DownwardAPIVolumeFile::default() };
    let source = DownwardAPIVolumeSource { items: Some(vec![file]), ..DownwardAPIVolumeSource::default() };
    let volume = Volume { name: CLAIM_VOLUME.to_owned(), downward_api: Some(source), ..Volume::default() };
    (volume, read_only_mount(CLAIM_VOLUME, claim::FOLDER))
}

/// Returns the volume from which a gateway's clients get the files that make them trust its CA.
pub(crate) fn client_trust_volume() -> Volume {
    config_map_volume(TRUST_VOLUME, TRUST_CONFIG_MAP.to_owned())
}

/// Returns a workload container's mount of the files that make it trust the CA.
pub(crate) fn workload_trust_mount() -> VolumeMount {
    read_only_mount(TRUST_VOLUME, TRUST_FOLDER)
}

/// Returns whether a volume with this name contains the CA's key or a credential.
pub(crate) fn is_decryption_secret(volume_name: &str) -> bool {
    volume_name == CA_VOLUME || volume_name.starts_with(CREDENTIAL_VOLUME_PREFIX)
}

/// Returns whether only our container may mount a volume with this name.
pub(crate) fn is_private(volume_name: &str) -> bool {
    SIDECAR_VOLUMES.contains(&volume_name) || is_decryption_secret(volume_name)
}

/// Returns the names of the Secrets that a pod has as sources of credentials.
pub(crate) fn credential_secrets(pod: &Value) -> BTreeSet<String> {
    let is_source = |volume: &&Value| text(volume, "/name").starts_with(CREDENTIAL_VOLUME_PREFIX);
    let sources = list(pod, "/spec/volumes").iter().filter(is_source);
    sources.map(|volume| text(volume, "/secret/secretName").to_owned()).collect()
}

/// Returns the volumes that depend on the settings, each with its mount.
fn optional_volumes(settings: &ContainerSettings) -> Vec<(Volume, VolumeMount)> {
    let mut volumes = Vec::new();
    if let Some(secret) = &settings.token_secret {
        let item = KeyToPath { key: TOKEN_KEY.to_owned(), path: TOKEN_KEY.to_owned(), ..KeyToPath::default() };
        let source = SecretVolumeSource { items: Some(vec![item]), ..secret_source(secret) };
        volumes.push(mounted_secret(TOKEN_VOLUME, TOKEN_FOLDER, source));
    }
    if settings.keeps_api_writes {
        volumes.push(in_memory(STATE_VOLUME, STATE_FOLDER));
    }
    if settings.has_claim_volume {
        volumes.push(claim_volume());
    }
    let Some(decryption) = &settings.decryption else { return volumes };
    match decryption.ca {
        CaOrigin::Provided => volumes.push(mounted_secret(CA_VOLUME, CA_FOLDER, secret_source(CA_SECRET))),
        CaOrigin::Generated => volumes.extend([in_memory(CA_VOLUME, CA_FOLDER), in_memory(TRUST_VOLUME, TRUST_FOLDER)]),
    }
    for (number, secret) in decryption.sources.iter().enumerate() {
        // If its Secret is missing, a credential fails as its `failurePolicy` says, and everything else still works.
        let source = SecretVolumeSource { optional: Some(true), ..secret_source(secret) };
        let (name, folder) = (format!("{CREDENTIAL_VOLUME_PREFIX}{number}"), format!("{CREDENTIALS_FOLDER}/{secret}"));
        volumes.push(mounted_secret(&name, &folder, source));
    }
    volumes
}

fn config_map_volume(name: &str, config_map: String) -> Volume {
    let source = ConfigMapVolumeSource { name: config_map, ..ConfigMapVolumeSource::default() };
    Volume { name: name.to_owned(), config_map: Some(source), ..Volume::default() }
}

fn secret_source(secret: &str) -> SecretVolumeSource {
    SecretVolumeSource { secret_name: Some(secret.to_owned()), ..SecretVolumeSource::default() }
}

fn mounted_secret(name: &str, folder: &str, source: SecretVolumeSource) -> (Volume, VolumeMount) {
    (Volume { name: name.to_owned(), secret: Some(source), ..Volume::default() }, read_only_mount(name, folder))
}

/// A volume in memory survives a restart of the sidecar, and is never written to the node's disk.
fn in_memory(name: &str, folder: &str) -> (Volume, VolumeMount) {
    let source = EmptyDirVolumeSource { medium: Some("Memory".to_owned()), ..EmptyDirVolumeSource::default() };
    (Volume { name: name.to_owned(), empty_dir: Some(source), ..Volume::default() }, writable_mount(name, folder))
}

fn writable_mount(name: &str, folder: &str) -> VolumeMount {
    VolumeMount { name: name.to_owned(), mount_path: folder.to_owned(), ..VolumeMount::default() }
}

fn read_only_mount(name: &str, folder: &str) -> VolumeMount {
    VolumeMount { read_only: Some(true), ..writable_mount(name, folder) }
}
