//! Collects the errors and warnings of a run, so that all of them can be reported at once.

use std::collections::BTreeSet;

use super::code::Code;
use super::diagnostic::{Diagnostic, Severity};
use super::ignore_comments::is_silenced;

/// Errors beyond this number are counted but not stored, which limits the memory that a file of garbage can use.
const MAX_ERRORS_KEPT: usize = 1000;

/// All the errors and warnings that a run has found.
#[derive(Clone, Debug, Default)]
pub struct Diagnostics {
    kept: Vec<Diagnostic>,
    errors: usize,
    /// The codes of the warnings that a profile's guardrails turn into errors.
    forbidden: BTreeSet<Code>,
    /// The warnings that comments silenced. They are kept because their code may be forbidden later.
    silenced: Vec<Diagnostic>,
    /// Each diagnostic about an included file, as one line. Many policies may include the same file.
    seen_in_includes: BTreeSet<String>,
    /// How many of `errors` repeat an earlier error about an included file.
    pub(super) repeated_errors: usize,
}

impl Diagnostics {
    /// Records a diagnostic, unless it is a warning that an `egress-ignore` comment silences.
    pub fn push(&mut self, mut diagnostic: Diagnostic) {
        if self.is_forbidden(&diagnostic) {
            diagnostic = forbidden_error(diagnostic);
        }
        self.push_unless_silenced(diagnostic);
    }

    /// Does the same as [`Self::push`], but a warning stays one even if its code is forbidden. This is for a warning
    /// that only reports what the guardrails did.
    #[doc(hidden)]
    pub fn push_unless_silenced(&mut self, mut diagnostic: Diagnostic) {
        if is_silenced(&diagnostic) {
            return self.silenced.push(diagnostic);
        }
        let is_error = diagnostic.severity == Severity::Error;
        self.errors += usize::from(is_error);
        if is_error && self.errors > MAX_ERRORS_KEPT {
            return;
        }
        if let Some(location) = diagnostic.location()
            && let Some(entry) = location.source.included_at().cloned()
        {
            let (start, code) = (location.span.start, diagnostic.code.as_str());
            if !self.seen_in_includes.insert(format!("{location} {start} {is_error} {code} {}", diagnostic.message)) {
                self.repeated_errors += usize::from(is_error);
                return;
            }
            if !diagnostic.labels.iter().any(|(labelled, _)| labelled.is_same(&entry)) {
                diagnostic = diagnostic.at(&entry, "the `include` of this file");
            }
        }
        self.kept.push(diagnostic);
    }

    /// Turns the warnings with these codes into errors: those recorded so far, those that comments silenced, and all
    /// later ones.
    #[doc(hidden)]
    pub fn forbid(&mut self, codes: &BTreeSet<Code>) {
        if self.forbidden.is_superset(codes) {
            return;
        }
        self.forbidden.extend(codes);
        let is_forbidden = |found: &mut Diagnostic| found.severity == Severity::Warning && codes.contains(&found.code);
        let mut warnings: Vec<Diagnostic> = self.kept.extract_if(.., is_forbidden).collect();
        warnings.extend(self.silenced.extract_if(.., is_forbidden));
        warnings.into_iter().for_each(|warning| self.push(warning));
    }

    fn is_forbidden(&self, diagnostic: &Diagnostic) -> bool {
        diagnostic.severity == Severity::Warning && self.forbidden.contains(&diagnostic.code)
    }

    /// Returns the value of a result, or records its error and returns `None`.
    pub fn take<T>(&mut self, result: Result<T, Diagnostic>) -> Option<T> {
        result.map_err(|diagnostic| self.push(diagnostic)).ok()
    }

    /// Runs a step, and keeps its value only if the step reported no error.
    pub fn unless_errors<T>(&mut self, step: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let before = self.errors;
        step(self).filter(|_| self.errors == before)
    }

    pub fn errors(&self) -> usize {
        self.errors
    }

    pub fn warnings(&self) -> usize {
        self.kept.iter().filter(|diagnostic| diagnostic.severity == Severity::Warning).count()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Diagnostic> {
        self.kept.iter()
    }

    /// Turns every warning recorded so far into an error.
    pub fn deny_warnings(&mut self) {
        for warning in self.kept.iter_mut().filter(|diagnostic| diagnostic.severity == Severity::Warning) {
            warning.severity = Severity::Error;
            self.errors += 1;
        }
    }

    /// Drops the warnings that `keep` rejects. Errors always stay.
    pub fn retain_warnings(&mut self, keep: impl Fn(&Diagnostic) -> bool) {
        self.kept.retain(|diagnostic| diagnostic.severity == Severity::Error || keep(diagnostic));
    }
}

fn forbidden_error(warning: Diagnostic) -> Diagnostic {
    let message = format!("{}, and the profile's guardrails forbid this", warning.message);
    Diagnostic { severity: Severity::Error, message, ..warning }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::diagnostics::Source;

    #[test]
    fn forbidden_warning_is_an_error_whether_it_came_before_or_after_and_even_if_it_was_silenced() {
        let warning = |code, text| Diagnostic::warning(code, "").at(&Source::new("a.yaml", text).locate(0..1), "");
        let mut diagnostics = Diagnostics::default();
        let push_three = |diagnostics: &mut Diagnostics| {
            diagnostics.push(warning(Code::AnyPort, "rule"));
            diagnostics.push(warning(Code::AnyPort, "rule # egress-ignore: any-port"));
            diagnostics.push(warning(Code::HostBits, "rule"));
        };
        push_three(&mut diagnostics);
        assert_eq!((diagnostics.errors(), diagnostics.warnings()), (0, 2));
        diagnostics.forbid(&[Code::AnyPort].into());
        assert_eq!((diagnostics.errors(), diagnostics.warnings()), (2, 1));
        push_three(&mut diagnostics);
        diagnostics.retain_warnings(|_| false);
        assert_eq!((diagnostics.errors(), diagnostics.warnings()), (4, 0));
    }
}
