//! Formats diagnostics: with a source excerpt for a terminal, or on one line for a log.

use std::collections::HashMap;
use std::fmt::{self, Write};
use std::ops::Range;

use miette::{GraphicalReportHandler, GraphicalTheme, LabeledSpan, MietteError, MietteSpanContents};
use miette::{SourceCode, SourceSpan, SpanContents};

use super::code::Code;
use super::collection::Diagnostics;
use super::diagnostic::{Diagnostic, Severity};
use super::escape::printable;
use super::source::Location;

const MAX_SHOWN: usize = 200;
/// If a file has more than this many warnings of one kind, they are printed as one.
const MAX_REPEATS: usize = 10;
/// How many bytes are shown on each side of an underline, so that a minified file does not fill the screen.
const MARGIN: usize = 80;
const MAX_UNDERLINED: usize = 240;

/// Escapes text like [`printable`], and leaves out its middle if it is very long.
fn abridged(text: &str) -> String {
    if text.len() <= 600 {
        return printable(text);
    }
    let (head, tail) =
        (text.get(..text.floor_char_boundary(300)), text.get(text.ceil_char_boundary(text.len() - 200)..));
    format!("{}…{}", printable(head.unwrap_or_default()), printable(tail.unwrap_or_default()))
}

/// The lines around one location.
#[derive(Debug)]
struct Excerpt {
    location: Location,
    text: String,
    underline: Range<usize>,
}

impl Excerpt {
    fn new(location: &Location) -> Self {
        let (source, span) = (&location.source, &location.span);
        let all = source.text();
        let start = all.floor_char_boundary(span.start);
        let end = all.floor_char_boundary(span.end.min(start + MAX_UNDERLINED)).max(start);
        let from = all.ceil_char_boundary(source.line_at(start).1.start.max(start.saturating_sub(MARGIN)));
        let to = all.floor_char_boundary(source.line_at(end).1.end.min(end + MARGIN));
        let [before, inside, after] = [from..start, start..end, end..to].map(|range| {
            let lines = all.get(range).unwrap_or_default().split('\n');
            lines.map(|line| printable(&line.replace('\t', "  "))).collect::<Vec<_>>().join("\n")
        });
        let underline = before.len()..before.len() + inside.len();
        let pad = if inside.is_empty() && after.is_empty() { " " } else { "" };
        Self { location: location.clone(), text: format!("{before}{inside}{after}{pad}"), underline }
    }
}

impl SourceCode for Excerpt {
    fn read_span<'a>(
        &'a self,
        _: &SourceSpan,
        _: usize,
        _: usize,
    ) -> Result<Box<dyn SpanContents<'a> + 'a>, MietteError> {
        let (name, span) = (printable(self.location.source.name()), (0, self.text.len()).into());
        let (line, column) = (self.location.line() - 1, self.location.column() - 1);
        let lines = self.text.lines().count();
        Ok(Box::new(MietteSpanContents::new_named(name, self.text.as_bytes(), span, line, column, lines)))
    }
}

/// Adapts a diagnostic to the trait that miette renders.
#[derive(Debug)]
struct MietteReport<'a> {
    diagnostic: &'a Diagnostic,
    excerpt: Option<(Excerpt, &'a str)>,
}

impl fmt::Display for MietteReport<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&abridged(&self.diagnostic.message))
    }
}

impl std::error::Error for MietteReport<'_> {}

impl miette::Diagnostic for MietteReport<'_> {
    fn code<'a>(&'a self) -> Option<Box<dyn fmt::Display + 'a>> {
        Some(Box::new(self.diagnostic.heading()))
    }

    fn severity(&self) -> Option<miette::Severity> {
        (self.diagnostic.severity == Severity::Warning).then_some(miette::Severity::Warning)
    }

    fn help<'a>(&'a self) -> Option<Box<dyn fmt::Display + 'a>> {
        let lines: Vec<String> = self.diagnostic.advice().collect();
        (!lines.is_empty()).then(|| Box::new(lines.join("\n")) as Box<dyn fmt::Display>)
    }

    fn source_code(&self) -> Option<&dyn SourceCode> {
        self.excerpt.as_ref().map(|(excerpt, _)| excerpt as &dyn SourceCode)
    }

    fn labels(&self) -> Option<Box<dyn Iterator<Item = LabeledSpan> + '_>> {
        let (excerpt, label) = self.excerpt.as_ref()?;
        let label = (!label.is_empty()).then(|| abridged(label));
        Some(Box::new(std::iter::once(LabeledSpan::new_primary_with_span(label, excerpt.underline.clone()))))
    }
}

