//! The ServiceAccount with which a gateway under `claims` watches its clients' pods, and its Role and RoleBinding.

use k8s_openapi::api::core::v1::ServiceAccount;
use k8s_openapi::api::rbac::v1::{PolicyRule, Role, RoleBinding, RoleRef, Subject};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;

use crate::format::manifest::Manifest;

/// All three objects get `metadata`.
pub(super) fn objects(metadata: ObjectMeta) -> [Manifest; 3] {
    let name = metadata.name.clone().unwrap_or_default();
    let account = ServiceAccount {
        metadata: metadata.clone(),
        // The gateway's pods ask for the token themselves.
        automount_service_account_token: Some(false),
        ..ServiceAccount::default()
    };
    let read_pods = PolicyRule {
        api_groups: Some(vec![String::new()]),
        resources: Some(vec!["pods".to_owned()]),
        verbs: ["get", "list", "watch"].map(str::to_owned).into(),
        ..PolicyRule::default()
    };
    let role = Role { metadata: metadata.clone(), rules: Some(vec![read_pods]) };
    let subject = Subject {
        kind: "ServiceAccount".to_owned(),
        name: name.clone(),
        namespace: metadata.namespace.clone(),
        api_group: None,
    };
    #[allow(clippy::useless_conversion, reason = "`api_group` is optional in some Kubernetes versions")]
    let role_ref = RoleRef { api_group: "rbac.authorization.k8s.io".to_owned().into(), kind: "Role".to_owned(), name };
    let binding = RoleBinding { metadata, role_ref, subjects: Some(vec![subject]) };
    [
        Manifest::new("The gateway's service account. No workload may use it.", &account),
        Manifest::new("The gateway reads each client's claim from the client's pod.", &role),
        Manifest::new("Gives that Role to the gateway's service account.", &binding),
    ]
}
