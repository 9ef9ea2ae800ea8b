//! A policy as validated types, whatever format it was written in.

use std::fmt;
use std::str::FromStr;

use ipnet::IpNet;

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

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PodSelector {
    /// `None` is the policy's own namespace.
    pub namespace: Option<String>,
    /// Empty selects every pod of the namespace.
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

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    /// With an empty `within`, the name may have any public address.
    Name {
        pattern: DomainPattern,
        within: Vec<IpNet>,
    },
    /// With no `network`, both `0.0.0.0/0` and `::/0`.
    Addresses {
        network: Option<IpNet>,
        except: Vec<IpNet>,
    },
    Pods(PodSelector),
}

impl Target {
    /// The text of a rule's `target` key, if it has one.
    pub fn text(&self) -> Option<String> {
        match self {
            Self::Name { pattern, .. } => Some(pattern.to_string()),
            Self::Addresses { network, .. } => network.as_ref().map(ip::show),
            Self::Pods(_) => None,
        }
    }
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Rule {
    pub action: Action,
    pub target: Target,
    /// [`PortSet::all`] exactly when the rule lists none.
    pub ports: PortSet,
    /// The ports as they were written, unmerged, so that the API gives a client back what it sent.
    pub(crate) listed_ports: Vec<PortRange>,
    /// False on a name allow whose addresses and ports are left out of the policy's inspection.
    pub inspect: bool,
    /// On a name rule: the requests that it is about, as alternatives. Empty for a rule about the whole name.
    pub http: Vec<RequestMatch>,
    pub description: Option<String>,
    pub location: Location,
    /// The set that it was expanded from.
    pub(crate) from_set: Option<String>,
    /// It was written as an entry of a list, which has no keys.
    pub(crate) is_entry: bool,
}

impl Rule {
    /// The description that marks an implied rule, in a way that every version of the stored formats can hold.
    pub(crate) const IMPLIED: &str = "keeps the order of sandbox0's protocol rules";

    pub fn new(action: Action, target: Target, ports: PortSet, location: Location) -> Self {
        Self {
            action,
            target,
            ports,
            listed_ports: Vec::new(),
            inspect: true,
            http: Vec::new(),
            description: None,
            location,
            from_set: None,
            is_entry: false,
        }
    }

    /// Whether a reader added it to keep another format's order. It allows nothing that the written rules do not.
    #[doc(hidden)]
    pub fn is_implied(&self) -> bool {
        self.description.as_deref() == Some(Self::IMPLIED)
    }

    /// Returns whether it was written as an entry of an allowlist, where advice to add a key would be of no use.
    pub fn is_list_entry(&self) -> bool {
        self.is_entry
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

/// The start of a list. One rule may be quoted in thousands of warnings or log lines.
fn abridged(mut items: impl Iterator<Item = String>) -> String {
    let start = items.by_ref().take(8).collect::<Vec<_>>().join(", ");
    if items.next().is_some() { start + ", …" } else { start }
}

/// A rule in a few words: `allow *.pypi.org on 443`. With `{:#}` it holds no path.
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
