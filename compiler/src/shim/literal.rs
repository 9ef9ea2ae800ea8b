//! Writes data as a JavaScript literal for people to read, in which a policy's text can only be text.

use serde_json::Value;

const WIDTH: usize = 120;

/// `value`, with what does not fit on its line broken into lines below `indent`.
pub fn literal(value: &Value, indent: usize) -> String {
    // Room for a key before it.
    let room = WIDTH.saturating_sub(indent + 20);
    let line = inline(value);
    let (open, items, close) = match value {
        _ if line.len() <= room => return line,
        Value::Array(items) if items.iter().all(Value::is_string) => ('[', filled(items, room), ']'),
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

/// As many to a line as fit.
fn filled(items: &[Value], room: usize) -> Vec<String> {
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

/// In ASCII, and with no `<`, so that it is the same text in any encoding and inside a `<script>`.
fn string(text: &str) -> String {
    let unit = |unit: u16| match u8::try_from(unit) {
        Ok(byte @ b' '..=b'~') if !b"\"\\<".contains(&byte) => char::from(byte).to_string(),
        _ => format!("\\u{unit:04x}"),
    };
    format!("\"{}\"", text.encode_utf16().map(unit).collect::<String>())
}
