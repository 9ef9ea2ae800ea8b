//! The admission policies: one keeps the sidecar's label off pods that do not run the sidecar, and one injects it.

mod cel;
mod mutation;
mod rules;

use std::collections::BTreeMap;
use std::net::IpAddr;

use egress_policy::{Code, CompiledPolicy, Diagnostic, Diagnostics};
use egress_tiers::Profile;
use serde_json::{Value, json};

use crate::inject;
use crate::render::{INJECT_LABEL, MANAGED_BY, Manifest, SIDECAR_LABEL};

const VALIDATING: &str = "egress-sidecar";
const MUTATING: &str = "egress-inject";

fn named((name, expression): (&str, String)) -> Value {
    json!({"name": name, "expression": expression})
}

/// The policy and its binding. A pod may run any of `images`, and name any of `resolvers` as its nameserver.
pub(crate) fn validating(images: &[String], resolvers: &[IpAddr]) -> [Manifest; 2] {
    let validation = |(message, expression): (String, String)| json!({"message": message, "expression": expression});
    let policy = json!({
        "failurePolicy": "Fail",
        "matchConstraints": {
            "objectSelector": {"matchExpressions": [{"key": SIDECAR_LABEL, "operator": "Exists"}]},
            "resourceRules": [{
                "apiGroups": [""],
                "apiVersions": ["v1"],
                "operations": ["CREATE", "UPDATE"],
                // A write to the status may change labels too.
                "resources": ["pods", "pods/ephemeralcontainers", "pods/status"],
            }],
        },
        "matchConditions": rules::conditions().map(named),
        "variables": rules::variables().map(named),
        "validations": rules::validations(images, resolvers).into_iter().map(validation).collect::<Value>(),
    });
    [
        manifest(
            "ValidatingAdmissionPolicy",
            VALIDATING,
            "A pod labelled egress-sidecar must run the sidecar, as injected.",
            policy,
        ),
        manifest(
            "ValidatingAdmissionPolicyBinding",
            VALIDATING,
            "Enforces that in every namespace.",
            json!({"policyName": VALIDATING, "validationActions": ["Deny"]}),
        ),
    ]
}

/// The policy and its binding that give `image`, as the sidecar of one of `policies`, to each pod that asks by a label.
pub(crate) fn mutating(
    policies: &[&CompiledPolicy],
    profile: &Profile,
    image: &str,
    diagnostics: &mut Diagnostics,
) -> [Manifest; 2] {
    let mut seen = BTreeMap::new();
    for policy in policies {
        inject::check_selector(policy, diagnostics);
        if let Some(other) = seen.insert(mutation::key(policy), &policy.policy.location) {
            let error = Diagnostic::error(Code::Conflict, format!("two policies are named `{}`", policy.name()));
            let help = "give each policy its own `name` or `namespace`";
            diagnostics.push(error.at(&policy.policy.location, "").at(other, "the other").help(help));
        }
    }
    let patch = |expression: String| json!({"patchType": "JSONPatch", "jsonPatch": {"expression": expression}});
    let policy = json!({
        "failurePolicy": "Fail",
        // A webhook may add a container after this has run.
        "reinvocationPolicy": "IfNeeded",
        "matchConstraints": {
            "objectSelector": {"matchExpressions": [{"key": INJECT_LABEL, "operator": "Exists"}]},
            "resourceRules": [{
                "apiGroups": [""],
                "apiVersions": ["v1"],
                "operations": ["CREATE"],
                "resources": ["pods"],
            }],
        },
        "variables": mutation::variables(policies).into_iter().map(named).collect::<Value>(),
        "mutations": mutation::mutations(profile, image).into_iter().map(patch).collect::<Value>(),
    });
    let comment = "A new pod labelled egress-inject gets that policy's sidecar. Needs Kubernetes 1.36.";
    [
        manifest("MutatingAdmissionPolicy", MUTATING, comment, policy),
        manifest(
            "MutatingAdmissionPolicyBinding",
            MUTATING,
            "Does that in every namespace.",
            json!({"policyName": MUTATING}),
        ),
    ]
}

fn manifest(kind: &str, name: &str, comment: &str, spec: Value) -> Manifest {
    let metadata = json!({"name": name, "labels": {MANAGED_BY.0: MANAGED_BY.1}});
    let object =
        json!({"apiVersion": "admissionregistration.k8s.io/v1", "kind": kind, "metadata": metadata, "spec": spec});
    Manifest { comment: Some(comment.to_owned()), object }
}
