//! Models request rules, credentials and `decrypt`. It generates random policies, decides requests with plain paths,
//! and lists how servers interpret an obfuscated path.

use serde_json::{Value, json};

use super::expiry::LastDays;
use super::generate::Generator;
use super::names;

pub const HOSTS: [&str; 3] = ["a.test", "x.a.test", "b.test"];
pub const PORTS: [u16; 3] = [80, 443, 8443];
pub const METHODS: [&str; 4] = ["GET", "POST", "PUT", "TRACE"];
pub const PATHS: [&str; 10] = ["/", "/a", "/A", "/a/", "/ab", "/a/b", "/a/B/c", "/a/b/c", "/b", "/b/a"];
const PATTERNS: [&str; 4] = ["a.test", "*.a.test", "x.a.test", "b.test"];
const PATH_PATTERNS: [&str; 7] = ["/*", "/a", "/a*", "/a/*", "/a/b", "/a/b/*", "/b/*"];

/// The methods and paths of a rule or a credential. An empty list matches everything.
#[derive(Clone, Debug)]
pub(super) struct Match {
    methods: Vec<&'static str>,
    paths: Vec<&'static str>,
}

#[derive(Clone, Debug)]
struct Rule {
    allow: bool,
    pattern: &'static str,
    ports: Vec<u16>,
    http: Vec<Match>,
    inspect: bool,
}

#[derive(Clone, Debug)]
pub struct RequestPolicy {
    default_allow: bool,
    pub decrypts_all: bool,
    rules: Vec<Rule>,
    /// The credentials. Each has one host, and is named after its index.
    credentials: Vec<(&'static str, Vec<u16>, Match)>,
}

pub(super) fn up_to_two<T: Clone + PartialEq>(generator: &mut Generator, choices: &[T]) -> Vec<T> {
    let mut picked: Vec<T> = (0..generator.below(3)).map(|_| generator.pick(choices)).collect();
    picked.dedup();
    picked
}

pub(super) fn without_empty_lists(mut object: Value) -> Value {
    object.as_object_mut().unwrap().retain(|_, value| *value != json!([]));
    object
}

impl Match {
    pub fn random(generator: &mut Generator) -> Self {
        Self { methods: up_to_two(generator, &METHODS[..2]), paths: up_to_two(generator, &PATH_PATTERNS) }
    }

    pub fn exactly(method: &'static str, path: &'static str) -> Self {
        Self { methods: vec![method], paths: vec![path] }
    }

    pub fn matches(&self, method: &str, path: &str, is_deny: bool) -> bool {
        let path = if is_deny { path.to_lowercase() } else { path.to_owned() };
        let covers = |pattern: &&str| match pattern.strip_suffix('*') {
            Some(start) => path.starts_with(start) || (is_deny && format!("{path}/") == start),
            None => path == *pattern,
        };
        (self.methods.is_empty() || self.methods.contains(&method))
            && (self.paths.is_empty() || self.paths.iter().any(covers))
    }

    pub fn json(&self) -> Value {
        without_empty_lists(json!({"methods": self.methods, "paths": self.paths}))
    }
}

impl Rule {
    fn random(generator: &mut Generator) -> Self {
        let (allow, pattern) = (generator.below(3) > 0, generator.pick(&PATTERNS));
        let http: Vec<Match> = (0..generator.below(3)).map(|_| Match::random(generator)).collect();
        let ports = if allow || !http.is_empty() { up_to_two(generator, &PORTS) } else { Vec::new() };
        let inspect = !(allow && http.is_empty() && generator.below(3) == 0);
        Self { allow, pattern, ports, http, inspect }
    }

    fn denies_whole_host(&self, host: &str) -> bool {
        !self.allow && self.http.is_empty() && names::matches(self.pattern, host, true)
    }

    fn is_for(&self, host: &str, port: u16) -> bool {
        let by_default = self.http.is_empty() || port == 80 || port == 443;
        names::matches(self.pattern, host, true)
            && if self.ports.is_empty() { by_default } else { self.ports.contains(&port) }
    }
}

impl RequestPolicy {
    pub fn random(generator: &mut Generator) -> Self {
        let rules = (0..1 + generator.below(5)).map(|_| Rule::random(generator)).collect();
        let (default_allow, decrypts_all) = (generator.below(5) == 0, generator.below(3) == 0);
        let mut policy = Self { default_allow, decrypts_all, rules, credentials: Vec::new() };
        for _ in 0..generator.below(3) {
            let (host, port) = (generator.pick(&HOSTS), generator.pick(&PORTS));
            policy.credentials.push((host, vec![port], Match::random(generator)));
        }
        policy.drop_blocked_credentials();
        policy
    }

    /// Returns the policy with one rule or credential replaced.
    pub fn edited(&self, generator: &mut Generator) -> Self {
        let mut edited = self.clone();
        match edited.credentials.first_mut().filter(|_| generator.below(3) == 0) {
            Some(credential) => credential.2 = Match::random(generator),
            None => edited.rules[generator.below(self.rules.len())] = Rule::random(generator),
        }
        edited.drop_blocked_credentials();
        edited
    }

    /// Makes some of the allow rules expire.
    pub fn random_last_days(&self, generator: &mut Generator) -> LastDays {
        LastDays::random(generator, self.rules.iter().map(|rule| rule.allow))
    }

    /// Returns the policy without the rules that have expired by a day.
    pub fn on_day(&self, last_days: &LastDays, day: u32) -> Self {
        Self { rules: last_days.in_force(&self.rules, day), ..self.clone() }
    }

