//! Models a profile's domain set whose members have ports and request rules, and policies that use it.
//!
//! Nothing is expanded here. Each request is checked against the rule and against the member separately.

use serde_json::{Value, json};

use super::generate::Generator;
use super::names;
use super::requests::{Match, PORTS, up_to_two, without_empty_lists};

pub const SET: &str = "@corp";
const PATTERNS: [&str; 4] = ["a.test", "*.a.test", "x.a.test", "b.test"];

/// A member of the set, or the same keys of a rule. An empty list means that the key is left out.
#[derive(Clone, Debug)]
struct Entry {
    target: &'static str,
    ports: Vec<u16>,
    http: Vec<Match>,
}

impl Entry {
    fn random(generator: &mut Generator, target: &'static str, http_entries: usize) -> Self {
        let http = (0..http_entries).map(|_| Match::random(generator)).collect();
        Self { target, ports: up_to_two(generator, &PORTS), http }
    }

    fn has_port(&self, port: u16) -> bool {
        match self.ports.is_empty() {
            true => self.http.is_empty() || port == 80 || port == 443,
            false => self.ports.contains(&port),
        }
    }

    fn has_request(&self, method: &str, path: &str, is_deny: bool) -> bool {
        self.http.is_empty() || self.http.iter().any(|requests| requests.matches(method, path, is_deny))
    }

    fn json(&self) -> Value {
        let http: Value = self.http.iter().map(Match::json).collect();
        without_empty_lists(json!({"target": self.target, "ports": self.ports, "http": http}))
    }
}

#[derive(Clone, Debug)]
pub struct SetPolicy {
    members: Vec<Entry>,
    /// The rules, each with whether it is an allow rule. The default action is `deny`.
    rules: Vec<(bool, Entry)>,
}

impl SetPolicy {
    pub fn random(generator: &mut Generator) -> Self {
        // A set cannot list a domain both with and without `http`, so all members under one domain are of one kind.
        let (limits_a, limits_b) = (generator.below(4) > 0, generator.below(2) > 0);
        let mut members = Vec::new();
        for _ in 0..1 + generator.below(3) {
            let target = generator.pick(&PATTERNS);
            let is_limited = if target == "b.test" { limits_b } else { limits_a };
            let http_entries = if is_limited { 1 + generator.below(2) } else { 0 };
            members.push(Entry::random(generator, target, http_entries));
        }
        let mut rules = Vec::new();
        for _ in 0..1 + generator.below(3) {
            let target = if generator.below(4) > 0 { SET } else { generator.pick(&PATTERNS) };
            let (allow, http_entries) = (generator.below(4) > 0, generator.below(3));
            let mut rule = Entry::random(generator, target, http_entries);
            if !allow && rule.http.is_empty() {
                rule.ports.clear();
            }
            rules.push((allow, rule));
        }
        Self { members, rules }
    }

    pub fn allows(&self, host: &str, port: u16, method: &str, path: &str) -> bool {
        let first = self.rules.iter().find(|(allow, rule)| self.matches(*allow, rule, (host, port, method, path)));
        first.is_some_and(|(allow, _)| *allow)
    }

    /// Returns whether the policy has an allow rule for the set that matches none of these requests.
    pub fn has_rule_for_none_of(&self, requests: &[(&str, u16, &str, &str)]) -> bool {
        let mut rules = self.rules.iter().filter(|(allow, rule)| *allow && rule.target == SET);
        rules.any(|(_, rule)| !requests.iter().any(|request| self.matches(true, rule, *request)))
    }

    fn matches(&self, allow: bool, rule: &Entry, (host, port, method, path): (&str, u16, &str, &str)) -> bool {
        let through = |member: &Entry| {
            let takes_members_ports = rule.ports.is_empty() && !(member.ports.is_empty() && member.http.is_empty());
            let has_port = match (takes_members_ports, allow) {
                (false, _) => rule.has_port(port),
                (true, true) => member.has_port(port),
                (true, false) => member.has_port(port) || rule.has_port(port),
            };
            names::matches(member.target, host, true) && has_port && (!allow || member.has_request(method, path, false))
        };
        let has_destination = match rule.target {
            SET => self.members.iter().any(through),
            pattern => names::matches(pattern, host, true) && rule.has_port(port),
        };
        has_destination && rule.has_request(method, path, !allow)
    }

    pub fn profile(&self) -> Value {
        json!({"sets": {SET: self.members.iter().map(Entry::json).collect::<Value>()}})
    }

    pub fn json(&self) -> Value {
        let rule = |(allow, rule): &(bool, Entry)| {
            let mut written = rule.json();
            written["action"] = json!(if *allow { "allow" } else { "deny" });
            written
        };
        json!({"egress": self.rules.iter().map(rule).collect::<Value>()})
    }
}
