//! Collects the destinations that appear in audit logs and that a policy does not allow yet.

use std::collections::BTreeMap;
use std::net::IpAddr;

use egress_policy::{Basis, Destination, DomainName, Host, Port, PortSet, Request, parents, read};

use super::omissions::{Omission, Omissions};
use super::optional_lookups;
use super::requests::{MAX_PATHS, Requests};
use super::usage::Usage;
use crate::review::audit_line::{AuditLine, Event, Outcome};
use crate::review::simulator::Simulator;

#[derive(Clone, Copy)]
pub struct Options {
    pub include_blocked: bool,
    /// Whether a line with a method and a path gets a request rule, instead of a rule for its whole port.
    pub requests: bool,
}

/// What a line says about a connection, apart from its destination.
struct Observation {
    address: Option<IpAddr>,
    /// The request, if request rules are being learned and the line has one.
    request: Option<Request>,
    skip_as_blocked: bool,
    count: u64,
}

pub struct Learner<'a> {
    /// Evaluates the policy that is being extended, with `audit` turned off.
    pub(super) simulator: Simulator<'a>,
    options: Options,
    pub(super) names: BTreeMap<DomainName, Usage>,
    pub(super) addresses: BTreeMap<IpAddr, Usage>,
    /// With [`Options::requests`], this has the traffic to domains, until [`Self::finish`] moves some of it to `names`.
    pub(super) requests: Requests,
    pub omitted: Omissions,
    pub lines: u64,
    /// Whether any line has a method and a path.
    pub saw_paths: bool,
    /// The total number of ports that are stored, over all domains and IP addresses.
    size: usize,
}

impl<'a> Learner<'a> {
    pub fn new(simulator: Simulator<'a>, options: Options) -> Self {
        let (names, addresses, requests, omitted) = Default::default();
        Self { simulator, options, names, addresses, requests, omitted, lines: 0, saw_paths: false, size: 0 }
    }

    /// Whether the logs contain more destinations than fit in a policy.
    pub fn is_full(&self) -> bool {
        self.names.len() + self.addresses.len() > read::MAX_RULES || self.size > 10 * read::MAX_RULES
    }

    pub fn has_too_many_paths(&self) -> bool {
        self.requests.paths() > MAX_PATHS
    }

    pub fn saw_pods(&self) -> bool {
        self.omitted.contains(Omission::InCluster)
    }

    pub fn observe(&mut self, AuditLine { event, outcome, count, fields }: AuditLine) {
        // Such a line gives the bytes of a connection that an earlier line has already reported.
        if count == 0 {
            return;
        }
        self.lines += 1;
        let skip_as_blocked = outcome == Outcome::Blocked && !self.options.include_blocked;
        let request = fields.method.zip(fields.path).map(|(method, path)| Request::new(&method, &path, false));
        self.saw_paths |= request.is_some();
        let request = request.filter(|_| self.options.requests);
        match event {
            Event::InCluster => self.omitted.add(Omission::InCluster, count, None),
            Event::InvalidHost => self.omitted.add(Omission::InvalidHost, count, None),
            Event::Lookup(name) => self.lookup(name, skip_as_blocked, count),
            Event::Connection { name, address, port } => {
                if let Some(host) = name.map(Host::Name).or(address.map(Host::Address)) {
                    self.connection(
                        Destination { host, port },
                        Observation { address, request, skip_as_blocked, count },
                    );
                }
            }
        }
    }

    /// Call this after the last line. The ports for which no line had a path then get ordinary rules.
    pub fn finish(&mut self) {
        for (name, port, count) in self.requests.ports_without_paths() {
            self.names.entry(name.clone()).or_default().connect(port, count);
        }
        for (to, count) in self.requests.unknown_requests().collect::<Vec<_>>() {
            self.omitted.add(Omission::NoPath, count, Some(&to));
        }
    }

    fn lookup(&mut self, name: DomainName, skip_as_blocked: bool, count: u64) {
        let evaluator = self.simulator.evaluator;
        let decide = |name: &DomainName| evaluator.lookup(name.as_str()).decision;
        let (name, port) =
            optional_lookups::host_of(&name).filter(|_| !decide(&name).verdict.passes()).unwrap_or((name, None));
        match decide(&name) {
            decision if self.is_expiring(decision.basis) => self.omitted.add(Omission::Expiring, count, Some(&name)),
            decision if decision.verdict.passes() => {}
            decision if decision.basis != Basis::DefaultAction => {
                self.omitted.add(Omission::Denied, count, Some(&name))
            }
            _ if skip_as_blocked => self.omitted.add(Omission::Blocked, count, Some(&name)),
            _ => {
                let usage = self.names.entry(name).or_default();
                usage.lookups = usage.lookups.saturating_add(count);
                // Port 53 needs no rule because the sidecar answers it, and port 853 would bypass the DNS filter.
                let port = port.filter(|port| ![53, 853].map(Port::tcp).contains(port));
                self.size += usize::from(port.is_some_and(|port| usage.likely_ports.insert(port)));
            }
        }
    }

