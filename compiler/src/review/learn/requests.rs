//! Collects the HTTP requests to each domain and port, and writes one request rule for each path.

use std::collections::{BTreeMap, BTreeSet};

use egress_policy::{
    Action, DomainName, DomainPattern, Location, PathPattern, Port, PortSet, Protocol, Request, RequestMatch, Rule,
    Target,
};

use super::literal_path;
use crate::review::text::counted;

/// Nobody would review more rules than this.
pub const MAX_PATHS: usize = 5000;

#[derive(Default)]
pub(super) struct Requests {
    ports: BTreeMap<(DomainName, Port), PortUsage>,
    paths: usize,
}

/// How one port of one domain was used.
#[derive(Default)]
struct PortUsage {
    /// The paths that get a rule, keyed by their text in the log.
    paths: BTreeMap<String, PathUsage>,
    /// Whether any line had a path, even one that gets no rule. The port must then never be allowed as a whole.
    has_paths: bool,
    connections_without_path: u64,
}

struct PathUsage {
    pattern: PathPattern,
    methods: BTreeSet<String>,
    count: u64,
}

impl Requests {
    /// Returns how many paths get a rule.
    pub fn paths(&self) -> usize {
        self.paths
    }

    /// Records a line for a port that the policy does not allow. Returns 1 if the port is new, and 0 otherwise.
    pub fn connect(&mut self, name: &DomainName, port: Port, has_path: bool, count: u64) -> usize {
        let before = self.ports.len();
        let usage = self.ports.entry((name.clone(), port)).or_default();
        match has_path {
            true => usage.has_paths = true,
            false => usage.connections_without_path = usage.connections_without_path.saturating_add(count),
        }
        self.ports.len() - before
    }

    /// Records a request that needs a rule. Returns `None` if no rule can match exactly that request.
    pub fn add(&mut self, name: &DomainName, port: Port, request: &Request, count: u64) -> Option<()> {
        // A rule's methods are in upper case, and match no other spelling.
        let method = Request::method_name(&request.method).ok().filter(|method| *method == request.method)?;
        port.parts().filter(|(protocol, _)| *protocol == Protocol::Tcp)?;
        let usage = self.ports.entry((name.clone(), port)).or_default();
        usage.has_paths = true;
        if !usage.paths.contains_key(&request.path) {
            let pattern = literal_path::pattern(&request.path)?;
            usage.paths.insert(request.path.clone(), PathUsage { pattern, methods: BTreeSet::new(), count: 0 });
            self.paths += 1;
        }
        let path = usage.paths.get_mut(&request.path)?;
        path.methods.insert(method);
        path.count = path.count.saturating_add(count);
        Some(())
    }

    /// Returns each domain and port for which no line had a path, with its number of connections.
    pub fn ports_without_paths(&self) -> impl Iterator<Item = (&DomainName, Port, u64)> {
        let without_paths = self.ports.iter().filter(|(_, usage)| !usage.has_paths);
        without_paths.map(|((name, port), usage)| (name, *port, usage.connections_without_path))
    }

    /// Returns the domains that no set or wildcard may cover, because that would allow every request to them.
    pub fn domains_with_paths(&self) -> Vec<DomainPattern> {
        let with_paths = self.ports.iter().filter(|(_, usage)| usage.has_paths);
        with_paths.map(|((name, _), _)| DomainPattern { base: name.clone(), wildcard: false }).collect()
    }

    /// Describes the connections that the request rules may not allow, because their requests are unknown.
    pub fn unknown_requests(&self) -> impl Iterator<Item = (String, u64)> {
        let mixed = self.ports.iter().filter(|(_, usage)| usage.has_paths && usage.connections_without_path > 0);
        mixed.map(|((name, port), usage)| (format!("{name}:{port}"), usage.connections_without_path))
    }

    /// Returns one rule for each path, so that a reviewer can remove each by itself. Its description is its usage note.
    pub fn rules(&self, location: &Location) -> Vec<Rule> {
        let rule = |name: &DomainName, port: Port, path: &PathUsage| {
            let pattern = DomainPattern { base: name.clone(), wildcard: false };
            let target = Target::Name { pattern, within: Vec::new() };
            let mut rule = Rule::new(Action::Allow, target, PortSet::single(port), location.clone());
            let mut requests = RequestMatch::default();
            (requests.methods, requests.paths) = (path.methods.iter().cloned().collect(), vec![path.pattern.clone()]);
            (rule.http, rule.description) = (vec![requests], Some(counted(path.count, "request", "requests")));
            rule
        };
        let paths = self.ports.iter().flat_map(|(to, usage)| usage.paths.values().map(move |path| (to, path)));
        paths.map(|((name, port), path)| rule(name, *port, path)).collect()
    }
}
