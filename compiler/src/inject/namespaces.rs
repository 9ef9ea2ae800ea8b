//! Puts workloads into the policy's namespace, along with the objects that go with them, such as a ServiceAccount.

use std::collections::BTreeSet;

use egress_policy::CompiledPolicy;
use serde_json::Value;

use super::edit::map_at;
use super::kinds::{self, Kind};
use super::templates::PodTemplates;
use crate::format::json::{is_set, text};
use crate::format::stream::Document;
use crate::spec::problem::Problem;

/// Every kind in these API groups is cluster-scoped.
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

/// An unknown kind is assumed to be namespaced. If it is not, the API server ignores the namespace.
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
    // Kinds such as ClusterRole and ClusterIssuer are cluster-scoped. A database operator's `Cluster` is namespaced.
    is_known || (kind.starts_with("Cluster") && kind != "Cluster" && group != "cluster.x-k8s.io")
}

/// Gives `namespace` to each namespaced object that has none, as `kubectl apply -n` would.
pub(super) fn set_missing(documents: &mut [Document], namespace: Option<&str>) {
    let Some(namespace) = namespace else { return };
    for document in documents {
        let object = &document.object;
        let at = "/metadata/namespace";
        let has_one = is_set(object, at) && object.pointer(at).is_some_and(|value| value != "");
        if !has_one && !is_cluster_scoped(kinds::of(object)) {
            document.set_namespace(namespace);
        }
    }
}

/// Puts a workload into the policy's namespace, where the policy's objects are. Returns the reasons why it cannot.
pub(super) fn move_workload(workload: &mut Value, found: &PodTemplates, policy: &CompiledPolicy) -> Vec<Problem> {
    let objects: BTreeSet<&String> = found.templates.iter().flat_map(|template| &template.enclosing_objects).collect();
    objects.into_iter().filter_map(|at| set_namespace(workload, at, policy).err()).collect()
}

/// `object` is the pointer to the workload itself, or to an object that is embedded in it.
fn set_namespace(workload: &mut Value, object: &str, policy: &CompiledPolicy) -> Result<(), Problem> {
    let at = format!("{object}/metadata/namespace");
    if workload.pointer(&at).is_some_and(|namespace| !namespace.is_string() && !namespace.is_null()) {
        return Err(Problem::new(at, "YAML does not read this namespace as a string", "put it in quotes"));
    }
    match (policy.namespace(), text(workload, &at)) {
        (Some(wanted), "") => {
            map_at(workload, &format!("{object}/metadata"))?.insert("namespace".into(), wanted.into());
        }
        (Some(wanted), actual) if wanted != actual => {
            let help = "use the same namespace in both, or give the policy none, so that it follows each workload";
            return Err(Problem::new(at, format!("the policy is for the namespace `{wanted}`"), help));
        }
        _ => {}
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn kinds_that_start_with_cluster_are_cluster_scoped_except_for_namespaced_clusters() {
        let scoped =
            [("", "Namespace"), ("rbac.authorization.k8s.io", "ClusterRole"), ("storage.k8s.io", "StorageClass")];
        assert_eq!(scoped.map(is_cluster_scoped), [true; 3]);
        let namespaced =
            [("postgresql.cnpg.io", "Cluster"), ("cluster.x-k8s.io", "ClusterClass"), ("a.example", "Thing")];
        assert_eq!(namespaced.map(is_cluster_scoped), [false; 3]);
    }
}
