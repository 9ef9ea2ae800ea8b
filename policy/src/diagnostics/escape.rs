//! Escapes text from an input file before it is printed.

/// Escapes control characters and invisible characters, so that a user's text is safe in a terminal or a log line.
pub fn printable(text: &str) -> String {
    let is_invisible =
        |c| matches!(c, '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}');
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() || is_invisible(c) { shown.extend(c.escape_default()) } else { shown.push(c) }
    }
    shown
}
