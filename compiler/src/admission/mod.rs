//! The admission policies: two keep the sidecar's and the gateway's labels off other pods, and one injects.

mod cel;
mod client;
mod gateway;
mod mutation;
mod program;
mod rules;

use std::collections::BTreeMap;

use egress_policy::{Code, CompiledPolicy, Diagnostic, Diagnostics};
use egress_tiers::Profile;
use serde_json::{Value, json};

use crate::inject::{self, Settings};
use crate::layout;
use crate::render::{GATEWAY_LABEL, INJECT_LABEL, MANAGED_BY, Manifest, SIDECAR_LABEL};

const MUTATING: &str = "egress-inject";

fn named((name, expression): (&str, String)) -> Value {
    json!({"name": name, "expression": expression})
}

/// The policies that guard the two labels, each with its binding. A pod may run any of `images`.
pub(crate) fn validating(images: &[String], profile: &Profile) -> Vec<Manifest> {
    let (settings, resolvers) = (Settings::new(profile, None), inject::resolvers(&profile.facts));
    let sidecar = guard(
        SIDECAR_LABEL,
        "A pod labelled egress-sidecar must run the sidecar, as injected.",
        rules::variables(),
        rules::validations(images, resolvers, &settings),
    );
    let gateway = guard(
        GATEWAY_LABEL,
        "A pod labelled egress-gateway must be a gateway, as compiled.",
        gateway::variables(),
        gateway::validations(images, &settings),
    );
    [sidecar, gateway].concat()
}

/// A policy for the pods with a label, and its binding. Both are named after the label.
fn guard(
    label: &str,
    comment: &str,
    variables: Vec<(&str, String)>,
    validations: Vec<rules::Validation>,
) -> [Manifest; 2] {
    let validation = |(message, expression): (String, String)| json!({"message": message, "expression": expression});
    let policy = json!({
        "failurePolicy": "Fail",
        "matchConstraints": {
            "objectSelector": {"matchExpressions": [{"key": label, "operator": "Exists"}]},
            "resourceRules": [{
                "apiGroups": [""],
                "apiVersions": ["v1"],
                "operations": ["CREATE", "UPDATE"],
                // A write to the status may change labels too.
                "resources": ["pods", "pods/ephemeralcontainers", "pods/status"],
            }],
        },
        "matchConditions": rules::conditions(label).map(named),
        "variables": variables.into_iter().map(named).collect::<Value>(),
        "validations": validations.into_iter().map(validation).collect::<Value>(),
    });
    [
        manifest("ValidatingAdmissionPolicy", label, comment, policy),
        manifest(
            "ValidatingAdmissionPolicyBinding",
            label,
            "Enforces that in every namespace.",
            json!({"policyName": label, "validationActions": ["Deny"]}),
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
        if policy.decrypts() {
            let message = "`admission --inject` cannot give a pod the secrets and the trust that this policy needs";
            let error = Diagnostic::error(Code::Unsupported, message).at(&policy.policy.location, "");
            diagnostics.push(error.help("use `inject` for a policy with `http` or `credentials`"));
        }
        if layout::is_gateway(policy) && policy.namespace().is_none() {
            let message = "a pod could ask for this policy in a namespace that lacks its NetworkPolicies";
            let error = Diagnostic::error(Code::MissingKey, message).at(layout::location(policy), "");
            diagnostics.push(error.help("give the policy a `namespace`, or pass `-n`"));
        }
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
        "variables": mutation::variables(policies, profile).into_iter().map(named).collect::<Value>(),
        "mutations": mutation::mutations(profile, image).into_iter().map(patch).collect::<Value>(),
    });
    let comment =
        "A new pod labelled egress-inject gets that policy's sidecar, or is led to its gateway. Needs Kubernetes 1.36.";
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
