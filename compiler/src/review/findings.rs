//! Formats the findings of `check` for programs: as plain JSON, and as SARIF 2.1.0 for code scanning.

use std::collections::BTreeSet;
use std::sync::Arc;

use egress_policy::{Code, Diagnostic, Location, Severity};
use serde_json::{Value, json};

/// The findings, sorted by file and position, each with its column number.
pub struct Findings<'a>(Vec<(&'a Diagnostic, usize)>);

fn level(diagnostic: &Diagnostic) -> &'static str {
    if diagnostic.severity == Severity::Error { "error" } else { "warning" }
}

impl<'a> Findings<'a> {
    pub fn new(diagnostics: impl Iterator<Item = &'a Diagnostic>) -> Self {
        let mut sorted: Vec<&Diagnostic> = diagnostics.collect();
        sorted.sort_by_key(|diagnostic| diagnostic.location().map(|at| (at.source.name(), at.span.start)));
        // Each column is counted from the previous finding. Otherwise a minified file, which is a single line, would
        // take quadratic time.
        let mut last: Option<(&Location, usize)> = None;
        let mut column = |at: &'a Location| {
            let on_this_line =
                last.filter(|(last, _)| Arc::ptr_eq(&last.source, &at.source) && last.line() == at.line());
            let onward = on_this_line.and_then(|(last, column)| {
                Some(column + at.source.text().get(last.span.start..at.span.start)?.chars().count())
            });
            last.insert((at, onward.unwrap_or_else(|| at.column()))).1
        };
        Self(sorted.into_iter().map(|diagnostic| (diagnostic, diagnostic.location().map_or(1, &mut column))).collect())
    }

    pub fn json(&self) -> Value {
        let entry = |(diagnostic, column): &(&Diagnostic, usize)| {
            json!({
                "severity": level(diagnostic),
                "code": diagnostic.code.as_str(),
                "message": diagnostic.message,
                "help": diagnostic.help,
                "file": diagnostic.location().map(|at| at.source.name()),
                "line": diagnostic.location().map(Location::line),
                "column": diagnostic.location().map(|_| column),
            })
        };
        self.0.iter().map(entry).collect()
    }

    pub fn sarif(&self) -> Value {
        let codes: BTreeSet<Code> = self.0.iter().map(|(diagnostic, _)| diagnostic.code).collect();
        let rule = |code: &Code| json!({"id": code.as_str(), "shortDescription": {"text": code.summary()}});
        let result = |(diagnostic, column): &(&Diagnostic, usize)| {
            let physical_location = |at: &Location| {
                let region = json!({"startLine": at.line(), "startColumn": column});
                json!({"physicalLocation": {"artifactLocation": {"uri": uri(at.source.name())}, "region": region}})
            };
            let help = diagnostic.help.as_ref().map(|help| format!("; {help}")).unwrap_or_default();
            json!({
                "ruleId": diagnostic.code.as_str(),
                "level": level(diagnostic),
                "message": {"text": without_links(&(diagnostic.message.clone() + &help))},
                "locations": diagnostic.location().map(physical_location).as_slice(),
            })
        };
        let rules: Vec<Value> = codes.iter().map(rule).collect();
        let mut log = json!({ "$schema": "https://json.schemastore.org/sarif-2.1.0.json",
            "version": "2.1.0",
            "runs": [{
                "tool": {"driver": {"name": "egress-compile", "version": env!("CARGO_PKG_VERSION"), "rules": rules}},
                "columnKind": "unicodeCodePoints",
                "results": [],
            }],
        });
        // The results are moved in afterwards, because `json!` would copy them once for each level of nesting.
        if let Some(results) = log.pointer_mut("/runs/0/results") {
            *results = self.0.iter().map(result).collect();
        }
        log
    }
}

/// SARIF reads `[text](target)` in a message as a link, and text from a policy must not become one.
fn without_links(text: &str) -> String {
    text.replace("](", "] (")
}

/// Converts a path to a URI reference. A relative path stays relative, and an absolute path becomes a `file:` URI.
fn uri(path: &str) -> String {
    let encoded = path.trim_start_matches("./").bytes().map(|byte| match byte {
        _ if byte.is_ascii_alphanumeric() || b"-._~/".contains(&byte) => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    });
    [if path.starts_with('/') { "file://" } else { "" }.to_owned()].into_iter().chain(encoded).collect()
}

#[cfg(test)]
mod tests {
    use egress_policy::Source;

    use super::*;

    #[test]
    fn paths_become_percent_encoded_uri_references() {
        assert_eq!(
            ["./my policies/é.yaml", "/tmp/a.yaml"].map(uri),
            ["my%20policies/%C3%A9.yaml", "file:///tmp/a.yaml"]
        );
    }

    #[test]
    fn findings_are_sorted_and_columns_count_characters() {
        let source = Source::new("a.yaml", "é é x\ny");
        let at = |offset: usize| Diagnostic::warning(Code::AnyPort, "").at(&source.locate(offset..offset), "");
        let diagnostics = [at(8), at(6), at(3)];
        let columns: Vec<usize> = Findings::new(diagnostics.iter()).0.iter().map(|(_, column)| *column).collect();
        assert_eq!(columns, [3, 5, 1]);
    }
}
