//! Describes a single value that cannot be parsed, and suggests what to write instead.

use std::fmt;

use super::escape::printable;

/// Why a piece of text is not a valid value, and what to write instead.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Invalid {
    pub message: String,
    pub help: String,
}

impl Invalid {
    pub fn new(message: impl Into<String>, help: impl Into<String>) -> Self {
        Self { message: message.into(), help: help.into() }
    }

    /// Reports that `text` is not one of `choices`. `what` names the kind of value, such as "action".
    pub fn choice(what: &str, text: &str, choices: &[&str]) -> Self {
        let help = match did_you_mean(text, choices) {
            Some(nearest) => format!("did you mean `{nearest}`?"),
            None => format!("write one of `{}`", choices.join("`, `")),
        };
        Self::new(format!("unknown {what} `{text}`"), help)
    }
}

impl fmt::Display for Invalid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; {}", printable(&self.message), printable(&self.help))
    }
}

impl std::error::Error for Invalid {}

/// Returns the choice that `text` is most likely a misspelling of, if any is close enough.
pub fn did_you_mean<'a>(text: &str, choices: &[&'a str]) -> Option<&'a str> {
    let text: String = text.trim().chars().take(64).flat_map(char::to_lowercase).collect();
    let distances = choices.iter().map(|choice| (strsim::osa_distance(&text, &choice.to_lowercase()), *choice));
    distances.filter(|(distance, choice)| *distance <= choice.len().div_ceil(3)).min().map(|(_, choice)| choice)
}
