//! Prints a report as Markdown, for a comment or the summary of a CI job.

use super::layout::tables;
use super::overview::{self, TITLE};
use super::summary::Summary;
use super::table::{Column, Kind, Table};
use crate::review::text::code;

pub fn render(summary: &Summary) -> String {
    let totals: Vec<String> =
        overview::totals(summary).iter().map(|(label, value)| format!("{label}: **{value}**")).collect();
    let tables: String = tables(summary).iter().map(table).collect();
    format!("## {TITLE}\n\n{}\n\n{}\n{tables}", overview::scope(summary), totals.join(" · "))
}

fn table(table: &Table) -> String {
    let mut text = format!("\n### {}\n", table.title);
    if !table.columns.is_empty() {
        let alignment = |column: &Column| if column.kind == Kind::Number { "--:" } else { "---" }.to_owned();
        text += &format!("\n{}", line(table.columns.iter().map(|column| column.title.to_owned())));
        text += &line(table.columns.iter().map(alignment));
    }
    text.extend(table.rows().map(|row| line(row.map(cell))));
    text.extend(table.notes.iter().map(|note| format!("\n{note}\n")));
    text
}

fn cell((column, text): (&Column, &str)) -> String {
    if column.kind == Kind::Untrusted && !text.is_empty() { code(text) } else { text.to_owned() }
}

fn line(cells: impl Iterator<Item = String>) -> String {
    format!("| {} |\n", cells.collect::<Vec<_>>().join(" | "))
}
