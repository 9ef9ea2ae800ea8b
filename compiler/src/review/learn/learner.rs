//! Collects the destinations that appear in audit logs and that a policy does not allow yet.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use egress_policy::{Basis, Destination, DomainName, Host, Port, PortSet, parents, read};

use super::audit_line::{AuditLine, Event};
use super::optional_lookups;
use super::usage::Usage;
use crate::review::simulator::Simulator;
use crate::review::text::counted;

/// How many examples are printed for each kind of omitted traffic.
const MAX_EXAMPLES: usize = 5;

/// Why some traffic in a log gets no rule.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Omission {
    Blocked,
    Protected,
    Denied,
    Expiring,
    EncryptedDns,
    Portless,
    InvalidHost,
    InCluster,
}

impl Omission {
    fn reason(self) -> &'static str {
        match self {
            Self::Blocked => "of blocked traffic; use `--include-blocked` to learn from them",
            Self::Protected => "to protected IP addresses; allow those yourself, with `within` or an IP rule",
            Self::Denied => "that a rule of the policy denies",
            Self::Expiring => "that a rule with `expires` covers; if they are still needed, extend that rule",
            Self::EncryptedDns => "to port 853 (DNS over TLS), which would bypass the sidecar's DNS filter",
            Self::Portless => "of protocols without ports, which only a rule without `ports` allows",
            Self::InvalidHost => "whose host is not a valid domain name",
            Self::InCluster => "to pods or Services, which the tier and the pod rules control",
        }
    }
}

pub struct Learner<'a> {
    /// Evaluates the policy that is being extended, with `audit` turned off.
    pub(super) simulator: Simulator<'a>,
    include_blocked: bool,
    pub(super) names: BTreeMap<DomainName, Usage>,
    pub(super) addresses: BTreeMap<IpAddr, Usage>,
    omitted: BTreeMap<Omission, (u64, BTreeSet<String>)>,
    pub lines: u64,
    /// The total number of ports that are stored, over all domains and IP addresses.
    size: usize,
}

impl<'a> Learner<'a> {
    pub fn new(simulator: Simulator<'a>, include_blocked: bool) -> Self {
        let (names, addresses, omitted) = Default::default();
        Self { simulator, include_blocked, names, addresses, omitted, lines: 0, size: 0 }
    }

    /// Whether the logs contain more destinations than fit in a policy.
    pub fn is_full(&self) -> bool {
        self.names.len() + self.addresses.len() > read::MAX_RULES || self.size > 10 * read::MAX_RULES
    }

    pub fn saw_pods(&self) -> bool {
        self.omitted.contains_key(&Omission::InCluster)
    }

    pub fn observe(&mut self, AuditLine { event, blocked, count }: AuditLine) {
        self.lines += 1;
        let skip_as_blocked = blocked && !self.include_blocked;
        match event {
            Event::InCluster => self.omit(Omission::InCluster, count, None),
            Event::InvalidHost => self.omit(Omission::InvalidHost, count, None),
            Event::Lookup(name) => self.lookup(name, skip_as_blocked, count),
            Event::Connection { name, address, port } => {
                if let Some(host) = name.map(Host::Name).or(address.map(Host::Address)) {
                    self.connection(Destination { host, port }, address, skip_as_blocked, count);
                }
            }
        }
    }

    fn lookup(&mut self, name: DomainName, skip_as_blocked: bool, count: u64) {
        let evaluator = self.simulator.evaluator;
        let decide = |name: &DomainName| evaluator.lookup(name.as_str()).decision;
        let (name, port) =
            optional_lookups::host_of(&name).filter(|_| !decide(&name).verdict.passes()).unwrap_or((name, None));
        match decide(&name) {
            decision if self.is_expiring(decision.basis) => self.omit(Omission::Expiring, count, Some(&name)),
            decision if decision.verdict.passes() => {}
            decision if decision.basis != Basis::DefaultAction => self.omit(Omission::Denied, count, Some(&name)),
            _ if skip_as_blocked => self.omit(Omission::Blocked, count, Some(&name)),
            _ => {
                let usage = self.names.entry(name).or_default();
                usage.lookups = usage.lookups.saturating_add(count);
                // Port 53 needs no rule because the sidecar answers it, and port 853 would bypass the DNS filter.
                let port = port.filter(|port| ![53, 853].map(Port::tcp).contains(port));
                self.size += usize::from(port.is_some_and(|port| usage.likely_ports.insert(port)));
            }
        }
    }

    fn connection(&mut self, to: Destination, address: Option<IpAddr>, skip_as_blocked: bool, count: u64) {
        let (evaluator, decision) = (self.simulator.evaluator, self.simulator.simulate(&to, address).decision);
        if self.is_expiring(decision.basis) {
            return self.omit(Omission::Expiring, count, Some(&to));
        }
        // Port 53 needs no rule, because the sidecar answers it regardless of the policy.
        if decision.verdict.passes() || PortSet::tcp_and_udp(53).contains(to.port) {
            return;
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
            self.omit(omission, count, Some(&to));
        }
        match (to.host, omission) {
            (Host::Name(name), Some(_)) => self.names.entry(name).or_default().has_omitted_connection = true,
            (Host::Name(name), None) => self.size += self.names.entry(name).or_default().connect(to.port, count),
            (Host::Address(to_address), None) => {
                let to_address = evaluator.compiled().facts.judged_as(to_address.into()).addr();
                self.size += self.addresses.entry(to_address).or_default().connect(to.port, count);
            }
            _ => {}
        }
    }

    /// Whether a rule with `expires` decided. Such a rule counts even if it has ended, so that learning never makes a
    /// temporary exception permanent.
    fn is_expiring(&self, basis: Basis) -> bool {
        matches!(basis, Basis::Rule(id) if self.simulator.evaluator.rule(id).is_some_and(|rule| rule.expires.is_some()))
    }

    fn omit(&mut self, omission: Omission, count: u64, example: Option<&dyn std::fmt::Display>) {
        let (total, examples) = self.omitted.entry(omission).or_default();
        *total = total.saturating_add(count);
        examples.extend(example.filter(|_| examples.len() < MAX_EXAMPLES).map(ToString::to_string));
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

    /// Describes each kind of traffic that was left out, with examples.
    pub fn omissions(&self) -> String {
        let line = |(omission, (count, examples)): (&Omission, &(u64, BTreeSet<String>))| {
            let examples = examples.iter().map(|example| format!("  {example}\n")).collect::<String>();
            format!("Left out {} {}\n{examples}", counted(*count, "event", "events"), omission.reason())
        };
        self.omitted.iter().map(line).collect()
    }
}
