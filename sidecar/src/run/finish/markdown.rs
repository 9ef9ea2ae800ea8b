//! Appends the summary to the file of `--summary`, as GitHub's Markdown.

use std::fmt::Write as _;
use std::fs::{File, OpenOptions};
use std::io::Write as _;
use std::path::Path;

use egress_policy::printable;

use super::block_list::Section;
use crate::errors::Fatal;

/// The file is opened before the command starts, so that the command cannot redirect the summary with a link.
pub struct MarkdownFile(File);

impl MarkdownFile {
    pub fn open(path: &Path) -> Result<Self, Fatal> {
        OpenOptions::new().append(true).create(true).open(path).map(Self).map_err(|error| {
            let path = printable(&path.to_string_lossy());
            Fatal::BadInput(format!("cannot open {path}: {error}; give --summary a file that this user can write"))
        })
    }

    pub fn append(&self, sections: &[Section]) {
        if let Err(error) = (&self.0).write_all(markdown(sections).as_bytes()) {
            tracing::warn!("the file of --summary could not be written: {error}");
        }
    }
}

/// Each part starts with a line break, because the file may already end in the middle of a line.
fn markdown(sections: &[Section]) -> String {
    if sections.is_empty() {
        return "\n### egress-sidecar blocked nothing\n".to_owned();
    }
    let mut text = String::new();
    for Section { heading, rows, more } in sections {
        let _ = writeln!(text, "\n### egress-sidecar {heading}\n\n| Destination | To allow it |\n|---|---|");
        for row in rows {
            let _ = writeln!(text, "| {} | {} |", code(&row.blocked), code(&row.advice.replace('`', "")));
        }
        if let Some(more) = more {
            let _ = writeln!(text, "\nThere are {more} more, which `--audit-log` records.");
        }
    }
    text
}

/// Puts one line of text in a code span, where no link, mention or HTML is recognised. The two characters that could
/// end the span or its table cell are percent-encoded.
fn code(text: &str) -> String {
    format!("`{}`", text.replace('`', "%60").replace('|', "%7C"))
}
