//! Finds claims that are invalid or not enforced, claims in a pool's templates, and workloads that could write their
//! own claims.

use std::collections::{BTreeMap, BTreeSet};

use egress_policy::{ClaimState, Diagnostic};
use serde_json::{Value, json};

use super::finding::Finding;
use super::pod_faults::Pod;
use crate::cluster::client::{Cluster, Resource};
use crate::cluster::deployed::Deployed;
use crate::cluster::pod_claim;
use crate::format::json::{self, list, text};

/// The kinds whose template describes many pods, each with its name in kubectl and the pointer to the template.
const TEMPLATES: [(Resource, &str, &str); 9] = [
    (Resource("apps/v1", "deployments"), "deployment", "/spec/template"),
    (Resource("apps/v1", "statefulsets"), "statefulset", "/spec/template"),
    (Resource("apps/v1", "daemonsets"), "daemonset", "/spec/template"),
    (Resource("apps/v1", "replicasets"), "replicaset", "/spec/template"),
    (Resource("batch/v1", "jobs"), "job", "/spec/template"),
    (Resource("batch/v1", "cronjobs"), "cronjob", "/spec/jobTemplate/spec/template"),
    (Resource("extensions.agents.x-k8s.io/v1alpha1", "sandboxtemplates"), "sandboxtemplate", "/spec/podTemplate"),
    (Resource("extensions.agents.x-k8s.io/v1beta1", "sandboxtemplates"), "sandboxtemplate", "/spec/podTemplate"),
    (Resource("sandbox.opensandbox.io/v1alpha1", "pools"), "pool", "/spec/template"),
];

/// The verbs and subresources that can change a pod's annotations.
const WRITES: [(&str, &str); 4] = [("patch", ""), ("update", ""), ("patch", "status"), ("update", "status")];

pub(super) fn findings(cluster: &Cluster, pods: &[Pod], policies: &[Deployed]) -> Result<Vec<Finding>, Diagnostic> {
    let pools: Vec<&Deployed> = policies.iter().filter(|policy| policy.claims().is_some()).collect();
    let mut findings = writable_claims(cluster, pods)?;
    for namespace in pools.iter().map(|pool| pool.namespace.as_str()).collect::<BTreeSet<_>>() {
        for (resource, kind, pointer) in TEMPLATES {
            let finding = |object: &Value| {
                let template = object.pointer(pointer).filter(|_| !is_copy(object))?;
                let labels = json::labels(template, "/metadata/labels");
                let pool = pools.iter().find(|pool| pool.role_of(namespace, &labels).is_some())?;
                (!matches!(pod_claim::state(template), ClaimState::Absent)).then(|| Finding {
                    namespace: namespace.to_owned(),
                    object: format!("{kind}/{}", text(object, "/metadata/name")),
                    check: "claim-in-template",
                    message: format!("gives every new pod of the pool {} the same claim; claim each pod", pool.name),
                })
            };
            findings
                .extend(cluster.optional(cluster.list(resource, Some(namespace), "", finding))?.unwrap_or_default());
        }
    }
    Ok(findings)
}

/// Returns whether an object's template is a copy of its owner's, which is checked instead.
fn is_copy(object: &Value) -> bool {
    list(object, "/metadata/ownerReferences")
        .iter()
        .any(|owner| ["Deployment", "CronJob"].contains(&text(owner, "/kind")))
}

/// Asks once for each service account. The question names one of its pods, so that it also finds a Role that is limited
/// to that pod.
fn writable_claims(cluster: &Cluster, pods: &[Pod]) -> Result<Vec<Finding>, Diagnostic> {
    let accounts = pods.iter().rev().filter_map(|pod| Some(((&pod.namespace, pod.pool_account.as_ref()?), &pod.name)));
    let mut findings = Vec::new();
    for ((namespace, account), pod) in accounts.collect::<BTreeMap<_, _>>() {
        for (verb, subresource) in WRITES {
            let question = json!({
                "user": format!("system:serviceaccount:{namespace}:{account}"),
                "groups": ["system:serviceaccounts", format!("system:serviceaccounts:{namespace}"), "system:authenticated"],
                "resourceAttributes":
                    {"namespace": namespace, "verb": verb, "resource": "pods", "subresource": subresource, "name": pod},
            });
            if cluster.optional(cluster.is_authorized(namespace, question))? == Some(true) {
                let resource = if subresource.is_empty() { "pods" } else { "pods/status" };
                findings.push(Finding {
                    namespace: namespace.clone(),
                    object: format!("serviceaccount/{account}"),
                    check: "claim-writable",
                    message: format!("may {verb} {resource}, so RBAC does not stop pod/{pod} from writing claims"),
                });
                break;
            }
        }
    }
    Ok(findings)
}
