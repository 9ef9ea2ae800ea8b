//! Formats text for a terminal: aligned columns, colours and plurals.

use egress_policy::printable;

/// A cell that is longer than this does not widen its column. It only pushes its own row out of line.
const MAX_WIDTH: usize = 60;

/// Formats each row as a line of aligned columns, with control characters escaped.
pub fn aligned<const N: usize>(rows: &[[String; N]]) -> impl Iterator<Item = String> {
    let widths: [usize; N] = std::array::from_fn(|column| {
        let cells = rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count());
        cells.filter(|width| *width <= MAX_WIDTH).max().unwrap_or(0)
    });
    rows.iter().map(move |row| {
        let line: String = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        printable(line.trim_end())
    })
}

/// Makes untrusted text from a log safe to show. Every character that is not visible is escaped, and text of more than
/// `max_bytes` is cut off with `…`.
pub fn log_text(text: &str, max_bytes: usize) -> String {
    let mut shown = String::new();
    for c in text.chars() {
        if shown.len() >= max_bytes {
            shown.push('…');
            break;
        }
        if c.is_ascii_graphic() { shown.push(c) } else { shown.extend(c.escape_debug()) }
    }
    // A report keeps thousands of these.
    shown.shrink_to_fit();
    shown
}

/// Puts text in a Markdown code span that it cannot end, even within a table.
pub fn code(text: &str) -> String {
    format!("`{}`", printable(text).replace('`', "%60").replace('|', "%7C"))
}

/// Colours text with ANSI escape codes if its field is true.
#[derive(Clone, Copy)]
pub struct Color(pub bool);

impl Color {
    pub fn green(self, text: &str) -> String {
        self.with(32, text)
    }

    pub fn red(self, text: &str) -> String {
        self.with(31, text)
    }

    fn with(self, code: u8, text: &str) -> String {
        if self.0 { format!("\x1b[{code}m{text}\x1b[0m") } else { text.to_owned() }
    }
}

/// Formats a count with its noun, as in `1 rule` or `2 rules`.
pub fn counted(count: impl TryInto<u64>, one: &str, many: &str) -> String {
    let count = count.try_into().unwrap_or(u64::MAX);
    format!("{count} {}", if count == 1 { one } else { many })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_are_padded_to_the_widest_cell_and_control_characters_are_escaped() {
        let rows = [["a", "1"], ["long", "2"]].map(|row| row.map(str::to_owned));
        assert_eq!(aligned(&rows).collect::<Vec<_>>(), ["a     1", "long  2"]);
        assert!(!aligned(&[["\x1b[2J".to_owned()]]).any(|line| line.contains('\x1b')));
    }

    #[test]
    fn an_overlong_cell_does_not_widen_its_column() {
        let rows = [["x".repeat(61), "1".to_owned()], ["ab".to_owned(), "2".to_owned()]];
        assert_eq!(aligned(&rows).last().unwrap(), "ab  2");
    }

    #[test]
    fn text_from_a_log_is_escaped_and_then_shortened() {
        assert_eq!(log_text("é \\\"\n\u{61c}\u{202e}\u{e0041}", 99), r#"é \"\n\u{61c}\u{202e}\u{e0041}"#);
        assert_eq!(["abcd", "abcde", "\x1b\x1b"].map(|text| log_text(text, 4)), ["abcd", "abcd…", "\\u{1b}…"]);
    }

    #[test]
    fn only_a_count_of_one_is_singular() {
        assert_eq!([0, 1, 2].map(|count| counted(count, "rule", "rules")), ["0 rules", "1 rule", "2 rules"]);
    }
}
