//! A problem found in a Kubernetes object, before it is given a severity and a location in a file.

use egress_policy::{Code, Diagnostic};

#[derive(Debug)]
pub(crate) struct Problem {
    /// The JSON pointer to the field that has the problem.
    pub at: String,
    pub message: String,
    /// What the user can do about it.
    pub help: String,
    pub code: Code,
}

impl Problem {
    /// Creates a problem with the code `unsupported`.
    pub fn new(at: impl Into<String>, message: impl Into<String>, help: impl Into<String>) -> Self {
        Self { at: at.into(), message: message.into(), help: help.into(), code: Code::Unsupported }
    }

    pub fn with_code(self, code: Code) -> Self {
        Self { code, ..self }
    }

    /// Prefixes the problem's JSON pointer with `pointer`, which is where the checked value is in an enclosing object.
    pub fn under(self, pointer: &str) -> Self {
        Self { at: format!("{pointer}{}", self.at), ..self }
    }

    pub fn into_warning(self) -> Diagnostic {
        Diagnostic::warning(self.code, self.message).help(self.help)
    }

    pub fn into_error(self) -> Diagnostic {
        Diagnostic::error(self.code, self.message).help(self.help)
    }
}
