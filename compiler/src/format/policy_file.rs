//! Writes a policy as people write one: YAML with one rule a line.

use egress_policy::{Policy, write};
use serde_json::Value;

use super::yaml;

/// Writes a policy as YAML. A note that is not empty becomes a comment after the rule that has the same index.
pub fn to_yaml(policy: &Policy, notes: &[String]) -> String {
    document_to_yaml(&write::policy(policy), notes)
}

/// Does the same as [`to_yaml`], for a policy that is already in its JSON form.
pub fn document_to_yaml(policy: &Value, notes: &[String]) -> String {
    let mut text = String::new();
    for (key, value) in policy.as_object().into_iter().flatten() {
        let Value::Array(items) = value else {
            text.push_str(&format!("{key}: {}\n", yaml::inline(value)));
            continue;
        };
        text.push_str(&format!("{key}:\n"));
        for (index, item) in items.iter().enumerate() {
            let note = notes.get(index).filter(|note| key == "egress" && !note.is_empty());
            let comment = note.map(|note| format!(" # {note}")).unwrap_or_default();
            text.push_str(&format!("  - {}{comment}\n", yaml::inline(item)));
        }
    }
    text
}
