//! Collects the errors and warnings of a run, so that all of them can be reported at once.

use super::diagnostic::{Diagnostic, Severity};
use super::ignore_comments::is_silenced;

/// Errors beyond this number are counted but not stored, which limits the memory that a file of garbage can use.
const MAX_ERRORS_KEPT: usize = 1000;

/// All the errors and warnings that a run has found.
#[derive(Clone, Debug, Default)]
pub struct Diagnostics {
    kept: Vec<Diagnostic>,
    errors: usize,
}

impl Diagnostics {
    /// Records a diagnostic, unless it is a warning that an `egress-ignore` comment silences.
    pub fn push(&mut self, diagnostic: Diagnostic) {
        if is_silenced(&diagnostic) {
            return;
        }
        self.errors += usize::from(diagnostic.severity == Severity::Error);
        if diagnostic.severity == Severity::Warning || self.errors <= MAX_ERRORS_KEPT {
            self.kept.push(diagnostic);
        }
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
