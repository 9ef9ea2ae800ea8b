//! The admission policies: three guard our labels on pods, one keeps Pod Security's baseline, and one injects.

mod baseline;
mod cel;
mod client;
mod gateway;
mod injected;
mod mutation;
mod program;
mod rules;

use std::collections::BTreeMap;

use egress_policy::{Code, CompiledPolicy, Diagnostic, Diagnostics};
use egress_tiers::Profile;
use serde_json::{Value, json};

use crate::inject::{self, Settings};
use crate::json::any_entry;
use crate::layout;
use crate::render::{self, BASELINE_LABEL, GATEWAY_LABEL, INJECT_LABEL, MANAGED_BY, Manifest, SIDECAR_LABEL};

const MUTATING: &str = "egress-inject";

/// The version of the MutatingAdmissionPolicy's API.
#[derive(Clone, Copy, Default, clap::ValueEnum)]
pub(crate) enum ApiVersion {
    /// Kubernetes 1.36 and later
    #[default]
    V1,
    /// Kubernetes 1.34 and 1.35, with the feature gate MutatingAdmissionPolicy
    V1beta1,
}

impl ApiVersion {
    fn as_str(self) -> &'static str {
        match self {
            Self::V1 => "v1",
            Self::V1beta1 => "v1beta1",
        }
    }
}

fn named((name, expression): (impl AsRef<str>, String)) -> Value {
    json!({"name": name.as_ref(), "expression": expression})
}

/// A ValidatingAdmissionPolicy for pods.
struct Guard {
    name: &'static str,
    comment: &'static str,
    /// `objectSelector` or `namespaceSelector`, and the label that it asks for.
    selector: (&'static str, &'static str),
    conditions: Vec<(&'static str, String)>,
    variables: Vec<(&'static str, String)>,
    validations: Vec<rules::Validation>,
}

/// The validating policies, each with its binding. A pod may run any of `images`.
pub(crate) fn validating(images: &[String], profile: &Profile) -> Vec<Manifest> {
    let (settings, resolvers) = (Settings::new(profile, None), inject::resolvers(&profile.facts));
    let guards = [
        Guard {
            name: SIDECAR_LABEL,
            comment: "A pod labelled egress-sidecar must run the sidecar, as injected.",
            selector: ("objectSelector", SIDECAR_LABEL),
            conditions: rules::conditions(SIDECAR_LABEL).into(),
            variables: rules::variables(),
            validations: rules::validations(images, resolvers, &settings),
        },
        Guard {
            name: GATEWAY_LABEL,
            comment: "A pod labelled egress-gateway must be a gateway, as compiled.",
            selector: ("objectSelector", GATEWAY_LABEL),
            conditions: rules::conditions(GATEWAY_LABEL).into(),
            variables: gateway::variables(),
            validations: gateway::validations(images, &settings),
        },
        Guard {
            name: INJECT_LABEL,
            comment: "A pod labelled egress-inject must have been injected.",
            selector: ("objectSelector", INJECT_LABEL),
            conditions: injected::conditions().into(),
            variables: injected::variables(settings.has_gate),
            validations: injected::validations(),
        },
        Guard {
            name: "egress-baseline",
            comment: "In a namespace labelled egress-compile/baseline, only the sidecar may exceed Pod Security's baseline.",
            selector: ("namespaceSelector", BASELINE_LABEL),
            conditions: baseline::conditions().into(),
            variables: baseline::variables(),
            validations: baseline::validations(),
        },
    ];
    guards.into_iter().flat_map(Guard::manifests).collect()
}

impl Guard {
    fn manifests(self) -> [Manifest; 2] {
        let Self { name, comment, selector: (selector, label), conditions, variables, validations } = self;
        let validation =
            |(message, expression): (String, String)| json!({"message": message, "expression": expression});
        let policy = json!({
            "failurePolicy": "Fail",
            "matchConstraints": {
                selector: {"matchExpressions": [{"key": label, "operator": "Exists"}]},
                "resourceRules": [{
                    "apiGroups": [""],
                    "apiVersions": ["v1"],
                    "operations": ["CREATE", "UPDATE"],
                    // A write to the status may change labels too.
                    "resources": ["pods", "pods/ephemeralcontainers", "pods/status"],
                }],
            },
            "matchConditions": conditions.into_iter().map(named).collect::<Value>(),
            "variables": variables.into_iter().map(named).collect::<Value>(),
            "validations": validations.into_iter().map(validation).collect::<Value>(),
        });
        let binding = json!({"policyName": name, "validationActions": ["Deny"]});
        [
            manifest(ApiVersion::V1, "ValidatingAdmissionPolicy", name, comment, policy),
            manifest(
                ApiVersion::V1,
                "ValidatingAdmissionPolicyBinding",
                name,
                "Enforces that in every namespace.",
                binding,
            ),
        ]
    }
}

/// Reports each object that Kubernetes would refuse for its size, or for the length of an expression.
pub(crate) fn check_limits(manifests: &[Manifest], diagnostics: &mut Diagnostics) {
    let help = "give fewer policies or images, and use `inject` for the other policies";
    let is_too_long = |key: &str, value: &Value| {
        key == "expression" && value.as_str().is_some_and(|text| text.chars().count() > cel::MAX_EXPRESSION)
    };
    for manifest in manifests {
        if any_entry(&manifest.object, &is_too_long) {
            let message = format!("an expression would be longer than the {} characters of CEL", cel::MAX_EXPRESSION);
            diagnostics.push(Diagnostic::error(Code::ObjectSize, message).help(help));
        } else if let Some(excess) = render::excess_size(manifest, help) {
            diagnostics.push(excess);
        }
    }
}

/// The policy and its binding that give `image`, as the sidecar of one of `policies`, to each pod that asks by a label.
pub(crate) fn mutating(
    policies: &[&CompiledPolicy],
    profile: &Profile,
    image: &str,
    version: ApiVersion,
    diagnostics: &mut Diagnostics,
) -> [Manifest; 2] {
    let mut seen = BTreeMap::new();
    for policy in policies {
        inject::check_selector(policy, diagnostics);
        if policy.decrypts() {
            let message = "`admission --inject` cannot give a pod the secrets and the trust that this policy needs";
            let error = Diagnostic::error(Code::Unsupported, message).at(&policy.policy.location, "");
            diagnostics.push(error.help("use `inject` for a policy with `http`, `credentials` or `decrypt: all`"));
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
    let needs = match version {
        ApiVersion::V1 => "Kubernetes 1.36",
        ApiVersion::V1beta1 => "Kubernetes 1.34, with the beta turned on",
    };
    let comment = &format!(
        "A new pod labelled egress-inject gets that policy's sidecar, or is led to its gateway. Needs {needs}."
    );
    [
        manifest(version, "MutatingAdmissionPolicy", MUTATING, comment, policy),
        manifest(
            version,
            "MutatingAdmissionPolicyBinding",
            MUTATING,
            "Does that in every namespace.",
            json!({"policyName": MUTATING}),
        ),
    ]
}

fn manifest(version: ApiVersion, kind: &str, name: &str, comment: &str, spec: Value) -> Manifest {
    let metadata = json!({"name": name, "labels": {MANAGED_BY.0: MANAGED_BY.1}});
    let version = format!("admissionregistration.k8s.io/{}", version.as_str());
    let object = json!({"apiVersion": version, "kind": kind, "metadata": metadata, "spec": spec});
    Manifest { comment: Some(comment.to_owned()), object }
}
