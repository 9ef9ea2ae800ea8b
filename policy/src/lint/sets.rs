//! Combines the warnings for the members of a domain set into one warning for the rule that refers to the set.

use crate::diagnostics::{Code, Diagnostic, Diagnostics};
use crate::model::Rule;

type CheckedRule<'a> = (&'a Rule, Option<Diagnostic>);

/// Reports the warnings. It is not a mistake to deny one member of a set or to allow it twice, so a set is reported as
/// redundant only if all of its members are.
pub(super) fn report(mut rules: Vec<CheckedRule<'_>>, diagnostics: &mut Diagnostics) {
    let written_as_one = |(a, _): &CheckedRule<'_>, (b, _): &CheckedRule<'_>| {
        a.from_set.is_some() && a.from_set == b.from_set && a.location.span == b.location.span
    };
    let means_redundant =
        |finding: &Diagnostic| matches!(finding.code, Code::DuplicateRule | Code::DeadRule | Code::ShadowedRule);
    for members in rules.chunk_by_mut(written_as_one) {
        let all_redundant = members.iter().all(|(_, finding)| finding.as_ref().is_some_and(means_redundant));
        let mut findings = members.iter_mut().filter_map(|(_, finding)| finding.take());
        if let Some(finding) = findings.find(|finding| all_redundant || !means_redundant(finding)) {
            diagnostics.push(finding);
        }
    }
}
