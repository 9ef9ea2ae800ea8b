//! Defines the errors that several layers share: those that end the program, and those that reject an update.

use egress_policy::Diagnostic;

/// An error that ends the program. Its message says what is wrong and how to fix it.
#[derive(Debug, thiserror::Error)]
pub enum Fatal {
    #[error("{0}")]
    BadInput(String),
    #[error("{0}")]
    CannotEnforce(String),
}

impl Fatal {
    pub fn cannot_start(error: std::io::Error) -> Self {
        Self::CannotEnforce(format!("cannot start: {error}"))
    }
}

#[derive(Debug, thiserror::Error)]
pub enum UpdateError {
    #[error("{0}")]
    Forbidden(&'static str),
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Conflict(String),
    #[error("the policy could not be stored, so nothing changed: {0}")]
    Store(std::io::Error),
    #[error("the kernel refused the rules, so nothing changed: {0}")]
    Kernel(std::io::Error),
}

impl From<Diagnostic> for UpdateError {
    fn from(diagnostic: Diagnostic) -> Self {
        Self::Invalid(diagnostic.to_string())
    }
}
