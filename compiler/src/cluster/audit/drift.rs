//! Compares what policy files compile to with what the cluster holds.

use std::collections::BTreeSet;

use egress_authority::roots::EXTRA_ROOTS_FILE;
use egress_policy::{Diagnostic, Diagnostics};
use serde_json::{Value, json};

use super::network_policy::NetworkPolicy;
use super::{Finding, Scope};
use crate::cluster::Cluster;
use crate::cluster::client::{CONFIG_MAPS, NETWORK_POLICIES, Resource, SERVICES};
use crate::inject::hooks;
use crate::json::{list, text};
use crate::render::owner::Owner;
use crate::render::{self, POLICY_KEY};

pub(super) fn findings(
    cluster: &Cluster,
    scope: &Scope<'_>,
    live: &[NetworkPolicy],
    diagnostics: &mut Diagnostics,
) -> Result<Vec<Finding>, Diagnostic> {
    let (mut findings, mut expected) = (Vec::new(), BTreeSet::new());
    for policy in scope.policies {
        let owner = Owner::Policy(policy.compiled().name().to_owned());
        let for_hooks = Owner::Policy(render::copy_name(policy.compiled().name(), hooks::PURPOSE));
        // Across all namespaces, a policy that names none is compared wherever it was applied.
        let mut namespaces: BTreeSet<&str> = policy.compiled().namespace().or(scope.namespace).into_iter().collect();
        if namespaces.is_empty() {
            namespaces.extend(live.iter().filter(|it| it.owner == owner).map(|it| it.namespace.as_str()));
        }
        if namespaces.is_empty() {
            namespaces.insert(cluster.default_namespace());
        }
        let first = namespaces.first().copied();
        let objects = render::policy_objects(policy, first, scope.profile, diagnostics);
        for namespace in namespaces {
            expected.extend([(namespace, owner.clone()), (namespace, for_hooks.clone())]);
            for manifest in &objects {
                findings.extend(compare(cluster, namespace, &manifest.object)?);
            }
        }
    }
    let is_stray = |it: &&NetworkPolicy| {
        matches!(it.owner, Owner::Policy(_)) && !expected.contains(&(it.namespace.as_str(), it.owner.clone()))
    };
    let strays = live.iter().filter(|_| scope.complete).filter(is_stray);
    findings.extend(strays.map(|policy| policy.finding("drift", "comes from none of the policy files".to_owned())));
    Ok(findings)
}

fn compare(cluster: &Cluster, namespace: &str, wanted: &Value) -> Result<Option<Finding>, Diagnostic> {
    let (kind, name) = (text(wanted, "/kind"), text(wanted, "/metadata/name"));
    let resource = match kind {
        "ConfigMap" => CONFIG_MAPS,
        "Service" => SERVICES,
        "Deployment" => Resource("apps/v1", "deployments"),
        // It bears on no traffic.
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

/// The API server fills in much of a Service and a Deployment, so only what decides traffic is compared.
fn differs(kind: &str, found: &Value, wanted: &Value) -> bool {
    let differs_at = |at: &str| wanted.pointer(at).is_some_and(|value| found.pointer(at) != Some(value));
    let address = |deployment: &Value| {
        let arguments = list(deployment, "/spec/template/spec/containers/0/args").iter();
        arguments.skip_while(|word| *word != render::gateway::ADDRESS_FLAG).nth(1).cloned()
    };
    let has_canary = |deployment: &Value| {
        let arguments = list(deployment, "/spec/template/spec/containers/0/args");
        arguments.windows(2).any(|pair| *pair == render::gateway::canary_arguments().map(Value::from))
    };
    match kind {
        "Service" => ["/spec/selector", "/spec/clusterIP", "/spec/ports"].into_iter().any(differs_at),
        "Deployment" => {
            differs_at("/spec/replicas") || address(found) != address(wanted) || has_canary(found) != has_canary(wanted)
        }
        _ => meaning(found) != meaning(wanted),
    }
}

/// A NetworkPolicy's spec, or a ConfigMap's roots and its policy less the namespace, which `-n` may or may not have written there.
fn meaning(object: &Value) -> Option<Value> {
    let Some(data) = object.get("data") else { return object.get("spec").cloned() };
    let mut compiled: Value = serde_json::from_str(data.get(POLICY_KEY)?.as_str()?).ok()?;
    compiled.get_mut("policy")?.as_object_mut()?.remove("namespace");
    Some(json!([compiled, data.get(EXTRA_ROOTS_FILE)]))
}
