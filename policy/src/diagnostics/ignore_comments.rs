//! Comments that silence a warning: `# egress-ignore: CODE, CODE`, on its line or alone on the line above.

use super::diagnostic::{Diagnostic, Severity};

/// Longer lines are not searched, or a minified file would be read once for each of its warnings.
const MAX_LINE: usize = 1000;

pub(crate) fn is_silenced(diagnostic: &Diagnostic) -> bool {
    let Some(location) = diagnostic.location().filter(|_| diagnostic.severity == Severity::Warning) else {
        return false;
    };
    let source = &location.source;
    let own = source.line_at(location.span.start).1;
    let above = own.start.checked_sub(1).map(|offset| source.line_at(offset).1);
    let text = |line: std::ops::Range<usize>| source.text().get(line).filter(|line| line.len() <= MAX_LINE);
    let above = above.and_then(text).filter(|line| line.trim_start().starts_with(['#', '/']));
    let lines = text(own).into_iter().chain(above);
    let lists =
        lines.filter_map(|line| Some(line.split_once("# egress-ignore:").or(line.split_once("// egress-ignore:"))?.1));
    lists.flat_map(|codes| codes.split([',', ' ', '\t'])).any(|code| code == diagnostic.code.as_str())
}
