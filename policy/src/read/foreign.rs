//! Recognises the files of other tools by their structure, for `egress-compile convert` and for the error that suggests
//! it.

use std::sync::Arc;

use super::fields::peek;
use crate::diagnostics::{Code, Diagnostic, Location, Source};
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
    Azure,
    Istio,
    /// A SandboxTemplate of agent-sandbox that has its own `networkPolicy`.
    AgentSandbox,
    /// A template of sandbox0 that has a `network`.
    Sandbox0Template,
    OpenShell,
    Smokescreen,
    IronProxy,
    Squid,
}

/// Some of the keys under which GitHub's `meta` API lists IP ranges.
const GITHUB_SERVICES: [&str; 6] = ["hooks", "web", "api", "git", "packages", "actions"];
/// The keys of iron-proxy's allowlist, which may be a file of its own.
const IRON_PROXY_KEYS: [&str; 4] = ["domains", "cidrs", "rules", "warn"];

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
            Some("ServiceEntry") => Some(Self::Istio),
            Some("SandboxTemplate") if find("spec").and_then(|spec| peek(spec, "networkPolicy")).is_some() => {
                Some(Self::AgentSandbox)
            }
            Some(kind) if kind.ends_with("List") => items(find("items")).iter().find_map(Self::of),
            _ if in_settings(["allowedDomains", "deniedDomains"]) => Some(Self::SandboxRuntime),
            _ if in_settings(["allowDomains", "blockDomains"]) => Some(Self::GhAw),
            _ if find("prefixes").or(find("ipv6Prefixes")).is_some() => Some(Self::Aws),
            _ if find("verifiablePasswordAuthentication").is_some() || GITHUB_SERVICES.iter().any(is_ranges) => {
                Some(Self::GitHub)
            }
            _ if has_harden_runner_step(document) => Some(Self::HardenRunner),
            _ if is_azure(document) => Some(Self::Azure),
            _ if Self::sandbox0_network(document).is_some() => Some(Self::Sandbox0Template),
            _ if is_openshell(document) => Some(Self::OpenShell),
            _ if is_smokescreen(document) => Some(Self::Smokescreen),
            _ if is_iron_proxy(document) => Some(Self::IronProxy),
            _ => None,
        }
    }

    /// Returns the first line that shows a file to be Squid's configuration. An indented line does not count, because
    /// it may be part of a YAML string.
    #[doc(hidden)]
    pub fn squid_line(source: &Arc<Source>) -> Option<Location> {
        let is_squid = |line: &&str| {
            let mut words = line.split_whitespace();
            line.starts_with(['h', 'a'])
                && matches!(
                    (words.next(), words.next(), words.next()),
                    (Some("http_access"), Some("allow" | "deny"), _) | (Some("acl"), _, Some("dstdomain"))
                )
        };
        source.text().lines().find(is_squid).map(|line| source.locate_part(line))
    }

    /// Returns the `network` of a sandbox0 template, which may be a whole object or only its `spec`.
    #[doc(hidden)]
    pub fn sandbox0_network(document: &Node) -> Option<&Node> {
        let network = peek(peek(document, "spec").unwrap_or(document), "network")?;
        let mode = peek(network, "mode").and_then(Node::as_str).unwrap_or_default();
        let is_template = peek(document, "kind").and_then(Node::as_str) == Some("SandboxTemplate");
        let is_known_mode = ["block-all", "allow-all"].iter().any(|known| known.eq_ignore_ascii_case(mode));
        (is_known_mode || (is_template && !network.is_null())).then_some(network)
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
            Self::Azure => "Azure's list of service tags",
            Self::Istio => "an Istio ServiceEntry",
            Self::AgentSandbox => "a SandboxTemplate with a `networkPolicy`",
            Self::Sandbox0Template => "a sandbox0 template",
            Self::OpenShell => "an OpenShell policy",
            Self::Smokescreen => "a Smokescreen ACL",
            Self::IronProxy => "iron-proxy's configuration",
            Self::Squid => "Squid's configuration",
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

fn is_azure(document: &Node) -> bool {
    let properties = items(peek(document, "values")).first().and_then(|tag| peek(tag, "properties"));
    properties.is_some_and(|properties| peek(properties, "addressPrefixes").is_some())
}

/// Helm charts have a key `networkPolicies` too, so the key alone is not enough.
fn is_openshell(document: &Node) -> bool {
    let has_endpoints = |policies: &Node| {
        matches!(&policies.value, Value::Map(entries)
            if entries.iter().any(|(_, policy)| peek(policy, "endpoints").is_some()))
    };
    let find = |key| peek(document, key);
    find("networkPolicies").is_some_and(has_endpoints)
        || (find("version").is_some() && find("filesystemPolicy").or(find("networkPolicies")).is_some())
}

fn is_smokescreen(document: &Node) -> bool {
    let mut rules = items(peek(document, "services")).iter().chain(peek(document, "default"));
    peek(document, "version").and_then(Node::as_str) == Some("v1") && rules.any(|rule| peek(rule, "action").is_some())
}

fn is_iron_proxy(document: &Node) -> bool {
    let Value::Map(entries) = &document.value else { return false };
    let list = |key| items(peek(document, key));
    let has_only_its_keys =
        entries.iter().all(|(key, _)| key.as_str().is_some_and(|key| IRON_PROXY_KEYS.contains(&key)));
    let lists_hosts = !list("domains").is_empty()
        || !list("cidrs").is_empty()
        || list("rules").iter().any(|rule| peek(rule, "host").or(peek(rule, "cidr")).is_some());
    (has_only_its_keys && lists_hosts)
        || list("transforms")
            .iter()
            .any(|transform| peek(transform, "name").and_then(Node::as_str) == Some("allowlist"))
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
