//! Writes block YAML that has the same meaning in YAML 1.1, which kubectl uses, and in YAML 1.2.
//!
//! A string is left unquoted only when it is a plain word, so no text can change the document's structure or a value's
//! type.

use std::fmt::Write;

use serde_json::Value;

const KEYWORDS: [&str; 9] = ["y", "n", "yes", "no", "on", "off", "true", "false", "null"];

/// Writes a value as a YAML document.
pub fn to_string(value: &Value) -> String {
    let mut text = String::new();
    match value {
        Value::Object(map) if !map.is_empty() => block(&mut text, value, 0, true),
        Value::Array(items) if !items.is_empty() => block(&mut text, value, 0, true),
        _ => text.extend([inline(value), "\n".to_owned()]),
    }
    text
}

/// Writes a map or list that is not empty. With `is_indented`, the caller has already indented the first line.
fn block(text: &mut String, value: &Value, indent: usize, mut is_indented: bool) {
    let mut line = |text: &mut String, head: &str| {
        let _ = write!(text, "{:1$}{head}", "", if std::mem::take(&mut is_indented) { 0 } else { indent });
    };
    for (key, value) in value.as_object().into_iter().flatten() {
        line(text, &format!("{}:", scalar(key)));
        if is_block(value) {
            text.push('\n');
            block(text, value, indent + 2, false);
        } else {
            leaf(text, value, indent + 2);
        }
    }
    for item in value.as_array().into_iter().flatten() {
        line(text, "-");
        if is_block(item) {
            text.push(' ');
            block(text, item, indent + 2, true);
        } else {
            leaf(text, item, indent + 2);
        }
    }
}

fn is_block(value: &Value) -> bool {
    value.as_object().is_some_and(|map| !map.is_empty()) || value.as_array().is_some_and(|items| !items.is_empty())
}

fn leaf(text: &mut String, value: &Value, indent: usize) {
    let Some(lines) = value.as_str().filter(|string| fits_literal_block(string)) else {
        return text.extend([" ", &inline(value), "\n"]);
    };
    text.push_str(if lines.ends_with('\n') { " |\n" } else { " |-\n" });
    for line in lines.lines() {
        let _ = writeln!(text, "{:1$}{line}", "", if line.is_empty() { 0 } else { indent });
    }
}

/// Returns whether a literal block (`|` or `|-`) represents this string exactly.
fn fits_literal_block(string: &str) -> bool {
    string.contains('\n')
        && !string.starts_with(char::is_whitespace)
        && !string.strip_suffix('\n').unwrap_or(string).ends_with(char::is_whitespace)
        && string.chars().all(|c| c == '\n' || !needs_escape(c))
}

fn needs_escape(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}')
}

/// Writes any value on one line, in flow style.
pub fn inline(value: &Value) -> String {
    match value {
        Value::String(string) => scalar(string),
        Value::Array(items) => format!("[{}]", items.iter().map(inline).collect::<Vec<_>>().join(", ")),
        Value::Object(map) => {
            let entries = map.iter().map(|(key, value)| format!("{}: {}", scalar(key), inline(value)));
            format!("{{{}}}", entries.collect::<Vec<_>>().join(", "))
        }
        _ => value.to_string(),
    }
}

/// Writes a string as one YAML scalar, which is also safe inside `[…]` and `{…}`.
pub fn scalar(string: &str) -> String {
    let word = string.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._/-".contains(&byte));
    // YAML has no number or date with a `/` in it, so IPv4 CIDRs need no quotes.
    let textual = string.starts_with(|c: char| c.is_ascii_alphabetic() || c == '/')
        || (string.starts_with(|c: char| c.is_ascii_digit()) && string.contains('/'));
    if word && textual && !KEYWORDS.iter().any(|keyword| keyword.eq_ignore_ascii_case(string)) {
        return string.to_owned();
    }
    let mut quoted = String::from('"');
    for c in string.chars() {
        match c {
            '"' | '\\' => quoted.extend(['\\', c]),
            '\n' => quoted.push_str("\\n"),
            _ if needs_escape(c) => quoted.push_str(&format!("\\u{:04x}", u32::from(c))),
            _ => quoted.push(c),
        }
    }
    quoted + "\""
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn strings_that_yaml_would_read_as_something_else_are_quoted() {
        for text in ["yes", "Off", "null", "1.10", "0644", "*.example", "a: b", "2001:db8::/32", "", "#a"] {
            assert_eq!(scalar(text), format!("\"{text}\""));
        }
        for text in ["api.example", "198.51.100.0/24", "/etc/egress"] {
            assert_eq!(scalar(text), text);
        }
    }

    #[test]
    fn nested_values_are_indented_and_multiline_text_becomes_a_literal_block() {
        let value = json!({"items": [{"name": "a", "ports": [1]}, []], "text": "one\ntwo\n", "padded": " a\nb"});
        let expected =
            "items:\n  - name: a\n    ports:\n      - 1\n  - []\ntext: |\n  one\n  two\npadded: \" a\\nb\"\n";
        assert_eq!(to_string(&value), expected);
    }
}
