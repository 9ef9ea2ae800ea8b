//! How a pod's claim gets to the container that enforces it.
//!
//! A sidecar reads the annotation from a downward API volume. A gateway watches its clients' pods with a service account
//! of its own, and each client's start gate tells it the pod's UID.

use egress_policy::Claim;
use k8s_openapi::api::core::v1::{EnvVar, EnvVarSource, ObjectFieldSelector};

pub(crate) const FOLDER: &str = "/etc/egress/claim";
pub(crate) const FILE: &str = "claim";
pub(crate) const WATCH_FLAG: &str = "--watch-pods";
pub(crate) const POD_UID_FLAG: &str = "--pod-uid";
pub(crate) const POD_UID_VARIABLE: &str = "EGRESS_POD_UID";
pub(crate) const POD_UID_FIELD: &str = "metadata.uid";

/// Returns the downward API's name for the annotation.
pub(crate) fn field_path() -> String {
    format!("metadata.annotations['{}']", Claim::ANNOTATION)
}

pub(crate) fn sidecar_arguments() -> [String; 2] {
    ["--claim-file".to_owned(), format!("{FOLDER}/{FILE}")]
}

/// Returns the start gate's argument. The kubelet replaces the reference with the value of [`pod_uid_variable`].
pub(crate) fn pod_uid_argument() -> String {
    format!("{POD_UID_FLAG}=$({POD_UID_VARIABLE})")
}

pub(crate) fn pod_uid_variable() -> EnvVar {
    let source = EnvVarSource { field_ref: Some(field(POD_UID_FIELD.to_owned())), ..EnvVarSource::default() };
    EnvVar { name: POD_UID_VARIABLE.to_owned(), value: None, value_from: Some(source) }
}

pub(super) fn field(field_path: String) -> ObjectFieldSelector {
    ObjectFieldSelector { field_path, api_version: None }
}
