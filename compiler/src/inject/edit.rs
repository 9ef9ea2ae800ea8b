//! Edits the lists and maps of a user's object by JSON pointer, and reports a value that has the wrong type.

use serde_json::{Map, Value, json};

use crate::spec::problem::Problem;

/// Returns the map at a pointer. It creates the map, and those around it, if they are absent or null.
pub(super) fn map_at<'a>(root: &'a mut Value, pointer: &str) -> Result<&'a mut Map<String, Value>, Problem> {
    value_or_insert(root, pointer, json!({}))?.as_object_mut().ok_or_else(|| wrong_type(pointer, "a map"))
}

/// Like [`map_at`], for a list.
pub(super) fn list_at<'a>(root: &'a mut Value, pointer: &str) -> Result<&'a mut Vec<Value>, Problem> {
    value_or_insert(root, pointer, json!([]))?.as_array_mut().ok_or_else(|| wrong_type(pointer, "a list"))
}

/// Removes the items that `keep` rejects from the list at a pointer, and the list itself if that leaves it empty.
pub(super) fn retain(root: &mut Value, pointer: &str, keep: impl Fn(&Value) -> bool) {
    if let Some(items) = root.pointer_mut(pointer).and_then(Value::as_array_mut) {
        items.retain(keep);
        remove_if_empty(root, pointer);
    }
}

/// Removes the list or map at a pointer if it is empty.
pub(super) fn remove_if_empty(root: &mut Value, pointer: &str) {
    let is_empty = root.pointer(pointer).is_some_and(|value| *value == json!([]) || *value == json!({}));
    if let Some((parent, key)) = pointer.rsplit_once('/').filter(|_| is_empty)
        && let Some(map) = root.pointer_mut(parent).and_then(Value::as_object_mut)
    {
        map.shift_remove(key);
    }
}

fn value_or_insert<'a>(root: &'a mut Value, pointer: &str, empty: Value) -> Result<&'a mut Value, Problem> {
    if let Some((parent, key)) = pointer.rsplit_once('/').filter(|_| root.pointer(pointer).is_none_or(Value::is_null)) {
        let map = map_at(root, parent)?;
        // People write `metadata` before `spec`.
        let position = if key == "metadata" && !map.contains_key(key) { 0 } else { map.len() };
        match map.get_mut(key) {
            Some(null) => *null = empty,
            None => drop(map.shift_insert(position, key.to_owned(), empty)),
        }
    }
    root.pointer_mut(pointer).ok_or_else(|| wrong_type(pointer, "a map"))
}

fn wrong_type(pointer: &str, expected: &str) -> Problem {
    Problem::new(pointer, format!("this must be {expected}"), "check the indentation, and any `-` before it")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn absent_and_null_values_are_created_and_other_types_are_never_overwritten() {
        let mut pod = json!({"spec": {"volumes": null, "hostname": "a"}});
        list_at(&mut pod, "/spec/volumes").unwrap().push(json!(1));
        map_at(&mut pod, "/metadata/labels").unwrap();
        assert_eq!(list_at(&mut pod, "/spec/hostname/items").unwrap_err().at, "/spec/hostname");
        assert_eq!(pod.to_string(), r#"{"metadata":{"labels":{}},"spec":{"volumes":[1],"hostname":"a"}}"#);
    }
}
