//! Models a policy that mixes domain rules, IP rules, request rules and credentials, under the `generic` profile.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::LazyLock;

use serde_json::{Value, json};

use super::PORTS;
use super::parse::AdvisedRule;
use crate::model::generate::Generator;
use crate::model::requests::{Match, up_to_two};
use crate::model::{Cluster, Model, Net, Policy, Ports, Resolution, Rule, RuleTarget, clusters, names};

const PATTERNS: [&str; 6] = ["a.test", "*.a.test", "x.a.test", "b.test", "db.a.test", "*.test"];
const NETWORKS: [&str; 4] = ["10.20.0.0/16", "10.20.0.99", "198.51.100.0/24", "203.0.113.23"];

static GENERIC: LazyLock<Cluster> = LazyLock::new(|| clusters().remove(0));

/// One request. Without a host, it is sent to the IP address with no lookup.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Traffic {
    pub host: Option<&'static str>,
    pub address: IpAddr,
    pub port: u16,
    pub request: (&'static str, &'static str),
}

#[derive(Clone, Debug)]
pub struct AdvicePolicy {
    pub default_allow: bool,
    pub audit: bool,
    /// Each rule, with its `http`.
    rules: Vec<(Rule, Vec<Match>)>,
    /// The host pattern and the port of each credential. All take the key `key` from the source `secret`.
    credentials: Vec<(&'static str, u16)>,
}

fn is_for(rule: &Rule, host: &str) -> bool {
    matches!(&rule.subject, RuleTarget::Name { pattern, .. } if names::matches(pattern, host, true))
}

fn within(rule: &Rule) -> &[Net] {
    if let RuleTarget::Name { within, .. } = &rule.subject { within } else { &[] }
}

fn random_rule(generator: &mut Generator) -> (Rule, Vec<Match>) {
    let tcp = |ports: Vec<u16>| Ports(ports.into_iter().map(|port| ("tcp", port, port)).collect());
    let (allow, network) = (generator.below(4) > 0, Net::new(generator.pick(&NETWORKS)));
    let ports = tcp([generator.pick(&PORTS)].into_iter().chain(up_to_two(generator, &PORTS)).collect());
    if generator.below(7) == 0 {
        let subject = RuleTarget::Addresses { network: Some(network), except: Vec::new() };
        return (Rule { allow, subject, ports }, Vec::new());
    }
    let http: Vec<Match> = (0..generator.below(2)).map(|_| Match::random(generator)).collect();
    let within = Vec::from_iter((allow && generator.below(5) == 0).then_some(network));
    let subject = RuleTarget::Name { pattern: generator.pick(&PATTERNS).to_owned(), within };
    (Rule { allow, subject, ports: if allow || !http.is_empty() { ports } else { Ports::default() } }, http)
}

impl AdvicePolicy {
    pub fn random(generator: &mut Generator) -> Self {
        let rules = (0..1 + generator.below(4)).map(|_| random_rule(generator)).collect();
        let (default_allow, audit) =
            generator.pick(&[[(true, false), (false, true)].as_slice(), &[(false, false); 5]].concat());
        let mut policy = Self { default_allow, audit, rules, credentials: Vec::new() };
        // A credential for a host that the policy blocks entirely would be an error.
        let (host, address) = generator.pick(&super::HOSTS);
        let (pattern, port) = (generator.pick(&[host, "*.test"]), generator.pick(&PORTS));
        let is_listed = policy.allows(host).any(|rule| rule.ports.matches(("tcp", port)));
        if is_listed && policy.connects(Some(host), address.parse().unwrap(), port) {
            policy.credentials.push((pattern, port));
        }
        policy
    }

    pub fn has_credentials(&self) -> bool {
        !self.credentials.is_empty()
    }

    /// Returns the policy without `audit: true`.
    pub fn enforced(&self) -> Self {
        Self { audit: false, ..self.clone() }
    }

    pub fn with(&self, advised: &AdvisedRule) -> Self {
        let mut amended = self.clone();
        let position = if advised.is_exception { 0 } else { self.rules.len() };
        amended.rules.insert(position, (advised.rule.clone(), advised.http.clone()));
        amended
    }

    pub fn json(&self) -> Value {
        let rule = |(rule, http): &(Rule, Vec<Match>)| {
            let mut written = rule.json();
            if !http.is_empty() {
                written["http"] = http.iter().map(Match::json).collect();
            }
            written
        };
        let credential = |(host, port): &(&str, u16)| json!({"name": "secret", "hosts": [host], "ports": [port], "headers": {"Key": "{{.key}}"}});
        json!({
            "tier": if self.default_allow { "internet" } else { "isolated" },
            "audit": self.audit,
            "credentials": self.credentials.iter().map(credential).collect::<Value>(),
            "egress": self.rules.iter().map(rule).collect::<Value>(),
        })
    }

    /// Returns the policy as YAML, with the text of these rules pasted where their advice says.
    pub fn text_with(&self, advised: &[AdvisedRule]) -> String {
        let mut policy = self.json();
        let own = policy.as_object_mut().unwrap().remove("egress").unwrap();
        let pasted = |is_exception| {
            advised
                .iter()
                .filter(move |rule| !rule.is_flag() && rule.is_exception == is_exception)
                .map(|rule| rule.text.clone())
        };
        let rules = pasted(true).chain(own.as_array().unwrap().iter().map(Value::to_string)).chain(pasted(false));
        let settings: String =
            policy.as_object().unwrap().iter().map(|(key, value)| format!("{key}: {value}\n")).collect();
        rules.fold(settings + "egress:\n", |text, rule| format!("{text}  - {rule}\n"))
    }

