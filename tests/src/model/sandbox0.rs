//! Generates random policies in sandbox0's format, and models what sandbox0 does with a request. In each list of rules,
//! the first match decides.

use serde_json::{Value, json};

use super::generate::Generator;
use super::names;

pub const HOSTS: [&str; 5] = ["a.test", "x.a.test", "y.x.a.test", "z.a.test", "b.test"];
/// Requests to port 80 are sent without TLS.
pub const PORTS: [u16; 3] = [80, 443, 8443];
pub const METHODS: [&str; 2] = ["GET", "POST"];
pub const PATHS: [&str; 4] = ["/a", "/a/b", "/b", "/c"];
const PATTERNS: [&str; 5] = ["*.a.test", "*.a.test", "*.x.a.test", "x.a.test", "b.test"];

/// The domains and ports of a rule. An empty list of ports matches every port.
struct Destinations {
    domains: Vec<&'static str>,
    ports: Vec<u16>,
}

struct CredentialRule {
    to: Destinations,
    /// An empty string matches every protocol.
    protocol: &'static str,
    is_passthrough: bool,
    is_disabled: bool,
    methods: Vec<&'static str>,
    paths: Vec<&'static str>,
    prefixes: Vec<&'static str>,
}

struct ProtocolRule {
    to: Destinations,
    allowed_methods: Vec<&'static str>,
    denied_prefixes: Vec<&'static str>,
}

pub struct Sandbox0Policy {
    allows_all: bool,
    /// The traffic rules, each with whether it is an allow rule.
    traffic: Vec<(bool, Destinations)>,
    protocol_rules: Vec<ProtocolRule>,
    /// Each rule has its own source, which is named after the rule's index.
    credential_rules: Vec<CredentialRule>,
}

/// The source whose secret a request gets.
pub struct SentSecret {
    pub source: String,
    /// Whether the rule lists no ports and this is not its protocol's default port. The product may send no secret in
    /// that case.
    pub is_on_unlisted_port: bool,
}

fn up_to_two<T: Clone + Ord>(generator: &mut Generator, choices: &[T]) -> Vec<T> {
    let picked: std::collections::BTreeSet<T> = (0..generator.below(3)).map(|_| generator.pick(choices)).collect();
    picked.into_iter().collect()
}

impl Destinations {
    fn random(generator: &mut Generator, ports: &[u16]) -> Self {
        let domains = (0..1 + generator.below(2)).map(|_| generator.pick(&PATTERNS)).collect();
        Self { domains, ports: if ports.is_empty() { Vec::new() } else { up_to_two(generator, ports) } }
    }

    fn matches(&self, host: &str, port: u16) -> bool {
        self.domains.iter().any(|pattern| names::matches(pattern, host, true))
            && (self.ports.is_empty() || self.ports.contains(&port))
    }

    fn added_to(&self, mut rule: Value) -> Value {
        rule["domains"] = json!(self.domains);
        if !self.ports.is_empty() {
            rule["ports"] = self.ports.iter().map(|port| json!({"port": port})).collect();
        }
        rule
    }
}

impl CredentialRule {
    fn random(generator: &mut Generator) -> Self {
        let protocol = generator.pick(&["https", "https", "http", ""]);
        let ports = match protocol {
            "https" => &PORTS[1..],
            "http" => &PORTS[..1],
            _ => &PORTS,
        };
        let is_passthrough = !protocol.is_empty() && generator.below(3) == 0;
        let may_match = protocol == "http" || (protocol == "https" && !is_passthrough);
        let [methods, paths, prefixes] = [&METHODS[..], &PATHS, &PATHS]
            .map(|choices| if may_match { up_to_two(generator, choices) } else { Vec::new() });
        let (to, is_disabled) = (Destinations::random(generator, ports), generator.below(8) == 0);
        Self { to, protocol, is_passthrough, is_disabled, methods, paths, prefixes }
    }

    fn matches(&self, host: &str, port: u16, method: &str, path: &str) -> bool {
        !self.is_disabled
            && self.to.matches(host, port)
            && (self.protocol.is_empty() || (self.protocol == "http") == (port == 80))
            && (self.methods.is_empty() || self.methods.contains(&method))
            && (self.paths.is_empty() || self.paths.contains(&path))
            && (self.prefixes.is_empty() || self.prefixes.iter().any(|prefix| path.starts_with(prefix)))
    }

