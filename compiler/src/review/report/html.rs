//! Prints a report as one HTML file, which has no script and loads nothing.

use super::chart;
use super::layout::tables;
use super::overview::{self, TITLE};
use super::summary::Summary;
use super::table::{Column, Kind, Table};

const STYLE: &str = include_str!("style.css");
/// Escaping already keeps text from a log inert. With this, a mistake in it could still run or load nothing.
const CONTENT_SECURITY_POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'";

pub fn render(summary: &Summary) -> String {
    let total = |(label, value): (&str, String)| {
        format!("<div class=\"{}\"><dt>{label}</dt><dd>{value}</dd></div>\n", chart::class(label))
    };
    let totals: String = overview::totals(summary).into_iter().map(total).collect();
    let (scope, chart) = (overview::scope(summary), chart::render(summary));
    let tables: String = tables(summary).iter().map(table).collect();
    format!(
        r#"<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{CONTENT_SECURITY_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{TITLE}</title>
<style>
{STYLE}</style>
</head>
<body>
<header><h1>{TITLE}</h1><p>{scope}</p></header>
<dl>
{totals}</dl>
{chart}{tables}</body>
</html>
"#
    )
}

fn table(table: &Table) -> String {
    let class = |column: &Column| match column.kind {
        Kind::Untrusted => "",
        Kind::Words => " class=\"words\"",
        Kind::Number => " class=\"number\"",
    };
    let mut html = format!("<section>\n<h2>{}</h2>\n", table.title);
    if !table.columns.is_empty() {
        html += "<div class=\"scroll\"><table>\n<thead><tr>";
        html.extend(table.columns.iter().map(|column| format!("<th{}>{}</th>", class(column), column.title)));
        html += "</tr></thead>\n<tbody>\n";
        for row in table.rows() {
            let cells: String =
                row.map(|(column, cell)| format!("<td{}>{}</td>", class(column), escape(cell))).collect();
            html += &format!("<tr>{cells}</tr>\n");
        }
        html += "</tbody>\n</table></div>\n";
    }
    html.extend(table.notes.iter().map(|note| format!("<p>{}</p>\n", escape(note))));
    html + "</section>\n"
}

/// Escapes text for an element's content. No text from a log is ever put in an attribute.
fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
