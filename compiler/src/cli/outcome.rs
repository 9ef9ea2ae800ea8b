//! Defines what a command returns, and when its output may be coloured.

use std::io::IsTerminal;

/// The result of a command whose input was valid. If the command reported an error, this is discarded and the exit code
/// is 2.
#[derive(Default)]
pub(super) struct Outcome {
    /// The text for standard output.
    pub data: String,
    /// The text for standard error, which is printed after the diagnostics.
    pub remarks: String,
    /// Whether to exit with code 1, because something is blocked, differs, is out of date or failed.
    pub finding: bool,
}

impl From<String> for Outcome {
    fn from(data: String) -> Self {
        Self { data, ..Self::default() }
    }
}

pub(super) fn wants_colour(stream: &impl IsTerminal) -> bool {
    stream.is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}
