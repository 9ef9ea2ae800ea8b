//! Finds pods that should exist but do not, because Pod Security or an admission policy refuses them.

use std::collections::BTreeSet;

use egress_policy::Diagnostic;
use serde_json::Value;

use super::finding::Finding;
use super::network_policy::NetworkPolicy;
use super::pod_faults::Pod;
use crate::cluster::Cluster;
use crate::cluster::client::{NAMESPACES, Resource};
use crate::format::json::{self, child, list, text};
use crate::inject::pod_warnings::POD_SECURITY;
use crate::spec::names::SIDECAR_LABEL;
use crate::spec::owner::Owner;

const REPLICA_SETS: Resource = Resource("apps/v1", "replicasets");
const CHECK: &str = "pods-refused";

pub(super) fn findings(
    cluster: &Cluster,
    namespace: Option<&str>,
    pods: &[Pod],
    policies: &[NetworkPolicy],
) -> Result<Vec<Finding>, Diagnostic> {
    let mut findings =
        cluster.optional(cluster.list(REPLICA_SETS, namespace, "", failed_to_create))?.unwrap_or_default();
    // If the NetworkPolicy for pods with the sidecar has rules, the policy has domain rules and so needs the sidecar.
    let needs_sidecar = |policy: &&NetworkPolicy| {
        let selects_sidecars =
            policy.pods.match_labels.as_ref().is_some_and(|labels| labels.contains_key(SIDECAR_LABEL));
        policy.owner != Owner::Foreign && selects_sidecars && !policy.rules.is_empty()
    };
    let mut namespaces: BTreeSet<&str> =
        policies.iter().filter(needs_sidecar).map(|policy| policy.namespace.as_str()).collect();
    namespaces
        .extend(pods.iter().filter(|pod| pod.labels.contains_key(SIDECAR_LABEL)).map(|pod| pod.namespace.as_str()));
    for name in namespaces {
        let object = cluster.optional(cluster.get(NAMESPACES, None, name))?.flatten().unwrap_or_default();
        let level = text(&object, &child("/metadata/labels", POD_SECURITY));
        if ["baseline", "restricted"].contains(&level) {
            let message = format!("Pod Security's level {level} refuses every new pod with the sidecar");
            findings.push(Finding {
                namespace: name.to_owned(),
                object: format!("namespace/{name}"),
                check: CHECK,
                message,
            });
        }
    }
    Ok(findings)
}

/// Returns a finding for a ReplicaSet that cannot create its pods, if they have one of our labels.
fn failed_to_create(set: &Value) -> Option<Finding> {
    json::labels(set, "/spec/template/metadata/labels").keys().find(|key| key.starts_with("egress-"))?;
    let is_failure =
        |condition: &&Value| text(condition, "/reason") == "FailedCreate" && text(condition, "/status") == "True";
    let condition = list(set, "/status/conditions").iter().find(is_failure)?;
    Some(Finding {
        namespace: text(set, "/metadata/namespace").to_owned(),
        object: format!("replicaset/{}", text(set, "/metadata/name")),
        check: CHECK,
        message: format!("cannot create its pods: {}", text(condition, "/message")),
    })
}
