//! Recognises `# egress-ignore: CODE, CODE` comments, which silence a warning. The comment must be on the warning's
//! line, or alone on the line above it.

use super::diagnostic::{Diagnostic, Severity};

/// Longer lines are not searched. Otherwise a minified file would be read in full for each of its warnings.
const MAX_LINE: usize = 1000;

pub(crate) fn is_silenced(diagnostic: &Diagnostic) -> bool {
    let Some(location) = diagnostic.location().filter(|_| diagnostic.severity == Severity::Warning) else {
        return false;
    };
    let source = &location.source;
    let warning_line = source.line_at(location.span.start).1;
    let above = warning_line.start.checked_sub(1).map(|offset| source.line_at(offset).1);
    let text = |line: std::ops::Range<usize>| source.text().get(line).filter(|line| line.len() <= MAX_LINE);
    let above = above.and_then(text).filter(|line| line.trim_start().starts_with(['#', '/']));
    let lines = text(warning_line).into_iter().chain(above);
    let lists =
        lines.filter_map(|line| Some(line.split_once("# egress-ignore:").or(line.split_once("// egress-ignore:"))?.1));
    lists.flat_map(|codes| codes.split([',', ' ', '\t'])).any(|code| code == diagnostic.code.as_str())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::diagnostics::{Code, Source};

    fn warning_at_rule(text: &str) -> Diagnostic {
        let start = text.find("rule").unwrap();
        Diagnostic::warning(Code::AnyPort, "").at(&Source::new("policy.yaml", text).locate(start..start + 4), "")
    }

    #[test]
    fn comment_silences_its_own_line_or_the_next_for_the_listed_codes() {
        for (text, expected) in [
            ("rule # egress-ignore: any-port", true),
            ("# egress-ignore: host-bits, any-port\nrule", true),
            ("// egress-ignore: any-port\nrule", true),
            ("other # egress-ignore: any-port\nrule", false),
            ("# egress-ignore: any-port\n\nrule", false),
            ("rule # egress-ignore: host-bits", false),
        ] {
            assert_eq!(is_silenced(&warning_at_rule(text)), expected, "{text}");
        }
    }

    #[test]
    fn errors_cannot_be_silenced() {
        let warning = warning_at_rule("rule # egress-ignore: any-port");
        assert!(!is_silenced(&Diagnostic { severity: Severity::Error, ..warning }));
    }
}
