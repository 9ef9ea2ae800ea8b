//! Defines the input formats and the options of a conversion.

use egress_policy::{Action, Code, Diagnostic, Diagnostics, Invalid, Source};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Cilium,
    NetworkPolicy,
    Istio,
    AgentSandbox,
    Sandbox0,
    OpenShell,
    Squid,
    Smokescreen,
    IronProxy,
    SandboxRuntime,
    GhAw,
    HardenRunner,
    Hosts,
    List,
    Aws,
    GitHub,
    Azure,
}

impl Format {
    /// Whether the source is a Kubernetes object that the CNI enforces. One file may contain several such formats.
    pub(super) fn is_network_policy(self) -> bool {
        matches!(self, Self::Cilium | Self::NetworkPolicy | Self::AgentSandbox)
    }
}

/// The flags of `convert`.
#[derive(Default)]
pub struct Options<'a> {
    /// The format of the input, or `None` to detect it.
    pub from: Option<Format>,
    pub deny: bool,
    pub subdomains: bool,
    pub select: &'a [String],
    /// The default action for a source that does not state one.
    pub default: Option<Action>,
}

impl Options<'_> {
    /// Returns the action for the entries of a plain list and for published IP ranges.
    pub(super) fn action(&self) -> Action {
        if self.deny { Action::Deny } else { Action::Allow }
    }

    /// Keeps the named parts of a file that `--select` chooses, and reports each selected name that the file lacks.
    /// `what` is the kind of part, such as "job".
    pub(super) fn keep_selected<T>(&self, what: &str, parts: &mut Vec<(&str, T)>, diagnostics: &mut Diagnostics) {
        let known: Vec<&str> = parts.iter().map(|(name, _)| *name).collect();
        for unknown in self.select.iter().filter(|name| !known.contains(&name.as_str())) {
            diagnostics.push(Diagnostic::invalid(Code::InvalidValue, Invalid::choice(what, unknown, &known)));
        }
        parts.retain(|(name, _)| self.select.is_empty() || self.select.iter().any(|chosen| chosen == name));
    }

    /// Reports each flag that does not apply to `format`. Ignoring it could make the policy wider than the user
    /// intended.
    pub(super) fn check(&self, format: Format, source: &Source, diagnostics: &mut Diagnostics) {
        let is_list = matches!(format, Format::List | Format::Hosts);
        let is_ranges = matches!(format, Format::Aws | Format::GitHub | Format::Azure);
        let has_parts = matches!(format, Format::HardenRunner | Format::Smokescreen | Format::Squid);
        let misplaced = [
            ("--deny", self.deny && !is_list && !is_ranges),
            ("--subdomains", self.subdomains && !is_list),
            ("--select", !self.select.is_empty() && !is_ranges && !has_parts),
            ("--default", self.default.is_some() && !format.is_network_policy() && format != Format::Squid),
        ];
        for (flag, _) in misplaced.into_iter().filter(|(_, is_misplaced)| *is_misplaced) {
            let error = Diagnostic::error(Code::Conflict, format!("`{flag}` does not apply to {}", source.name()));
            diagnostics.push(error.help("remove the flag, or convert this file separately"));
        }
    }
}
