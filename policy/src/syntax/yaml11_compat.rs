//! Rewrites syntax that kubectl's YAML 1.1 parser accepts and YAML 1.2 forbids. Line numbers stay the same.

use std::ops::Range;

use granit_parser::{ErrorKind, Parser, ScanError};

/// Each rewrite parses its document again. Parsing this many bytes in total takes a few seconds.
const MAX_BYTES_PARSED: usize = 128 << 20;

/// Fixes as many syntax errors as it can. The caller's own parse reports any that remain.
pub(crate) fn to_yaml_1_2(text: &str) -> String {
    let (mut rewritten, mut budget) = (String::new(), MAX_BYTES_PARSED);
    for document in documents(text) {
        let mut document = document.to_owned();
        while let Some(error) = Parser::new_from_str(&document).find_map(Result::err) {
            let Some((span, replacement)) = fix_for(&document, &error) else { break };
            let Some(left) = budget.checked_sub(span.end) else { break };
            budget = left;
            document.replace_range(span, replacement);
        }
        rewritten.push_str(&document);
    }
    rewritten
}

/// Splits the text before each line that starts with `---`.
fn documents(text: &str) -> impl Iterator<Item = &str> {
    let is_marker = |at: &usize| text.get(at + 3..).is_some_and(|rest| rest.starts_with([' ', '\n']));
    let boundaries = text.match_indices("\n---").map(|(at, _)| at + 1).filter(is_marker);
    let boundaries: Vec<usize> = [0].into_iter().chain(boundaries).chain([text.len()]).collect();
    (1..boundaries.len()).filter_map(move |index| text.get(*boundaries.get(index - 1)?..*boundaries.get(index)?))
}

/// Returns the byte range to replace and its replacement, if the error is one that kubectl tolerates.
fn fix_for(text: &str, error: &ScanError) -> Option<(Range<usize>, &'static str)> {
    let at = error.marker().byte_offset()?;
    let (before, rest) = text.split_at_checked(at)?;
    match error.kind() {
        // `[-f, -, x]`
        ErrorKind::PlainScalarStartsWithDashFlowIndicator if rest.starts_with('-') => Some((at..at + 1, "\"-\"")),
        // `"x"#comment`, and the same after a bracket, a comma or `|`
        ErrorKind::CommentNotSeparated if rest.starts_with('#') => Some((at..at, " ")),
        // `"it\'s"`
        ErrorKind::UnknownQuotedScalarEscape => {
            let backslash = at + escaped_apostrophe(rest)?;
            Some((backslash..backslash + 1, ""))
        }
        // A line inside brackets is indented with tabs.
        ErrorKind::TabInBlockIndentation | ErrorKind::TabInIndentation | ErrorKind::TabInPlainScalar => {
            let start = before.rfind('\n')? + 1;
            let line = text.get(start..)?;
            let indent = line.len() - line.trim_start_matches([' ', '\t']).len();
            let has_tab = line.get(..indent)?.contains('\t');
            (has_tab && ends_inside_brackets(text.get(..start)?)).then_some((start..start + indent, " "))
        }
        // `*alias: value`
        ErrorKind::UnknownAnchor if rest.starts_with('*') => {
            let colon = at + rest.split_whitespace().next()?.strip_suffix(':')?.len();
            Some((colon..colon, " "))
        }
        _ => None,
    }
}

/// Returns the offset of the first `\'` in a double-quoted string, unless the string ends before one.
fn escaped_apostrophe(quoted: &str) -> Option<usize> {
    let mut characters = quoted.char_indices().skip(1);
    while let Some((at, character)) = characters.next() {
        if character == '"' {
            return None;
        }
        if character == '\\' && characters.next()?.1 == '\'' {
            return Some(at);
        }
    }
    None
}

fn ends_inside_brackets(text: &str) -> bool {
    Parser::new_from_str(text).find_map(Result::err).is_some_and(|error| {
        matches!(
            error.kind(),
            ErrorKind::UnclosedFlowCollection { .. }
                | ErrorKind::UnexpectedEofFlowSequence
                | ErrorKind::UnexpectedEofFlowMapping
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn syntax_that_only_yaml_1_1_accepts_is_rewritten() {
        for (text, expected) in [
            ("a: [-f, -, x]\n", "a: [-f, \"-\", x]\n"),
            ("a: \"x\"#comment\n", "a: \"x\" #comment\n"),
            ("a: 1\n---\nb: \"it\\'s\"\n", "a: 1\n---\nb: \"it's\"\n"),
            ("a: [unclosed\n", "a: [unclosed\n"),
        ] {
            assert_eq!(to_yaml_1_2(text), expected);
        }
    }
}
