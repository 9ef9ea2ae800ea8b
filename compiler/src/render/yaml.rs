//! Writes block YAML that reads the same under YAML 1.1, which kubectl uses, and YAML 1.2.
//!
//! A string goes unquoted only when it is plainly a word, so no text can change the document's structure or type.

use std::fmt::Write;

use serde_json::Value;

const KEYWORDS: [&str; 9] = ["y", "n", "yes", "no", "on", "off", "true", "false", "null"];

pub fn to_string(value: &Value) -> String {
    let mut text = String::new();
    match value {
        Value::Object(map) if !map.is_empty() => block(&mut text, value, 0, true),
        Value::Array(items) if !items.is_empty() => block(&mut text, value, 0, true),
        _ => text.extend([inline(value), "\n".to_owned()]),
    }
    text
}

/// Writes a map or list that is not empty. With `started`, its first line is indented already.
fn block(text: &mut String, value: &Value, indent: usize, mut started: bool) {
    let mut line = |text: &mut String, head: &str| {
        let _ = write!(text, "{:1$}{head}", "", if std::mem::take(&mut started) { 0 } else { indent });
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
    let Some(lines) = value.as_str().filter(|string| suits_literal(string)) else {
        return text.extend([" ", &inline(value), "\n"]);
    };
    text.push_str(if lines.ends_with('\n') { " |\n" } else { " |-\n" });
    for line in lines.lines() {
        let _ = writeln!(text, "{:1$}{line}", "", if line.is_empty() { 0 } else { indent });
    }
}

/// Whether a literal block holds this string exactly, with no indicator but `-`.
fn suits_literal(string: &str) -> bool {
    string.contains('\n')
        && !string.starts_with(char::is_whitespace)
        && !string.strip_suffix('\n').unwrap_or(string).ends_with(char::is_whitespace)
        && string.chars().all(|c| c == '\n' || !needs_escape(c))
}

fn needs_escape(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}')
}

/// Any value on one line, in flow style.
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

/// A string as one YAML scalar, safe inside `[…]` and `{…}` too.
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
