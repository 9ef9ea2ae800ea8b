//! Recognises the files of other tools by their structure, for `egress-compile convert` and for the error that suggests
//! it.

use super::fields::peek;
use crate::diagnostics::{Code, Diagnostic};
use crate::syntax::{Node, Value};

/// A format of another tool that `egress-compile convert` can read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Foreign {
    Cilium,
    NetworkPolicy,
    SandboxRuntime,
    GhAw,
    HardenRunner,
    Aws,
    GitHub,
}

/// Some of the keys under which GitHub's `meta` API lists IP ranges.
const GITHUB_SERVICES: [&str; 6] = ["hooks", "web", "api", "git", "packages", "actions"];

impl Foreign {
    pub fn of(document: &Node) -> Option<Self> {
        let find = |key| peek(document, key);
        let in_settings =
            |keys: [&str; 2]| Self::settings(document).any(|map| keys.iter().any(|key| peek(map, key).is_some()));
        let is_ranges = |key: &&str| {
            items(peek(document, key)).first().and_then(Node::as_str).is_some_and(|text| text.contains('/'))
        };
        let is_kubernetes =
            find("apiVersion").and_then(Node::as_str).is_none_or(|version| version.starts_with("networking.k8s.io/"));
        match find("kind").and_then(Node::as_str) {
            Some("CiliumNetworkPolicy" | "CiliumClusterwideNetworkPolicy") => Some(Self::Cilium),
            Some("NetworkPolicy") if is_kubernetes => Some(Self::NetworkPolicy),
            Some(kind) if kind.ends_with("List") => items(find("items")).iter().find_map(Self::of),
            _ if in_settings(["allowedDomains", "deniedDomains"]) => Some(Self::SandboxRuntime),
            _ if in_settings(["allowDomains", "blockDomains"]) => Some(Self::GhAw),
            _ if find("prefixes").or(find("ipv6Prefixes")).is_some() => Some(Self::Aws),
            _ if find("verifiablePasswordAuthentication").is_some() || GITHUB_SERVICES.iter().any(is_ranges) => {
                Some(Self::GitHub)
            }
            _ if has_harden_runner_step(document) => Some(Self::HardenRunner),
            _ => None,
        }
    }

    /// Returns the maps in which a settings file may have its lists of domains.
    pub fn settings(document: &Node) -> impl Iterator<Item = &Node> {
        let parents = [Some(document), peek(document, "sandbox")].into_iter().flatten();
        parents.flat_map(|parent| [Some(parent), peek(parent, "network")]).flatten()
    }

    /// Returns whether a map is a GitHub Actions step that sets up harden-runner.
    pub fn is_harden_runner(step: &Node) -> bool {
        peek(step, "uses").and_then(Node::as_str).is_some_and(|action| action.contains("/harden-runner@"))
            || peek(step, "with").is_some_and(|inputs| peek(inputs, "allowed-endpoints").is_some())
    }

    pub(super) fn unsupported_error(self) -> Diagnostic {
        let what = match self {
            Self::Cilium => "a CiliumNetworkPolicy",
            Self::NetworkPolicy => "a NetworkPolicy",
            Self::SandboxRuntime => "sandbox-runtime's settings",
            Self::GhAw => "the settings of gh-aw's firewall",
            Self::HardenRunner => "a workflow that uses harden-runner",
            Self::Aws => "AWS's list of address ranges",
            Self::GitHub => "GitHub's list of address ranges",
        };
        let error = Diagnostic::error(Code::Unsupported, format!("this is {what}, which must be converted first"));
        error.help("`egress-compile convert FILE` prints it as a policy")
    }
}

/// Returns the items of a list, or an empty slice for any other value.
pub fn items(list: Option<&Node>) -> &[Node] {
    match list.map(|list| &list.value) {
        Some(Value::List(items)) => items,
        _ => &[],
    }
}

fn has_harden_runner_step(node: &Node) -> bool {
    match &node.value {
        Value::Map(entries) => {
            Foreign::is_harden_runner(node) || entries.iter().any(|(_, value)| has_harden_runner_step(value))
        }
        Value::List(items) => items.iter().any(has_harden_runner_step),
        _ => false,
    }
}
