//! Represents policies as plain data, and writes them as the JSON that a user would write.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde_json::{Value, json};

use super::names::{DEPTH_ONE, SET};

/// A CIDR.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Net {
    pub first: IpAddr,
    pub prefix: u32,
}

/// Returns an address's bits aligned to the left, so that both IP families are compared in the same way.
fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => u128::from(address.to_bits()) << 96,
        IpAddr::V6(address) => address.to_bits(),
    }
}

impl Net {
    pub fn new(text: &str) -> Self {
        let (address, prefix) = text.split_once('/').unwrap_or((text, if text.contains(':') { "128" } else { "32" }));
        Self { first: address.parse().unwrap(), prefix: prefix.parse().unwrap() }
    }

    pub fn list(text: &str) -> Vec<Self> {
        text.split_whitespace().map(Self::new).collect()
    }

    pub fn contains(self, address: IpAddr) -> bool {
        self.first.is_ipv4() == address.is_ipv4() && (bits(self.first) ^ bits(address)).leading_zeros() >= self.prefix
    }

    pub fn strictly_contains(self, inner: Self) -> bool {
        self.prefix < inner.prefix && self.contains(inner.first)
    }

    pub fn text(self) -> String {
        format!("{}/{}", self.first, self.prefix)
    }
}

/// A protocol in lower case and a port number. The number is 0 for a protocol without ports.
pub type Port = (&'static str, u16);

/// Port ranges, each as a protocol, a first port and a last port. An empty list means every protocol and port.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ports(pub Vec<(&'static str, u16, u16)>);

impl Ports {
    /// Returns whether the port is listed explicitly.
    pub fn lists(&self, (protocol, number): Port) -> bool {
        self.0.iter().any(|range| range.0 == protocol && range.1 <= number && number <= range.2)
    }

    pub fn matches(&self, port: Port) -> bool {
        self.0.is_empty() || self.lists(port)
    }
}

/// A pod. Used as a selector, it matches every pod that has at least these labels.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pod {
    /// In a selector, an empty namespace means the policy's own.
    pub namespace: String,
    pub labels: BTreeMap<String, String>,
}

impl Pod {
    /// Reads `namespace/key=value,key=value`.
    pub fn new(text: &str) -> Self {
        let (namespace, labels) = text.split_once('/').unwrap();
        let pairs = labels.split(',').filter_map(|pair| pair.split_once('='));
        Self { namespace: namespace.into(), labels: pairs.map(|(key, value)| (key.into(), value.into())).collect() }
    }

    pub fn selects(&self, pod: &Self) -> bool {
        let namespace = if self.namespace.is_empty() { Policy::NAMESPACE } else { &self.namespace };
        namespace == pod.namespace && self.labels.iter().all(|(key, value)| pod.labels.get(key) == Some(value))
    }
}

/// What a rule applies to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RuleTarget {
    Name { pattern: String, within: Vec<Net> },
    Addresses { network: Option<Net>, except: Vec<Net> },
    Pods(Pod),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    pub allow: bool,
    pub subject: RuleTarget,
    pub ports: Ports,
}

fn action(allow: bool) -> &'static str {
    if allow { "allow" } else { "deny" }
}

impl Rule {
    /// Returns the rule's own ports or, if it has none and refers to a domain set, the set's ports.
    pub fn effective_ports(&self) -> Ports {
        match &self.subject {
            RuleTarget::Name { pattern, .. } if pattern == SET.0 && self.ports.0.is_empty() => {
                Ports(vec![("tcp", 443, 443)])
            }
            _ => self.ports.clone(),
        }
    }

    pub fn json(&self) -> Value {
        let texts = |networks: &[Net]| networks.iter().map(|network| network.text()).collect::<Vec<_>>();
        let mut rule = match &self.subject {
            RuleTarget::Name { pattern, within } => match pattern.strip_suffix(DEPTH_ONE) {
                Some(pattern) => json!({"target": pattern, "depth": 1, "within": texts(within)}),
                None => json!({"target": pattern, "within": texts(within)}),
            },
            RuleTarget::Addresses { network, except } => {
                json!({"target": network.map(Net::text), "except": texts(except)})
            }
            RuleTarget::Pods(pods) if pods.namespace.is_empty() => json!({"pods": {"labels": pods.labels}}),
            RuleTarget::Pods(pods) => json!({"pods": {"namespace": pods.namespace, "labels": pods.labels}}),
        };
        rule["action"] = action(self.allow).into();
        rule["ports"] =
            self.ports.0.iter().map(|(protocol, first, last)| format!("{first}-{last}/{protocol}")).collect();
        rule.as_object_mut().unwrap().retain(|_, value| !value.is_null() && *value != json!([]));
        rule
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Policy {
    pub name: String,
    pub tier: Option<&'static str>,
    pub default_allow: Option<bool>,
    pub wildcard_apex: bool,
    pub audit: bool,
    pub rules: Vec<Rule>,
}

impl Policy {
    pub const NAMESPACE: &str = "sandbox";

    pub fn json(&self) -> Value {
        let mut policy = json!({
            "name": self.name,
            "namespace": Self::NAMESPACE,
            "tier": self.tier,
            "defaultAction": self.default_allow.map(action),
            "wildcardApex": self.wildcard_apex,
            "audit": self.audit,
            "egress": self.rules.iter().map(Rule::json).collect::<Vec<_>>(),
        });
        policy.as_object_mut().unwrap().retain(|_, value| !value.is_null());
        policy
    }

    /// Writes a YAML stream in which the policy with index `n` takes up exactly line `n + 1`.
    pub fn stream<'a>(policies: impl IntoIterator<Item = &'a Self>) -> String {
        policies.into_iter().map(|policy| format!("--- {}\n", policy.json())).collect()
    }
}