    /// Returns the policy with only the credentials at these indexes.
    pub fn with_credentials(&self, indexes: &[usize]) -> Self {
        let credentials = indexes.iter().filter_map(|index| self.credentials.get(*index)).cloned().collect();
        Self { credentials, ..self.clone() }
    }

    fn drop_blocked_credentials(&mut self) {
        let before = self.clone();
        self.credentials.retain(|(host, ports, _)| before.connects(host, ports[0]));
    }

    /// Returns the allow rules for this host and port that come before any rule that denies the whole host.
    fn allows(&self, host: &str, port: u16) -> Vec<&Rule> {
        let before_deny = self.rules.iter().take_while(|rule| !rule.denies_whole_host(host));
        before_deny.filter(|rule| rule.allow && rule.is_for(host, port)).collect()
    }

    pub fn connects(&self, host: &str, port: u16) -> bool {
        !self.allows(host, port).is_empty()
            || (self.default_allow && !self.rules.iter().any(|rule| rule.denies_whole_host(host)))
    }

    /// Returns whether a host resolves for another port, and is reached on this one only because the default action
    /// allows its IP address. [`Self::outcome`] does not cover such a connection.
    pub fn connects_only_by_address(&self, host: &str, port: u16) -> bool {
        self.default_allow && !self.connects(host, port) && PORTS.iter().any(|other| self.connects(host, *other))
    }

    pub fn decrypts(&self, host: &str, port: u16) -> bool {
        let is_exempt = self.allows(host, port).iter().any(|rule| !rule.inspect);
        self.connects(host, port)
            && ((self.decrypts_all && (port == 80 || port == 443) && !is_exempt)
                || self.rules.iter().any(|rule| !rule.http.is_empty() && rule.is_for(host, port))
                || self
                    .credentials
                    .iter()
                    .any(|(credential_host, ports, _)| *credential_host == host && ports.contains(&port)))
    }

    /// Returns `None` if the request is blocked. Otherwise returns the index of its credential, if it gets one.
    pub fn outcome(&self, host: &str, port: u16, method: &str, path: &str) -> Option<Option<usize>> {
        let decides = |rule: &&Rule| {
            rule.is_for(host, port)
                && (rule.http.is_empty()
                    || rule.http.iter().any(|requests| requests.matches(method, path, !rule.allow)))
        };
        let passes = self.rules.iter().find(decides).map_or(self.default_allow, |rule| rule.allow);
        let credential = self.credentials.iter().position(|(credential_host, ports, requests)| {
            *credential_host == host
                && ports.contains(&port)
                && method != "TRACE"
                && requests.matches(method, path, false)
        });
        (passes && self.connects(host, port)).then_some(credential)
    }

    pub fn json(&self) -> Value {
        let action = |allow| if allow { "allow" } else { "deny" };
        let rules = self.rules.iter().map(|rule| {
            let http: Vec<Value> = rule.http.iter().map(Match::json).collect();
            let mut written =
                json!({"action": action(rule.allow), "target": rule.pattern, "ports": rule.ports, "http": http});
            if !rule.inspect {
                written["inspect"] = json!(false);
            }
            without_empty_lists(written)
        });
        let credentials = self.credentials.iter().enumerate().map(|(index, (host, ports, requests))| {
            without_empty_lists(json!({
                "name": format!("c{index}"), "hosts": [host], "ports": ports, "headers": {"Key": "{{.key}}"},
                "methods": requests.methods, "paths": requests.paths,
            }))
        });
        json!({
            "defaultAction": action(self.default_allow), "decrypt": if self.decrypts_all { "all" } else { "needed" },
            "egress": rules.collect::<Value>(), "credentials": credentials.collect::<Value>(),
        })
    }
}

pub fn obfuscated_path(generator: &mut Generator) -> String {
    let pieces = ["/a", "/b", "/A", "/", "/..", "/.", "%2f..", "/%2e%2e", "/%252e%252e", "\\..", ";x", "%2Fb", "/%61"];
    (0..1 + generator.below(4))
        .fold(generator.pick(&["/a", "/b", "/a/b"]).to_owned(), |path, _| path + generator.pick(&pieces))
}

/// Returns the path as each kind of server would interpret it.
pub fn server_interpretations(path: &str) -> Vec<String> {
    let decode = |path: &str| {
        let escapes = [("%2f", "/"), ("%2F", "/"), ("%2e", "."), ("%61", "a"), ("%25", "%")];
        escapes.iter().fold(path.to_owned(), |path, (escape, plain)| path.replace(escape, plain))
    };
    let resolve = |path: &str, keeps_empty: bool| {
        let mut kept = Vec::new();
        for segment in path.split('/').skip(1) {
            match segment {
                ".." => drop(kept.pop()),
                "." => {}
                "" if !keeps_empty => {}
                _ => kept.push(segment),
            }
        }
        let is_folder = ["/.", "/.."].iter().any(|end| path.ends_with(end)) || (!keeps_empty && path.ends_with('/'));
        kept.extend(is_folder.then_some(""));
        format!("/{}", kept.join("/"))
    };
    let without_parameters =
        path.split('/').map(|segment| segment.split(';').next().unwrap()).collect::<Vec<_>>().join("/");
    vec![
        decode(path),
        resolve(&decode(path), true),
        resolve(&decode(path), false),
        resolve(&decode(&decode(path)), false),
        resolve(&decode(&without_parameters), false),
        resolve(&decode(path).replace('\\', "/"), false),
    ]
}
