//! Defines one error or warning.

use super::code::Code;
use super::invalid::Invalid;
use super::source::Location;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    Error,
    Warning,
}

/// An error or a warning, with its code, the locations that it concerns and a suggested fix.
#[derive(Clone, Debug)]
pub struct Diagnostic {
    pub severity: Severity,
    pub code: Code,
    pub message: String,
    /// The locations involved, each with a label. The first is the location of the problem, and is underlined. The
    /// others are printed as "LABEL is at FILE:LINE".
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

    /// Adds a location. The label of the first location may be empty.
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