    fn json(&self, index: usize) -> Value {
        let mut rule = self.to.added_to(json!({
            "credentialRef": format!("s{index}"),
            "protocol": self.protocol,
            "tlsMode": if self.is_passthrough { "passthrough" } else { "terminate-reoriginate" },
            "rollout": if self.is_disabled { "disabled" } else { "" },
            "failurePolicy": "",
        }));
        if self.methods.len() + self.paths.len() + self.prefixes.len() > 0 {
            rule["httpMatch"] = json!({"methods": self.methods, "paths": self.paths, "pathPrefixes": self.prefixes});
        }
        rule
    }
}

impl Sandbox0Policy {
    pub fn random(generator: &mut Generator) -> Self {
        let allows_all = generator.below(3) == 0;
        let traffic_rule = |_| {
            let allows = generator.below(4) > 0;
            (allows, Destinations::random(generator, if allows && !allows_all { &PORTS } else { &[] }))
        };
        let traffic = (0..3).map(traffic_rule).collect();
        let protocol_rule = |_| ProtocolRule {
            to: Destinations::random(generator, &PORTS),
            allowed_methods: up_to_two(generator, &METHODS),
            denied_prefixes: up_to_two(generator, &PATHS),
        };
        let protocol_rules = (0..3).map(protocol_rule).collect();
        let credential_rules = (0..4).map(|_| CredentialRule::random(generator)).collect();
        Self { allows_all, traffic, protocol_rules, credential_rules }
    }

    pub fn allows(&self, host: &str, port: u16, method: &str, path: &str) -> bool {
        let connects =
            self.traffic.iter().find(|(_, to)| to.matches(host, port)).map_or(self.allows_all, |rule| rule.0);
        let passes = |rule: &ProtocolRule| {
            (rule.allowed_methods.is_empty() || rule.allowed_methods.contains(&method))
                && !rule.denied_prefixes.iter().any(|prefix| path.starts_with(prefix))
        };
        connects && self.protocol_rules.iter().find(|rule| rule.to.matches(host, port)).is_none_or(passes)
    }

    pub fn sends(&self, host: &str, port: u16, method: &str, path: &str) -> Option<SentSecret> {
        let (index, rule) =
            self.credential_rules.iter().enumerate().find(|(_, rule)| rule.matches(host, port, method, path))?;
        let is_on_unlisted_port = rule.to.ports.is_empty() && port != if rule.protocol == "http" { 80 } else { 443 };
        (!rule.is_passthrough || port == 80).then(|| SentSecret { source: format!("s{index}"), is_on_unlisted_port })
    }

    pub fn json(&self) -> Value {
        let traffic = self
            .traffic
            .iter()
            .map(|(allows, to)| to.added_to(json!({"action": if *allows { "allow" } else { "deny" }})));
        let protocol_rules = self.protocol_rules.iter().map(|rule| {
            let http = json!({"methods": {"allowed": rule.allowed_methods}, "paths": {"deniedPrefixes": rule.denied_prefixes}});
            rule.to.added_to(json!({"protocol": "http", "tlsMode": "terminate-reoriginate", "http": http}))
        });
        let headers = json!({"headers": [{"name": "Key", "valueTemplate": "{{.key}}"}]});
        let bindings = (0..self.credential_rules.len()).map(|index| {
            let projection = json!({"type": "http_headers", "httpHeaders": headers});
            json!({"ref": format!("s{index}"), "sourceRef": format!("s{index}"), "projection": projection})
        });
        let credential_rules = self.credential_rules.iter().enumerate().map(|(index, rule)| rule.json(index));
        json!({
            "mode": if self.allows_all { "allow-all" } else { "block-all" },
            "credentialBindings": bindings.collect::<Value>(),
            "egress": {
                "trafficRules": traffic.collect::<Value>(),
                "protocolRules": protocol_rules.collect::<Value>(),
                "credentialRules": credential_rules.collect::<Value>(),
            },
        })
    }
}
