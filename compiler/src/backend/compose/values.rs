//! Builds and edits the values of a Compose file.

use serde_json::{Map, Value};

/// Escapes `$`, which Compose would read as the start of a variable.
pub(super) fn escape_dollars(text: &str) -> String {
    text.replace('$', "$$")
}

/// Merges the entries of two maps. A part that is not a map adds nothing.
pub(super) fn merge_maps(parts: [Value; 2]) -> Value {
    Value::Object(
        parts.iter().filter_map(Value::as_object).flatten().map(|(key, value)| (key.clone(), value.clone())).collect(),
    )
}

/// Adds items to the list at `key` of a map, and creates the list if it is absent.
pub(super) fn append(map: &mut Value, key: &str, items: impl IntoIterator<Item = Value>) {
    let Some(map) = map.as_object_mut() else { return };
    match map.entry(key).or_insert(Value::Null) {
        Value::Array(list) => list.extend(items),
        other => *other = items.into_iter().collect(),
    }
}

/// Adds entries to the map at `key`, and creates that map if it is absent.
pub(super) fn merge_into(service: &mut Map<String, Value>, key: &str, entries: Value) {
    let slot = service.entry(key).or_insert(Value::Null);
    *slot = merge_maps([slot.take(), entries]);
}
