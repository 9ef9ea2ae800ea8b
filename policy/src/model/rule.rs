//! Defines a rule, with its action and its target.

use std::fmt;
use std::str::FromStr;

use ipnet::IpNet;

use super::time::Expiry;
use crate::addresses::{EVERYWHERE, PortRange, PortSet, ip};
use crate::diagnostics::{Invalid, Location};
use crate::names::{DomainPattern, Labels, labels};
use crate::requests::RequestMatch;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Action {
    Allow,
    Deny,
}

impl Action {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Allow => "allow",
            Self::Deny => "deny",
        }
    }
}

impl FromStr for Action {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let known = [Self::Allow, Self::Deny].into_iter().find(|action| action.as_str().eq_ignore_ascii_case(text));
        known.ok_or_else(|| Invalid::choice("action", text, &["allow", "deny"]))
    }
}

/// The pods that a pod rule allows.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PodSelector {
    /// `None` means the policy's own namespace.
    pub namespace: Option<String>,
    /// An empty map selects every pod in the namespace.
    pub labels: Labels,
}

impl fmt::Display for PodSelector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let pods = if self.labels.is_empty() {
            "every pod".to_owned()
        } else {
            format!("pods {}", labels::show(&self.labels))
        };
        write!(f, "{pods} in {}", self.namespace.as_deref().unwrap_or("the policy's namespace"))
    }
}

/// What a rule applies to: domains, IP addresses or pods.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    /// A domain rule. If `within` is empty, the domain may resolve to any public IP address.
    Name {
        pattern: DomainPattern,
        within: Vec<IpNet>,
    },
    /// An IP rule. If `network` is `None`, it applies to both `0.0.0.0/0` and `::/0`.
    Addresses {
        network: Option<IpNet>,
        except: Vec<IpNet>,
    },
    Pods(PodSelector),
}

impl Target {
    /// Returns the value of the rule's `target` key, if it has one.
    pub fn text(&self) -> Option<String> {
        match self {
            Self::Name { pattern, .. } => Some(pattern.to_string()),
            Self::Addresses { network, .. } => network.as_ref().map(ip::show),
            Self::Pods(_) => None,
        }
    }
}

/// One entry of a policy's or a tier's `egress` list. To compare rules, use [`Rule::meaning`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Rule {
    pub action: Action,
    pub target: Target,
    /// The ports that the rule applies to. A rule without `ports` or `http` has [`PortSet::all`].
    pub ports: PortSet,
    /// The ports as they were written, before merging, so that the sidecar's API can return what a client sent.
    pub(crate) listed_ports: Vec<PortRange>,
    /// If this is false, the addresses and ports that this domain rule allows are exempt from inspection.
    pub inspect: bool,
    /// The requests that a domain rule applies to. A request must match one entry. If the list is empty, the rule
    /// applies to all traffic.
    pub http: Vec<RequestMatch>,
    /// When this allow rule ends. An [`Evaluator`](crate::Evaluator) has no clock and treats every rule as in force, so
    /// remove the rules that have ended with [`CompiledPolicy::at`](crate::CompiledPolicy::at).
    pub expires: Option<Expiry>,
    /// Who is responsible for the rule. Like `description`, it has no effect on traffic.
    pub owner: Option<String>,
    pub description: Option<String>,
    pub location: Location,
    /// The name of the domain set that the rule was expanded from.
    pub(crate) from_set: Option<String>,
    /// Whether the rule was written as an entry of an allowlist, which has no keys.
    pub(crate) is_entry: bool,
}

impl Rule {
    /// The description that marks an implied rule. A description is used because every version of the stored formats
    /// can contain one. Stored policies have this text, so it must not change.
    pub(crate) const IMPLIED: &str = "keeps the order of sandbox0's protocol rules";
    /// In the same way, this description marks a deny rule that blocks something which would be added to the policy.
    pub(crate) const LIMITS_ADDITIONS: &str = "blocks what the rules for other services would allow";

    pub fn new(action: Action, target: Target, ports: PortSet, location: Location) -> Self {
        Self {
            action,
            target,
            ports,
            listed_ports: Vec::new(),
            inspect: true,
            http: Vec::new(),
            expires: None,
            owner: None,
            description: None,
            location,
            from_set: None,
            is_entry: false,
        }
    }

    /// Returns whether a reader added this rule to preserve another format's rule order. An implied rule allows nothing
    /// that the written rules do not.
    #[doc(hidden)]
    pub fn is_implied(&self) -> bool {
        self.description.as_deref() == Some(Self::IMPLIED)
    }

    /// Returns whether [`Policy::mark_denies_of`](crate::Policy::mark_denies_of) has marked this rule.
    #[doc(hidden)]
    pub fn limits_additions(&self) -> bool {
        self.description.as_deref() == Some(Self::LIMITS_ADDITIONS)
    }

    /// Returns whether it was written as an entry of an allowlist, where advice to add a key would be of no use.
    pub fn is_list_entry(&self) -> bool {
        self.is_entry
    }

    /// Returns whether the rule was expanded from a domain set.
    #[doc(hidden)]
    pub fn is_from_set(&self) -> bool {
        self.from_set.is_some()
    }

    pub fn pattern(&self) -> Option<&DomainPattern> {
        match &self.target {
            Target::Name { pattern, .. } => Some(pattern),
            _ => None,
        }
    }

    pub fn pods(&self) -> Option<&PodSelector> {
        match &self.target {
            Target::Pods(selector) => Some(selector),
            _ => None,
        }
    }
}

/// Joins the first few items of a list. One rule may be quoted in thousands of warnings or log lines, so it must stay
/// short.
fn abridged(mut items: impl Iterator<Item = String>) -> String {
    let start = items.by_ref().take(8).collect::<Vec<_>>().join(", ");
    if items.next().is_some() { start + ", …" } else { start }
}

/// Describes the rule in a few words, as in `allow *.pypi.org on 443`. With `{:#}`, paths are left out.
///
/// This is the `rule` text of the audit log, so it must not change.
impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (subject, word, networks) = match &self.target {
            Target::Name { pattern, within } => (Some(pattern.describe()), "within", within.as_slice()),
            Target::Addresses { except, .. } => (self.target.text(), "except", except.as_slice()),
            Target::Pods(selector) => (Some(selector.to_string()), "", [].as_slice()),
        };
        write!(f, "{} {}", self.action.as_str(), subject.as_deref().unwrap_or("any address"))?;
        if !networks.is_empty() {
            write!(f, " {word} {}", abridged(networks.iter().map(ip::show)))?;
        }
        if !self.ports.is_all() {
            write!(f, " on {}", abridged(self.ports.port_ranges().map(|range| range.to_string())))?;
        }
        if !self.http.is_empty() && f.alternate() {
            f.write_str(" for some requests")?;
        } else if !self.http.is_empty() {
            write!(f, " for {}", abridged(self.http.iter().map(ToString::to_string)))?;
        }
        if let Some(expires) = self.expires {
            write!(f, " until {expires}")?;
        }
        if !self.inspect {
            f.write_str(", uninspected")?;
        }
        if let Some(set) = &self.from_set {
            write!(f, ", from @{set}")?;
        }
        Ok(())
    }
}

/// Returns the CIDRs of an IP rule's target. A rule without a target applies to all of IPv4 and IPv6.
pub(crate) fn target_networks(network: &Option<IpNet>) -> &[IpNet] {
    network.as_ref().map_or(&EVERYWHERE, std::slice::from_ref)
}
