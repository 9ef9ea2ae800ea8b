//! Errors and warnings: each has a stable code, a place and a fix, and a run collects them all.

use super::code::Code;
use super::invalid::Invalid;
use super::source::Location;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    Error,
    Warning,
}

#[derive(Clone, Debug)]
pub struct Diagnostic {
    pub severity: Severity,
    pub code: Code,
    pub message: String,
    /// What to underline, and what to say of it. The first is the place of the problem.
    pub labels: Vec<(Location, String)>,
    pub help: Option<String>,
}

impl Diagnostic {
    pub fn error(code: Code, message: impl Into<String>) -> Self {
        Self { severity: Severity::Error, code, message: message.into(), labels: Vec::new(), help: None }
    }

    pub fn warning(code: Code, message: impl Into<String>) -> Self {
        Self { severity: Severity::Warning, ..Self::error(code, message) }
    }

    pub fn invalid(code: Code, invalid: Invalid) -> Self {
        Self::error(code, invalid.message).help(invalid.help)
    }

    /// Underlines a location. The label may be empty.
    pub fn at(mut self, location: &Location, label: impl Into<String>) -> Self {
        self.labels.push((location.clone(), label.into()));
        self
    }

    pub fn help(mut self, help: impl Into<String>) -> Self {
        self.help = Some(help.into());
        self
    }

    pub fn location(&self) -> Option<&Location> {
        self.labels.first().map(|(location, _)| location)
    }
}