    /// Returns the rules that decide lookups and connections, which request denies do not.
    fn for_connections(&self) -> Policy {
        let rules = self.rules.iter().filter(|(rule, http)| rule.allow || http.is_empty());
        Policy {
            name: "advice".to_owned(),
            tier: Some("isolated"),
            default_allow: Some(self.default_allow),
            wildcard_apex: true,
            audit: self.audit,
            rules: rules.map(|(rule, _)| rule.clone()).collect(),
        }
    }

    pub fn resolves(&self, host: &str) -> bool {
        Model::new(&GENERIC, &self.for_connections()).lookup(host).resolves
    }

    pub fn is_public(&self, address: IpAddr) -> bool {
        !GENERIC.protected.iter().any(|range| range.contains(address))
    }

    pub fn connects(&self, host: Option<&str>, address: IpAddr, port: u16) -> bool {
        let policy = self.for_connections();
        let model = Model::new(&GENERIC, &policy);
        let lookup = host.map_or_else(Resolution::default, |host| model.lookup(host));
        (host.is_none() || lookup.resolves) && model.connects(address, ("tcp", port), &lookup)
    }

    /// Returns `None` if the request is blocked. Otherwise returns the index of its credential, if it gets one.
    pub fn outcome(&self, traffic: Traffic) -> Option<Option<usize>> {
        self.decider()(traffic)
    }

    /// Returns [`Self::outcome`] as a function that decides each connection only once.
    pub(super) fn decider(&self) -> impl FnMut(Traffic) -> Option<Option<usize>> {
        let mut connections = HashMap::new();
        move |Traffic { host, address, port, request: (method, path) }| {
            let decide = || self.connects(host, address, port).then(|| self.request_rules(host?, address, port));
            let Some((rules, credential)) = connections.entry((host, address, port)).or_insert_with(decide).as_ref()?
            else {
                return Some(None);
            };
            let decides = |(rule, http): &&&(Rule, Vec<Match>)| {
                http.is_empty() || http.iter().any(|requests| requests.matches(method, path, !rule.allow))
            };
            rules
                .iter()
                .find(decides)
                .map_or(self.default_allow || self.audit, |(rule, _)| rule.allow)
                .then_some(*credential)
        }
    }

    /// Returns the rules and the credential that apply to a connection's requests, or `None` if they are not read.
    #[allow(clippy::type_complexity, reason = "the only caller takes it apart")]
    fn request_rules(
        &self,
        host: &str,
        address: IpAddr,
        port: u16,
    ) -> Option<(Vec<&(Rule, Vec<Match>)>, Option<usize>)> {
        let credential =
            self.credentials.iter().position(|(hosts, own)| names::matches(hosts, host, true) && *own == port);
        let rules = || self.rules.iter().filter(|(rule, _)| is_for(rule, host) && rule.ports.matches(("tcp", port)));
        let has_ip_rule = Self { default_allow: false, ..self.enforced() }.connects(None, address, port);
        let applies = |(rule, _): &&(Rule, Vec<Match>)| match within(rule) {
            _ if !rule.allow || has_ip_rule => true,
            [] => self.is_public(address),
            networks => networks.iter().any(|network| network.contains(address)),
        };
        (credential.is_some() || rules().any(|(_, http)| !http.is_empty()))
            .then(|| (rules().filter(applies).collect(), credential))
    }

    /// Returns whether a host has request rules or a credential, on any port.
    pub fn restricts(&self, host: &str) -> bool {
        self.rules.iter().any(|(rule, http)| !http.is_empty() && is_for(rule, host))
            || self.credentials.iter().any(|(hosts, _)| names::matches(hosts, host, true))
    }

    /// Returns whether a server on this port could be one that request rules or a credential are for.
    pub(super) fn may_be_bypassed_on(&self, port: u16) -> bool {
        let is_web = [80, 443].contains(&port);
        self.rules.iter().any(|(rule, http)| !http.is_empty() && (is_web || rule.ports.matches(("tcp", port))))
            || self.credentials.iter().any(|(_, own)| is_web || *own == port)
    }

    /// Returns the allow rules for a host that come before any rule that denies all of it.
    fn allows(&self, host: &str) -> impl Iterator<Item = &Rule> {
        let rules = self.rules.iter().filter(move |(rule, _)| is_for(rule, host));
        rules.take_while(|(rule, http)| rule.allow || !http.is_empty()).map(|(rule, _)| rule).filter(|rule| rule.allow)
    }

    /// Returns whether the host has allow rules, and all of them have `within`.
    pub(super) fn limits_addresses_of(&self, host: &str) -> bool {
        self.allows(host).next().is_some() && self.allows(host).all(|rule| !within(rule).is_empty())
    }

    pub(super) fn lists_address_for(&self, host: &str, address: IpAddr) -> bool {
        self.allows(host).flat_map(within).any(|network| network.contains(address))
    }
}
