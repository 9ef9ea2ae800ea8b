//! The ValidatingAdmissionPolicy that keeps the sidecar's label off every pod that does not run the sidecar.

mod rules;

use std::net::IpAddr;

use serde_json::{Value, json};

use crate::render::{MANAGED_BY, Manifest, SIDECAR_LABEL};

const NAME: &str = "egress-sidecar";

/// The policy and its binding. A pod may run any of `images`, and name any of `resolvers` as its nameserver.
pub(crate) fn manifests(images: &[String], resolvers: &[IpAddr]) -> [Manifest; 2] {
    let named = |(name, expression): (&str, String)| json!({"name": name, "expression": expression});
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
            "A pod labelled egress-sidecar must run the sidecar, as injected.",
            policy,
        ),
        manifest(
            "ValidatingAdmissionPolicyBinding",
            "Enforces that in every namespace.",
            json!({"policyName": NAME, "validationActions": ["Deny"]}),
        ),
    ]
}

fn manifest(kind: &str, comment: &str, spec: Value) -> Manifest {
    let metadata = json!({"name": NAME, "labels": {MANAGED_BY.0: MANAGED_BY.1}});
    let object =
        json!({"apiVersion": "admissionregistration.k8s.io/v1", "kind": kind, "metadata": metadata, "spec": spec});
    Manifest { comment: Some(comment.to_owned()), object }
}
