//! Puts what goes with the workloads, such as their ServiceAccount, into the namespace that they are put into.

use super::kinds::{self, Kind};
use crate::json::is_set;
use crate::stream::Document;

/// The API groups all of whose kinds are in no namespace.
const CLUSTER_GROUPS: [&str; 10] = [
    "admissionregistration.k8s.io",
    "apiextensions.k8s.io",
    "apiregistration.k8s.io",
    "flowcontrol.apiserver.k8s.io",
    "internal.apiserver.k8s.io",
    "node.k8s.io",
    "scheduling.k8s.io",
    "storagemigration.k8s.io",
    "constraints.gatekeeper.sh",
    "templates.gatekeeper.sh",
];

/// An unknown kind is taken to be in a namespace. If it is not, the API server drops the field.
fn is_cluster_scoped((group, kind): Kind<'_>) -> bool {
    let is_known = match group {
        "" => matches!(kind, "Namespace" | "Node" | "PersistentVolume"),
        "certificates.k8s.io" => kind == "CertificateSigningRequest",
        "networking.k8s.io" => matches!(kind, "IngressClass" | "IPAddress" | "ServiceCIDR"),
        "gateway.networking.k8s.io" => kind == "GatewayClass",
        "resource.k8s.io" => matches!(kind, "DeviceClass" | "ResourceSlice"),
        "storage.k8s.io" => kind != "CSIStorageCapacity",
        _ => CLUSTER_GROUPS.contains(&group) || (group, kind) == kinds::CROSSPLANE_OBJECT,
    };
    // As in ClusterRole and ClusterIssuer. A database's `Cluster` is in a namespace.
    is_known || (kind.starts_with("Cluster") && kind != "Cluster" && group != "cluster.x-k8s.io")
}

/// Gives `namespace` to each object that needs one and names none, as `kubectl apply -n` would.
pub(super) fn fill_in(documents: &mut [Document], namespace: Option<&str>) {
    let Some(namespace) = namespace else { return };
    for document in documents {
        let object = &document.object;
        let has_one =
            is_set(object, "/metadata/namespace") && object.pointer("/metadata/namespace").is_some_and(|it| it != "");
        if !has_one && !is_cluster_scoped(kinds::of(object)) {
            document.set_namespace(namespace);
        }
    }
}
