//! Escapes text from an input file before it is printed.

/// Users' text, made safe for a terminal or a log line: controls and invisible characters are escaped.
pub fn printable(text: &str) -> String {
    let hidden =
        |c| matches!(c, '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}');
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() || hidden(c) { shown.extend(c.escape_default()) } else { shown.push(c) }
    }
    shown
}
