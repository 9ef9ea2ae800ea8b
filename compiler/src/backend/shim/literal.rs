//! Writes data as a readable JavaScript literal. Strings are escaped, so that text from a policy cannot become code.

use serde_json::Value;

const WIDTH: usize = 120;

/// Formats `value`. An array or object that does not fit on one line is broken into lines, indented from `indent`.
pub fn literal(value: &Value, indent: usize) -> String {
    // Twenty columns are reserved for the key before the value.
    let room = WIDTH.saturating_sub(indent + 20);
    let line = inline(value);
    let (open, items, close) = match value {
        _ if line.len() <= room => return line,
        Value::Array(items) if items.iter().all(Value::is_string) => ('[', packed_lines(items, room), ']'),
        Value::Array(items) => ('[', items.iter().map(|item| literal(item, indent + 2)).collect(), ']'),
        Value::Object(entries) => {
            let entry = |(name, value): (&String, &Value)| format!("{}: {}", key(name), literal(value, indent + 2));
            ('{', entries.iter().map(entry).collect(), '}')
        }
        _ => return line,
    };
    let margin = " ".repeat(indent);
    let lines: String = items.iter().map(|item| format!("{margin}  {item},\n")).collect();
    format!("{open}\n{lines}{margin}{close}")
}

/// Puts as many items on each line as fit.
fn packed_lines(items: &[Value], room: usize) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for item in items.iter().map(inline) {
        match lines.last_mut() {
            Some(line) if line.len() + item.len() <= room => line.push_str(&format!(", {item}")),
            _ => lines.push(item),
        }
    }
    lines
}

fn inline(value: &Value) -> String {
    match value {
        Value::String(text) => string(text),
        Value::Array(items) => format!("[{}]", items.iter().map(inline).collect::<Vec<_>>().join(", ")),
        Value::Object(entries) => {
            let entries = entries.iter().map(|(name, value)| format!("{}: {}", key(name), inline(value)));
            format!("{{ {} }}", entries.collect::<Vec<_>>().join(", "))
        }
        other => other.to_string(),
    }
}

fn key(name: &str) -> String {
    if name.bytes().all(|byte| byte.is_ascii_alphabetic()) { name.to_owned() } else { string(name) }
}

/// Quotes a string using only ASCII and no `<`, so that it means the same in any encoding and inside a `<script>`
/// element.
fn string(text: &str) -> String {
    let unit = |unit: u16| match u8::try_from(unit) {
        Ok(byte @ b' '..=b'~') if !b"\"\\<".contains(&byte) => char::from(byte).to_string(),
        _ => format!("\\u{unit:04x}"),
    };
    format!("\"{}\"", text.encode_utf16().map(unit).collect::<String>())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn quotes_backslashes_angle_brackets_and_non_ascii_are_escaped() {
        assert_eq!(string("a\"\\<\né😀"), r#""a\u0022\u005c\u003c\u000a\u00e9\ud83d\ude00""#);
    }

    #[test]
    fn a_key_is_quoted_unless_it_has_only_letters() {
        assert_eq!(literal(&json!({"@npm": [1, 2], "ports": true}), 0), r#"{ "@npm": [1, 2], ports: true }"#);
    }

    #[test]
    fn a_long_list_of_strings_is_packed_into_lines() {
        // Each item takes 42 columns with its quotes, so two fit in the 100 columns that are available.
        let item = "x".repeat(40);
        let expected = format!("[\n  \"{item}\", \"{item}\",\n  \"{item}\",\n]");
        assert_eq!(literal(&json!([item, item, item]), 0), expected);
    }
}