    fn connection(&mut self, to: Destination, seen: Observation) {
        let Observation { address, skip_as_blocked, count, .. } = seen;
        let (evaluator, decision) = (self.simulator.evaluator, self.simulator.simulate(&to, address).decision);
        if self.is_expiring(decision.basis) {
            return self.omitted.add(Omission::Expiring, count, Some(&to));
        }
        // Port 53 needs no rule, because the sidecar answers it regardless of the policy.
        if PortSet::tcp_and_udp(53).contains(to.port) {
            return;
        }
        if decision.verdict.passes() {
            return self.request_on_allowed_connection(&to, &seen);
        }
        let denied = address.is_some_and(|address| evaluator.denied().contains(address, to.port));
        let omission = match decision.basis {
            _ if address.is_some_and(|address| !evaluator.public().contains(address)) => Some(Omission::Protected),
            Basis::Protected => Some(Omission::Protected),
            basis if denied || matches!(basis, Basis::Rule(_)) => Some(Omission::Denied),
            _ if PortSet::tcp_and_udp(853).contains(to.port) => Some(Omission::EncryptedDns),
            _ if to.port == Port::OTHER => Some(Omission::Portless),
            _ => skip_as_blocked.then_some(Omission::Blocked),
        };
        if let Some(omission) = omission {
            self.omitted.add(omission, count, Some(&to));
        }
        match (&to.host, omission) {
            (Host::Name(name), Some(_)) => self.names.entry(name.clone()).or_default().has_other_connection = true,
            (Host::Name(name), None) if self.options.requests => {
                self.names.entry(name.clone()).or_default().has_other_connection = true;
                self.size += self.requests.connect(name, to.port, seen.request.is_some(), count);
                self.request(name, &to, &seen);
            }
            (Host::Name(name), None) => {
                self.size += self.names.entry(name.clone()).or_default().connect(to.port, count)
            }
            (Host::Address(to_address), None) => {
                let to_address = evaluator.compiled().facts.judged_as((*to_address).into()).addr();
                self.size += self.addresses.entry(to_address).or_default().connect(to.port, count);
            }
            _ => {}
        }
    }

    fn request_on_allowed_connection(&mut self, to: &Destination, seen: &Observation) {
        match &to.host {
            Host::Name(name) if self.simulator.evaluator.decrypts_on(name.as_str(), to.port) => {
                self.request(name, to, seen);
            }
            Host::Name(_) if seen.request.is_some() => {
                self.omitted.add(Omission::AllRequestsAllowed, seen.count, Some(to))
            }
            _ => {}
        }
    }

    /// Records the line's request, if it has one and the policy lacks a rule for it.
    fn request(&mut self, name: &DomainName, to: &Destination, seen: &Observation) {
        let (evaluator, Some(request)) = (self.simulator.evaluator, &seen.request) else { return };
        let decision = evaluator.request(name.as_str(), to.port, seen.address, request).decision;
        let omission = match decision.basis {
            basis if self.is_expiring(basis) => Omission::Expiring,
            Basis::Rule(id) if decision.verdict.passes() => match evaluator.rule(id) {
                Some(rule) if rule.http.is_empty() => {
                    return self.omitted.add(Omission::AllRequestsAllowed, seen.count, Some(to));
                }
                _ => return,
            },
            _ if decision.verdict.passes() => return,
            Basis::Rule(_) => Omission::Denied,
            _ if seen.skip_as_blocked => Omission::Blocked,
            _ => match self.requests.add(name, to.port, request, seen.count) {
                Some(()) => return,
                None => Omission::NoExactRule,
            },
        };
        self.omitted.add(omission, seen.count, Some(&format_args!("{} {to} {}", request.method, request.path)));
    }

    /// Whether a rule with `expires` decided. Such a rule counts even if it has ended, so that learning never makes a
    /// temporary exception permanent.
    fn is_expiring(&self, basis: Basis) -> bool {
        matches!(basis, Basis::Rule(id) if self.simulator.evaluator.rule(id).is_some_and(|rule| rule.expires.is_some()))
    }

    /// Whether a domain that was only looked up is a by-product of name resolution: a search-list expansion, a cluster
    /// name or a reverse lookup.
    pub(super) fn is_resolver_artifact(&self, name: &DomainName) -> bool {
        let cluster = self.simulator.evaluator.compiled().facts.cluster_domain.as_str();
        let text = name.as_str();
        // A search-list expansion starts with a domain that is also looked up by itself.
        let mut prefixes = text.match_indices('.').skip(1).filter_map(|(at, _)| text.get(..at));
        let is_known = |prefix: &str| {
            matches!(self.simulator.evaluator.lookup(prefix).decision.basis, Basis::Rule(_))
                || prefix.parse().is_ok_and(|prefix: DomainName| self.names.contains_key(&prefix))
        };
        parents(text).any(|parent| [cluster, "in-addr.arpa", "ip6.arpa"].contains(&parent)) || prefixes.any(is_known)
    }
}
