//! Writes values as CEL literals. JSON's strings are CEL's too, so no text can leave its quotes.

use serde_json::Value;

/// A list of strings.
pub(super) fn strings(items: impl IntoIterator<Item = impl ToString>) -> String {
    let quoted: Vec<String> = items.into_iter().map(|it| Value::from(it.to_string()).to_string()).collect();
    format!("[{}]", quoted.join(", "))
}

/// Any value. Kubernetes takes only maps whose values have one type, so those of a mixed map are made `dyn`.
pub(super) fn literal(value: &Value) -> String {
    match value {
        Value::Array(items) => format!("[{}]", items.iter().map(literal).collect::<Vec<_>>().join(", ")),
        Value::Object(map) => {
            let is_mixed = !map.values().all(Value::is_string);
            let entry = |(key, value): (&String, &Value)| {
                let (key, value) = (Value::from(key.as_str()), literal(value));
                if is_mixed { format!("{key}: dyn({value})") } else { format!("{key}: {value}") }
            };
            format!("{{{}}}", map.iter().map(entry).collect::<Vec<_>>().join(", "))
        }
        _ => value.to_string(),
    }
}

/// Like [`literal`], with each entry of a map on a line of its own.
pub(super) fn spread(map: &Value) -> String {
    let entry = |(key, value): (&String, &Value)| format!("  {}: dyn({})", Value::from(key.as_str()), literal(value));
    format!("{{\n{}\n}}", map.as_object().into_iter().flatten().map(entry).collect::<Vec<_>>().join(",\n"))
}
