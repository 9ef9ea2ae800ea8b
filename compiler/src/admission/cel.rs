//! Writes values as CEL literals. JSON's strings are CEL's too, so no text can leave its quotes.

use serde_json::{Map, Value, json};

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

/// Kubernetes parses no expression of more characters than this.
pub(super) const MAX_EXPRESSION: usize = 100_000;

/// Variables named `name` and a number, which together hold a map that may be too long for one expression. Also
/// returns an expression that looks up a key among them, and gives an optional value.
pub(super) fn table(name: &str, map: &Value) -> (Vec<(String, String)>, impl Fn(&str) -> String + use<>) {
    let (mut parts, mut length) = (vec![Map::new()], 0);
    for (key, value) in map.as_object().into_iter().flatten() {
        let entry = spread(&json!({key: value})).len();
        if length > 0 && length + entry > MAX_EXPRESSION / 2 {
            parts.push(Map::new());
            length = 0;
        }
        length += entry;
        parts.last_mut().map(|part| part.insert(key.clone(), value.clone()));
    }
    let variable =
        |(number, part): (usize, Map<_, _>)| (format!("{name}{number}"), format!("dyn({})", spread(&part.into())));
    let variables: Vec<(String, String)> = parts.into_iter().enumerate().map(variable).collect();
    let names: Vec<String> = variables.iter().map(|(name, _)| name.clone()).collect();
    let look_up = move |key: &str| {
        let mut lookups = names.iter().map(|name| format!("variables.{name}[?({key})]"));
        let first = lookups.next().unwrap_or_default();
        lookups.fold(first, |earlier, lookup| format!("{earlier}\n  .or({lookup})"))
    };
    (variables, look_up)
}