impl Diagnostic {
    fn heading(&self) -> String {
        let severity = if self.severity == Severity::Error { "error" } else { "warning" };
        format!("{severity}[{}]", self.code.as_str())
    }

    /// Returns the suggested fix, followed by a line for each of the other locations involved.
    fn advice(&self) -> impl Iterator<Item = String> {
        let others = self.labels.iter().skip(1).map(|(location, label)| format!("{label} is at {location}"));
        // Only a guardrail's help has several lines. In any other, a line break is the user's text, and is escaped.
        let help = self.help.iter().flat_map(|help| help.split(|c| c == '\n' && self.code == Code::Guardrail));
        help.map(str::to_owned).chain(others).map(|line| abridged(&line))
    }
}

/// Formats the diagnostic on one line, as `file:line: error[code]: message; help`.
impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(location) = self.location() {
            write!(f, "{}: ", printable(&location.to_string()))?;
        }
        write!(f, "{}: {}", self.heading(), abridged(&self.message))?;
        self.advice().try_for_each(|line| write!(f, "; {line}"))
    }
}

impl Diagnostics {
    /// Formats every diagnostic, sorted by file and line. If there are too many, warnings are left out before errors.
    pub fn render(&self, colour: bool) -> String {
        let mut shown = self.grouped();
        shown.sort_by_key(|(diagnostic, _)| diagnostic.severity);
        shown.truncate(MAX_SHOWN);
        shown.sort_by_key(|(diagnostic, _)| diagnostic.location().map(|at| (at.source.name(), at.span.start)));

        let theme = if colour { GraphicalTheme::unicode() } else { GraphicalTheme::unicode_nocolor() };
        let handler = GraphicalReportHandler::new_themed(theme).with_wrap_lines(false).with_links(false);
        let mut text = String::new();
        for (diagnostic, count) in &shown {
            let mut diagnostic = Diagnostic::clone(diagnostic);
            if *count > 1 {
                let _ = write!(diagnostic.message, " (and {} more like it in this file)", count - 1);
            }
            let diagnostic = &diagnostic;
            let excerpt = diagnostic.labels.first().map(|(location, label)| (Excerpt::new(location), label.as_str()));
            let mut rendered = String::new();
            if handler.render_report(&mut rendered, &MietteReport { diagnostic, excerpt }).is_err() {
                rendered = format!("{diagnostic}\n");
            }
            text.extend([rendered.replacen("\n\n", "\n", 1).as_str(), "\n"]);
        }
        let distinct = self.errors() + self.warnings() - self.repeated_errors;
        let hidden = distinct - shown.iter().map(|(_, count)| count).sum::<usize>();
        if hidden > 0 {
            let _ = writeln!(text, "… and {hidden} more");
        }
        text
    }

    /// Returns the diagnostics to print, each with the number of similar warnings that it stands for.
    fn grouped(&self) -> Vec<(&Diagnostic, usize)> {
        let mut counts = HashMap::new();
        for kind in self.iter().filter_map(kind_of_warning) {
            *counts.entry(kind).or_insert(0) += 1;
        }
        let mut grouped = Vec::new();
        for diagnostic in self.iter() {
            match kind_of_warning(diagnostic).and_then(|kind| counts.get_mut(&kind)) {
                Some(0) => {}
                Some(count) if *count > MAX_REPEATS => grouped.push((diagnostic, std::mem::take(count))),
                _ => grouped.push((diagnostic, 1)),
            }
        }
        grouped
    }
}

/// Returns what similar warnings have in common: the file, the code, and the message without its quoted parts.
fn kind_of_warning(diagnostic: &Diagnostic) -> Option<(&str, Code, String)> {
    let location = diagnostic.location().filter(|_| diagnostic.severity == Severity::Warning)?;
    Some((location.source.name(), diagnostic.code, diagnostic.message.split('`').step_by(2).collect()))
}
