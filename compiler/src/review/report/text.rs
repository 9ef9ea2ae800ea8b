//! Prints a report for a terminal.

use super::layout::tables;
use super::overview::{self, TITLE};
use super::summary::Summary;
use super::table::{Column, Kind, Table};

/// A cell that is longer than this does not widen its column. It only pushes its own row out of line.
const MAX_WIDTH: usize = 80;

pub fn render(summary: &Summary) -> String {
    let totals: Vec<String> =
        overview::totals(summary).iter().map(|(label, value)| format!("{label}: {value}")).collect();
    let tables: String = tables(summary).iter().map(table).collect();
    format!("{TITLE}: {}\n{}\n{tables}", overview::scope(summary), totals.join("   "))
}

fn table(table: &Table) -> String {
    let widths: Vec<usize> = table.columns.iter().map(width).collect();
    let line = |cells: &mut dyn Iterator<Item = (&Column, &str)>| {
        let padded = cells.zip(&widths).map(|((column, cell), width)| match column.kind {
            Kind::Number => format!("  {cell:>width$}"),
            Kind::Untrusted | Kind::Words => format!("  {cell:width$}"),
        });
        padded.collect::<String>().trim_end().to_owned() + "\n"
    };
    let mut text = format!("\n{}\n", table.title);
    if !table.columns.is_empty() {
        text += &line(&mut table.columns.iter().map(|column| (column, column.title))).to_uppercase();
    }
    text.extend(table.rows().map(|mut row| line(&mut row)));
    text.extend(table.notes.iter().map(|note| format!("  {note}\n")));
    text
}

fn width(column: &Column) -> usize {
    let cells = column.cells.iter().map(|cell| cell.chars().count()).filter(|width| *width <= MAX_WIDTH);
    cells.fold(column.title.len(), usize::max)
}
