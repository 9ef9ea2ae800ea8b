//! The parts that validating and mutating admission policies have in common.

use egress_policy::{Code, Diagnostic, Diagnostics};
use k8s_openapi::api::admissionregistration::v1::{MatchResources, NamedRuleWithOperations, Variable};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{LabelSelector, LabelSelectorRequirement};
use serde_json::Value;

use crate::backend::object_size;
use crate::format::cel::MAX_EXPRESSION;
use crate::format::json::any_entry;
use crate::format::manifest::Manifest;

/// Says which pods an admission policy applies to.
#[derive(Clone, Copy)]
pub(super) enum Scope {
    AllPods,
    PodsWithLabel(&'static str),
    NamespacesWithLabel(&'static str),
}

/// Matches these operations on these resources of the core API group, within a scope.
pub(super) fn match_resources(scope: Scope, operations: &[&str], resources: &[&str]) -> MatchResources {
    let strings = |items: &[&str]| Some(items.iter().map(|item| (*item).to_owned()).collect());
    let rule = NamedRuleWithOperations {
        api_groups: strings(&[""]),
        api_versions: strings(&["v1"]),
        operations: strings(operations),
        resources: strings(resources),
        ..NamedRuleWithOperations::default()
    };
    let any_object = MatchResources { resource_rules: Some(vec![rule]), ..MatchResources::default() };
    match scope {
        Scope::AllPods => any_object,
        Scope::PodsWithLabel(label) => MatchResources { object_selector: Some(has_label(label)), ..any_object },
        Scope::NamespacesWithLabel(label) => {
            MatchResources { namespace_selector: Some(has_label(label)), ..any_object }
        }
    }
}

fn has_label(key: &str) -> LabelSelector {
    let exists = LabelSelectorRequirement { key: key.to_owned(), operator: "Exists".to_owned(), values: None };
    LabelSelector { match_expressions: Some(vec![exists]), match_labels: None }
}

pub(super) fn variable((name, expression): (impl Into<String>, String)) -> Variable {
    Variable { name: name.into(), expression }
}

/// Reports each object that Kubernetes would refuse for its size, or for the length of an expression.
pub(crate) fn check_limits(manifests: &[Manifest], diagnostics: &mut Diagnostics) {
    let help = "pass fewer policies or images, and use `inject` for the other policies";
    let is_too_long = |key: &str, value: &Value| {
        key == "expression" && value.as_str().is_some_and(|text| text.chars().count() > MAX_EXPRESSION)
    };
    for manifest in manifests {
        if any_entry(&manifest.object, &is_too_long) {
            let message = format!(
                "a CEL expression would be longer than the {MAX_EXPRESSION} characters that Kubernetes accepts"
            );
            diagnostics.push(Diagnostic::error(Code::ObjectSize, message).help(help));
        } else if let Some(diagnostic) = object_size::check(manifest, help) {
            diagnostics.push(diagnostic);
        }
    }
}
