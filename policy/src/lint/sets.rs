//! Turns the findings for the names of a set into one for the rule that was written.

use crate::diagnostics::{Code, Diagnostic, Diagnostics};
use crate::model::Rule;

type Checked<'a> = (&'a Rule, Option<Diagnostic>);

/// Carving one name out of a set, or allowing it twice, is no mistake: a set is needless only if all its names are.
pub(super) fn report(mut rules: Vec<Checked<'_>>, diagnostics: &mut Diagnostics) {
    let written_as_one = |(a, _): &Checked<'_>, (b, _): &Checked<'_>| {
        a.from_set.is_some() && a.from_set == b.from_set && a.location.span == b.location.span
    };
    let says_needless =
        |finding: &Diagnostic| matches!(finding.code, Code::DuplicateRule | Code::DeadRule | Code::ShadowedRule);
    for members in rules.chunk_by_mut(written_as_one) {
        let all_needless = members.iter().all(|(_, finding)| finding.as_ref().is_some_and(says_needless));
        let mut findings = members.iter_mut().filter_map(|(_, finding)| finding.take());
        if let Some(finding) = findings.find(|finding| all_needless || !says_needless(finding)) {
            diagnostics.push(finding);
        }
    }
}
