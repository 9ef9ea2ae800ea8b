//! Builds and matches Kubernetes label selectors.

use egress_policy::Labels;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{LabelSelector, LabelSelectorRequirement};

/// Returns the selector for objects that have all of these labels. With no labels, it selects everything.
pub(crate) fn match_labels(labels: &Labels) -> LabelSelector {
    LabelSelector { match_labels: Some(labels.clone()).filter(|labels| !labels.is_empty()), match_expressions: None }
}

/// Returns whether a selector selects an object with these labels. A selector that Kubernetes rejects selects nothing.
pub(crate) fn selects(selector: &LabelSelector, labels: &Labels) -> bool {
    selector.match_labels.iter().flatten().all(|(key, value)| labels.get(key) == Some(value))
        && selector.match_expressions.iter().flatten().all(|expression| satisfies(expression, labels))
}

fn satisfies(expression: &LabelSelectorRequirement, labels: &Labels) -> bool {
    let (actual, listed) = (labels.get(&expression.key), expression.values.as_deref().unwrap_or_default());
    let is_listed = actual.is_some_and(|value| listed.contains(value));
    match expression.operator.as_str() {
        "In" => is_listed,
        "NotIn" => !listed.is_empty() && !is_listed,
        "Exists" => listed.is_empty() && actual.is_some(),
        "DoesNotExist" => listed.is_empty() && actual.is_none(),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn selects_web(selector: Value) -> bool {
        selects(&serde_json::from_value(selector).unwrap(), &Labels::from([("app".to_owned(), "web".to_owned())]))
    }

    #[test]
    fn every_label_must_match_and_an_empty_selector_selects_everything() {
        assert!(selects_web(json!({})));
        assert!(selects_web(json!({"matchLabels": {"app": "web"}})));
        assert!(!selects_web(json!({"matchLabels": {"app": "web", "team": "red"}})));
    }

    #[test]
    fn each_operator_has_its_kubernetes_meaning() {
        let cases = [
            ("app", "In", json!(["db", "web"]), true),
            ("team", "In", json!(["red"]), false),
            ("app", "NotIn", json!(["web"]), false),
            ("team", "NotIn", json!(["red"]), true),
            ("app", "Exists", json!(null), true),
            ("team", "Exists", json!(null), false),
            ("app", "DoesNotExist", json!(null), false),
            ("team", "DoesNotExist", json!([]), true),
            // The API server rejects the following three.
            ("team", "NotIn", json!([]), false),
            ("app", "Exists", json!(["web"]), false),
            ("app", "Equals", json!(["web"]), false),
        ];
        for (key, operator, values, expected) in cases {
            let selector = json!({"matchExpressions": [{"key": key, "operator": operator, "values": values}]});
            assert_eq!(selects_web(selector.clone()), expected, "{selector}");
        }
    }
}
