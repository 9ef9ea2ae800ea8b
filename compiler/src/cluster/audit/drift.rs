//! Compares the objects that policy files compile to with the objects in the cluster.

use std::collections::BTreeSet;

use egress_authority::roots::EXTRA_ROOTS_FILE;
use egress_policy::{Diagnostic, Diagnostics};
use serde_json::{Value, json};

use super::finding::{Finding, Scope};
use super::network_policy::NetworkPolicy;
use crate::backend::kubernetes::policy::policy_objects;
use crate::cluster::Cluster;
use crate::cluster::client::{CONFIG_MAPS, NETWORK_POLICIES, Resource, SERVICES};
use crate::cluster::pod_claim::is_made_for_claims;
use crate::format::json::{list, text};
use crate::spec::gateway::{ADDRESS_FLAG, canary_arguments};
use crate::spec::layout::PodRole;
use crate::spec::names::{HOOK_SUFFIX, POLICY_KEY, copy_name};
use crate::spec::owner::Owner;

const RBAC: &str = "rbac.authorization.k8s.io/v1";

pub(super) fn findings(
    cluster: &Cluster,
    scope: &Scope<'_>,
    live: &[NetworkPolicy],
    diagnostics: &mut Diagnostics,
) -> Result<Vec<Finding>, Diagnostic> {
    let (mut findings, mut expected) = (Vec::new(), BTreeSet::new());
    for policy in scope.policies {
        let owner = Owner::Policy(policy.compiled().name().to_owned());
        let for_hooks = Owner::Policy(copy_name(policy.compiled().name(), HOOK_SUFFIX));
        // In an audit of all namespaces, a policy without a namespace is compared wherever it was applied.
        let mut namespaces: BTreeSet<&str> = policy.compiled().namespace().or(scope.namespace).into_iter().collect();
        if namespaces.is_empty() {
            namespaces
                .extend(live.iter().filter(|applied| applied.owner == owner).map(|applied| applied.namespace.as_str()));
        }
        if namespaces.is_empty() {
            namespaces.insert(cluster.default_namespace());
        }
        let first = namespaces.first().copied();
        let objects = policy_objects(policy, first, scope.profile, diagnostics);
        for namespace in namespaces {
            expected.extend([(namespace, owner.clone()), (namespace, for_hooks.clone())]);
            for manifest in &objects {
                findings.extend(compare(cluster, namespace, &manifest.object)?);
            }
        }
    }
    let is_stray = |applied: &&NetworkPolicy| {
        matches!(applied.owner, Owner::Policy(_))
            && !expected.contains(&(applied.namespace.as_str(), applied.owner.clone()))
    };
    let strays = live.iter().filter(|_| scope.expects_no_other_policies).filter(is_stray);
    findings.extend(strays.map(|policy| policy.finding("drift", "comes from none of the policy files".to_owned())));
    Ok(findings)
}

fn compare(cluster: &Cluster, namespace: &str, wanted: &Value) -> Result<Option<Finding>, Diagnostic> {
    let (kind, name) = (text(wanted, "/kind"), text(wanted, "/metadata/name"));
    let resource = match kind {
        "ConfigMap" => CONFIG_MAPS,
        "Service" => SERVICES,
        "Deployment" => Resource("apps/v1", "deployments"),
        "ServiceAccount" => Resource("v1", "serviceaccounts"),
        "Role" => Resource(RBAC, "roles"),
        "RoleBinding" => Resource(RBAC, "rolebindings"),
        // A PodDisruptionBudget has no effect on traffic.
        "PodDisruptionBudget" => return Ok(None),
        _ => NETWORK_POLICIES,
    };
    let message = match cluster.get(resource, Some(namespace), name)? {
        None => "is not in the cluster",
        Some(found) if differs(kind, &found, wanted) => "differs from what the policy file compiles to",
        Some(_) => return Ok(None),
    };
    let object = format!("{}/{name}", kind.to_ascii_lowercase());
    Ok(Some(Finding { namespace: namespace.to_owned(), object, check: "drift", message: message.to_owned() }))
}

/// The API server adds defaults to a Service and a Deployment, so only the fields that affect traffic are compared.
fn differs(kind: &str, found: &Value, wanted: &Value) -> bool {
    let differs_at = |at: &str| wanted.pointer(at).is_some_and(|value| found.pointer(at) != Some(value));
    let address = |deployment: &Value| {
        let arguments = list(deployment, "/spec/template/spec/containers/0/args").iter();
        arguments.skip_while(|word| *word != ADDRESS_FLAG).nth(1).cloned()
    };
    let has_canary = |deployment: &Value| {
        let arguments = list(deployment, "/spec/template/spec/containers/0/args");
        arguments.windows(2).any(|pair| *pair == canary_arguments().map(Value::from))
    };
    let watches_pods = |deployment: &Value| {
        deployment.pointer("/spec/template").is_some_and(|pod| is_made_for_claims(pod, PodRole::Gateway))
    };
    match kind {
        "Service" => ["/spec/selector", "/spec/clusterIP", "/spec/ports"].into_iter().any(differs_at),
        "Deployment" => {
            ["/spec/replicas", "/spec/template/spec/serviceAccountName"].into_iter().any(differs_at)
                || address(found) != address(wanted)
                || has_canary(found) != has_canary(wanted)
                || watches_pods(found) != watches_pods(wanted)
        }
        "ServiceAccount" => differs_at("/automountServiceAccountToken"),
        "Role" => differs_at("/rules"),
        "RoleBinding" => differs_at("/roleRef") || subjects(found) != subjects(wanted),
        _ => comparable_content(found) != comparable_content(wanted),
    }
}

/// Returns the kind, the name and the namespace of each subject. The binding's own namespace is the default, so it is
/// left out.
fn subjects(binding: &Value) -> Vec<[&str; 3]> {
    let subjects = list(binding, "/subjects").iter().map(|subject| {
        let namespace = Some(text(subject, "/namespace")).filter(|name| *name != text(binding, "/metadata/namespace"));
        [text(subject, "/kind"), text(subject, "/name"), namespace.unwrap_or_default()]
    });
    subjects.collect()
}

/// Returns a NetworkPolicy's spec, or a ConfigMap's extra roots and policy. The policy's namespace is removed, because
/// it is there only if the policy was compiled with `-n`.
fn comparable_content(object: &Value) -> Option<Value> {
    let Some(data) = object.get("data") else { return object.get("spec").cloned() };
    let mut compiled: Value = serde_json::from_str(data.get(POLICY_KEY)?.as_str()?).ok()?;
    compiled.get_mut("policy")?.as_object_mut()?.remove("namespace");
    Some(json!([compiled, data.get(EXTRA_ROOTS_FILE)]))
}
