//! Reads fields of untyped Kubernetes objects by JSON pointer. As in Kubernetes, an absent field is an empty one.

use egress_policy::Labels;
use serde_json::Value;

pub(crate) fn text<'a>(value: &'a Value, pointer: &str) -> &'a str {
    value.pointer(pointer).and_then(Value::as_str).unwrap_or_default()
}

pub(crate) fn list<'a>(value: &'a Value, pointer: &str) -> &'a [Value] {
    value.pointer(pointer).and_then(Value::as_array).map_or(&[], Vec::as_slice)
}

/// Returns the items of a list, each with its own JSON pointer.
pub(crate) fn items<'a>(value: &'a Value, pointer: &str) -> Vec<(String, &'a Value)> {
    list(value, pointer).iter().enumerate().map(|(index, item)| (format!("{pointer}/{index}"), item)).collect()
}

/// Returns whether a field is present and is neither null nor false.
pub(crate) fn is_set(value: &Value, pointer: &str) -> bool {
    !matches!(value.pointer(pointer), None | Some(Value::Null | Value::Bool(false)))
}

pub(crate) fn labels(value: &Value, pointer: &str) -> Labels {
    let entries = value.pointer(pointer).and_then(Value::as_object).into_iter().flatten();
    entries.filter_map(|(key, value)| Some((key.clone(), value.as_str()?.to_owned()))).collect()
}

/// Returns the pointer to the entry `key` of the map at `pointer`.
pub(crate) fn child(pointer: &str, key: &str) -> String {
    format!("{pointer}/{}", key.replace('~', "~0").replace('/', "~1"))
}

/// Returns whether `predicate` is true for any entry of any map in a value, at any depth.
pub(crate) fn any_entry(value: &Value, predicate: &impl Fn(&str, &Value) -> bool) -> bool {
    match value {
        Value::Object(map) => map.iter().any(|(key, value)| predicate(key, value) || any_entry(value, predicate)),
        Value::Array(items) => items.iter().any(|item| any_entry(item, predicate)),
        _ => false,
    }
}
