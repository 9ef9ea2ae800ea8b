//! Lays out text for a terminal: columns and colour.

use egress_policy::printable;

/// A longer cell pushes its own row out of line, rather than widening every row.
const MAX_WIDTH: usize = 60;

/// Each row as a line of columns, with any control character escaped.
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

/// Colours text, if it holds true.
#[derive(Clone, Copy)]
pub struct Paint(pub bool);

impl Paint {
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
