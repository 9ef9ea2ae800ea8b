//! The ValidatingAdmissionPolicies and their bindings.

use egress_tiers::Profile;
use k8s_openapi::api::admissionregistration::v1::{
    MatchCondition, ValidatingAdmissionPolicy, ValidatingAdmissionPolicyBinding, ValidatingAdmissionPolicyBindingSpec,
    ValidatingAdmissionPolicySpec, Validation,
};

use super::objects::{Scope, match_resources, variable};
use super::{baseline, injected};
use crate::format::manifest::Manifest;
use crate::spec::names::{BASELINE_LABEL, GATEWAY_LABEL, INJECT_LABEL, SIDECAR_LABEL, metadata};
use crate::spec::requirements::{self, Cel, Context, cel_variables};
use crate::spec::settings::ContainerSettings;

/// The contents of one ValidatingAdmissionPolicy for pods.
struct PodPolicy {
    name: &'static str,
    comment: &'static str,
    scope: Scope,
    /// Each is a name and an expression. A request is validated only if all of them are true.
    conditions: Vec<(&'static str, String)>,
    variables: Vec<cel_variables::Variable>,
    /// Each is a message, and the expression that must be true.
    validations: Vec<(String, String)>,
}

/// Returns the validating policies, each followed by its binding. Our containers may run any of `images`.
pub(crate) fn validating(images: &[String], profile: &Profile) -> Vec<Manifest> {
    let settings = ContainerSettings::new(profile, None);
    let policies = [
        PodPolicy {
            name: SIDECAR_LABEL,
            comment: "A pod labelled egress-sidecar must run the sidecar, as injected.",
            scope: Scope::PodsWithLabel(SIDECAR_LABEL),
            conditions: labelled_and_changed(SIDECAR_LABEL),
            variables: cel_variables::for_sidecar(),
            validations: validations(&Context::sidecar(&settings, &profile.facts).with_images(images)),
        },
        PodPolicy {
            name: GATEWAY_LABEL,
            comment: "A pod labelled egress-gateway must be a gateway, as compiled.",
            scope: Scope::PodsWithLabel(GATEWAY_LABEL),
            conditions: labelled_and_changed(GATEWAY_LABEL),
            variables: cel_variables::for_gateway(),
            validations: validations(&Context::gateway(&settings).with_images(images)),
        },
        PodPolicy {
            name: INJECT_LABEL,
            comment: "A pod labelled egress-inject must have been injected.",
            scope: Scope::PodsWithLabel(INJECT_LABEL),
            conditions: injected::conditions().into(),
            variables: injected::variables(settings.has_start_gate),
            validations: injected::validations(),
        },
        PodPolicy {
            name: "egress-baseline",
            comment: "In a namespace labelled egress-compile/baseline, only the sidecar may exceed Pod \
                Security's baseline.",
            scope: Scope::NamespacesWithLabel(BASELINE_LABEL),
            conditions: baseline::conditions().into(),
            variables: baseline::variables(),
            validations: baseline::validations(),
        },
        PodPolicy {
            name: "egress-claim",
            comment: "A pod's claim must be enforced, cannot be removed, and is not for its workload to write.",
            scope: Scope::AllPods,
            conditions: vec![("concerns-claims", cel_variables::concerns_claims())],
            variables: cel_variables::for_any_pod(),
            validations: validations_of_any_pod(&Context::client(&settings, None)),
        },
    ];
    policies.into_iter().flat_map(PodPolicy::into_manifests).collect()
}

/// Translates the table of requirements.
fn validations(context: &Context<'_>) -> Vec<(String, String)> {
    let translate = |requirement: &requirements::Requirement| {
        let expression = match (requirement.cel)(context) {
            Cel::Require(expression) => expression,
            Cel::Forbid(expression) => format!("!({expression})"),
            Cel::RequireOfAnyPod(_) | Cel::Unchecked => return None,
        };
        Some(((requirement.message)(context), expression))
    };
    requirements::rows(context).filter_map(translate).collect()
}

/// Translates the requirements that depend on no label. A client has no label of ours, so its rows include them all.
fn validations_of_any_pod(client: &Context<'_>) -> Vec<(String, String)> {
    let translate = |requirement: &requirements::Requirement| match (requirement.cel)(client) {
        Cel::RequireOfAnyPod(expression) => Some(((requirement.message)(client), expression)),
        Cel::Require(_) | Cel::Forbid(_) | Cel::Unchecked => None,
    };
    requirements::rows(client).filter_map(translate).collect()
}

fn labelled_and_changed(label: &str) -> Vec<(&'static str, String)> {
    let changed = "oldObject == null || !has(oldObject.metadata.labels) || !has(object.metadata.labels) ||\n\
                   oldObject.metadata.labels != object.metadata.labels || oldObject.spec != object.spec";
    vec![
        // The selector also matches an update that removes the label. That is allowed, as the pod can then reach less.
        ("labelled", format!("has(object.metadata.labels) && '{label}' in object.metadata.labels")),
        // A pod that was admitted with an earlier image must still accept status updates and the removal of finalizers.
        ("changed", changed.to_owned()),
    ]
}

impl PodPolicy {
    fn into_manifests(self) -> [Manifest; 2] {
        let condition = |(name, expression): (&str, String)| MatchCondition { name: name.to_owned(), expression };
        let validation =
            |(message, expression)| Validation { message: Some(message), expression, ..Validation::default() };
        // A write to a pod's status can change its labels too.
        let resources = ["pods", "pods/ephemeralcontainers", "pods/status"];
        let spec = ValidatingAdmissionPolicySpec {
            failure_policy: Some("Fail".to_owned()),
            match_constraints: Some(match_resources(self.scope, &["CREATE", "UPDATE"], &resources)),
            match_conditions: Some(self.conditions.into_iter().map(condition).collect()),
            variables: Some(self.variables.into_iter().map(variable).collect()),
            validations: Some(self.validations.into_iter().map(validation).collect()),
            ..ValidatingAdmissionPolicySpec::default()
        };
        // The fields that are set with `into` are optional in some Kubernetes versions, and required in others.
        let binding_spec = ValidatingAdmissionPolicyBindingSpec {
            policy_name: self.name.to_owned().into(),
            validation_actions: vec!["Deny".to_owned()].into(),
            ..ValidatingAdmissionPolicyBindingSpec::default()
        };
        let metadata = metadata(self.name.to_owned(), None, None);
        let policy = ValidatingAdmissionPolicy { metadata: metadata.clone(), spec: Some(spec), status: None };
        let binding = ValidatingAdmissionPolicyBinding { metadata, spec: binding_spec.into() };
        [Manifest::new(self.comment, &policy), Manifest::new("Enforces that in every namespace.", &binding)]
    }
}
