//! Writes values as CEL literals. A JSON string is a valid CEL string, so no text can escape its quotes.

use serde_json::{Map, Value, json};

/// Writes a list of strings.
pub(crate) fn strings(items: impl IntoIterator<Item = impl ToString>) -> String {
    let quoted: Vec<String> = items.into_iter().map(|item| Value::from(item.to_string()).to_string()).collect();
    format!("[{}]", quoted.join(", "))
}

/// Writes any value. Kubernetes accepts only maps whose values all have one type, so the values of a mixed map are
/// wrapped in `dyn`.
pub(crate) fn literal(value: &Value) -> String {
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

/// Writes a map like [`literal`] does, with each entry on its own line.
pub(crate) fn multiline_map(map: &Value) -> String {
    let entry = |(key, value): (&String, &Value)| format!("  {}: dyn({})", Value::from(key.as_str()), literal(value));
    format!("{{\n{}\n}}", map.as_object().into_iter().flatten().map(entry).collect::<Vec<_>>().join(",\n"))
}

/// Kubernetes refuses to parse an expression with more characters than this.
pub(crate) const MAX_EXPRESSION: usize = 100_000;

/// Splits a map that may be too long for one expression into variables named `name0`, `name1` and so on.
///
/// Returns the variables, and a function that writes the expression to look up a key in them. That expression has an
/// optional value.
pub(crate) fn split_map(name: &str, map: &Value) -> (Vec<(String, String)>, impl Fn(&str) -> String + use<>) {
    let (mut parts, mut length) = (vec![Map::new()], 0);
    for (key, value) in map.as_object().into_iter().flatten() {
        let entry = multiline_map(&json!({key: value})).len();
        if length > 0 && length + entry > MAX_EXPRESSION / 2 {
            parts.push(Map::new());
            length = 0;
        }
        length += entry;
        parts.last_mut().map(|part| part.insert(key.clone(), value.clone()));
    }
    let variable = |(number, part): (usize, Map<_, _>)| {
        (format!("{name}{number}"), format!("dyn({})", multiline_map(&part.into())))
    };
    let variables: Vec<(String, String)> = parts.into_iter().enumerate().map(variable).collect();
    let names: Vec<String> = variables.iter().map(|(name, _)| name.clone()).collect();
    let look_up = move |key: &str| {
        let mut lookups = names.iter().map(|name| format!("variables.{name}[?({key})]"));
        let first = lookups.next().unwrap_or_default();
        lookups.fold(first, |earlier, lookup| format!("{earlier}\n  .or({lookup})"))
    };
    (variables, look_up)
}

/// Writes an expression that is true if all `conditions` are true for every container `c` in the list `variable`.
pub(crate) fn all_containers(variable: &str, conditions: &[&str]) -> String {
    format!("variables.{variable}.all(c,\n  {})", conditions.join(" &&\n  "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_and_line_breaks_stay_inside_the_string() {
        assert_eq!(strings(["a\"] || true", "b\n"]), r#"["a\"] || true", "b\n"]"#);
    }

    #[test]
    fn only_a_map_with_other_values_than_strings_is_made_dynamic() {
        assert_eq!(literal(&json!({"a": "b"})), r#"{"a": "b"}"#);
        assert_eq!(literal(&json!({"a": "b", "c": 1})), r#"{"a": dyn("b"), "c": dyn(1)}"#);
    }

    #[test]
    fn long_map_is_split_into_expressions_that_kubernetes_accepts() {
        let map: Value = (0..300).map(|index| (format!("key-{index}"), "x".repeat(1000))).collect();
        let (variables, look_up) = split_map("part", &map);
        assert!(variables.iter().all(|(_, expression)| expression.len() < MAX_EXPRESSION));
        assert_eq!(variables.iter().map(|(_, expression)| expression.matches("key-").count()).sum::<usize>(), 300);
        assert!(variables.iter().all(|(name, _)| look_up("k").contains(&format!("variables.{name}[?(k)]"))));
    }
}
