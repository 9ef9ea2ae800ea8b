//! Defines the input formats and the options of a conversion.

use egress_policy::{Action, Code, Diagnostic, Diagnostics, Source};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Cilium,
    NetworkPolicy,
    SandboxRuntime,
    GhAw,
    HardenRunner,
    Hosts,
    List,
    Aws,
    GitHub,
}

/// The flags of `convert`.
#[derive(Default)]
pub struct Options<'a> {
    /// The format of the input, or `None` to detect it.
    pub from: Option<Format>,
    pub deny: bool,
    pub subdomains: bool,
    pub select: &'a [String],
}

impl Options<'_> {
    /// Returns the action for the entries of a plain list and for published IP ranges.
    pub(super) fn action(&self) -> Action {
        if self.deny { Action::Deny } else { Action::Allow }
    }

    /// Reports each flag that does not apply to `format`. Ignoring it could make the policy wider than the user
    /// intended.
    pub(super) fn check(&self, format: Format, source: &Source, diagnostics: &mut Diagnostics) {
        let is_list = matches!(format, Format::List | Format::Hosts);
        let is_ranges = matches!(format, Format::Aws | Format::GitHub);
        let misplaced = [
            ("--deny", self.deny && !is_list && !is_ranges),
            ("--subdomains", self.subdomains && !is_list),
            ("--select", !self.select.is_empty() && !is_ranges && format != Format::HardenRunner),
        ];
        for (flag, _) in misplaced.into_iter().filter(|(_, is_misplaced)| *is_misplaced) {
            let error = Diagnostic::error(Code::Conflict, format!("`{flag}` does not apply to {}", source.name()));
            diagnostics.push(error.help("remove the flag, or convert this file separately"));
        }
    }
}
