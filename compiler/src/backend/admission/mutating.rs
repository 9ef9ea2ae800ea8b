//! The MutatingAdmissionPolicy and its binding.
//!
//! No type of `k8s-openapi` describes this kind in every Kubernetes version that a program may build this library for.
//! So only its parts are typed.

use std::collections::BTreeMap;

use egress_policy::{Code, CompiledPolicy, Diagnostic, Diagnostics};
use egress_tiers::Profile;
use serde_json::{Value, json};

use super::mutations;
use super::objects::{Scope, match_resources, variable};
use super::patch::policy_key;
use crate::compile::checks::check_injectable;
use crate::compile::claims;
use crate::compile::gateway_key::gateway_location;
use crate::format::manifest::Manifest;
use crate::spec::layout::Layout;
use crate::spec::names::{INJECT_LABEL, metadata};

const NAME: &str = "egress-inject";

/// The API version of the MutatingAdmissionPolicy.
#[derive(Clone, Copy, Default)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
pub(crate) enum ApiVersion {
    /// Kubernetes 1.36 and later
    #[default]
    V1,
    /// Kubernetes 1.34 and 1.35, with the feature gate MutatingAdmissionPolicy
    V1beta1,
}

/// Returns the policy and its binding. They inject each new pod whose label `egress-inject` names one of `policies`.
pub(crate) fn mutating(
    policies: &[&CompiledPolicy],
    profile: &Profile,
    image: &str,
    version: ApiVersion,
    diagnostics: &mut Diagnostics,
) -> [Manifest; 2] {
    check_policies(policies, profile, diagnostics);
    let patch = |expression: String| json!({"patchType": "JSONPatch", "jsonPatch": {"expression": expression}});
    let spec = json!({
        "failurePolicy": "Fail",
        // A webhook may add a container after this policy has run.
        "reinvocationPolicy": "IfNeeded",
        "matchConstraints": match_resources(Scope::PodsWithLabel(INJECT_LABEL), &["CREATE"], &["pods"]),
        "variables": mutations::variables(policies, profile).into_iter().map(variable).collect::<Vec<_>>(),
        "mutations": mutations::mutations(policies, profile, image).into_iter().map(patch).collect::<Value>(),
    });
    let (version, needs) = match version {
        ApiVersion::V1 => ("v1", "Kubernetes 1.36"),
        ApiVersion::V1beta1 => ("v1beta1", "Kubernetes 1.34, with the beta turned on"),
    };
    let object = |kind: &str, spec: Value| {
        let (api_version, metadata) =
            (format!("admissionregistration.k8s.io/{version}"), metadata(NAME.to_owned(), None, None));
        json!({"apiVersion": api_version, "kind": kind, "metadata": metadata, "spec": spec})
    };
    let comment = format!(
        "A new pod labelled egress-inject gets that policy's sidecar, or is led to its gateway. Needs {needs}."
    );
    let binding = object("MutatingAdmissionPolicyBinding", json!({"policyName": NAME}));
    [
        Manifest::new(comment, &object("MutatingAdmissionPolicy", spec)),
        Manifest::new("Does that in every namespace.", &binding),
    ]
}

fn check_policies(policies: &[&CompiledPolicy], profile: &Profile, diagnostics: &mut Diagnostics) {
    let mut seen = BTreeMap::new();
    for policy in policies {
        check_injectable(policy, diagnostics);
        claims::check_deployable(policy, profile, diagnostics);
        if policy.decrypts() {
            let message =
                "`admission --inject` cannot mount the Secrets and the CA certificates that this policy needs";
            let error = Diagnostic::error(Code::Unsupported, message).at(&policy.policy.location, "");
            let help = "use `inject` for a policy with `http`, `credentials`, `decrypt: all` or `explainDenials`";
            diagnostics.push(error.help(help));
        }
        match (Layout::of(policy), policy.namespace()) {
            (Layout::Gateway(_), None) => {
                let message = "a pod could ask for this policy in a namespace that lacks its NetworkPolicies";
                let error = Diagnostic::error(Code::MissingKey, message).at(gateway_location(policy), "");
                diagnostics.push(error.help("give the policy a `namespace`, or pass `-n`"));
            }
            (Layout::Gateway(_), Some(_)) | (Layout::Sidecar, _) => {}
        }
        if let Some(other) = seen.insert(policy_key(policy), &policy.policy.location) {
            let error = Diagnostic::error(Code::Conflict, format!("two policies are named `{}`", policy.name()));
            let help = "give each policy its own `name` or `namespace`";
            diagnostics.push(error.at(&policy.policy.location, "").at(other, "the other policy").help(help));
        }
    }
}
