//! Gathers what audit logs saw and a policy lacks.

pub mod audit_line;
mod optional_lookups;
mod rules;
mod sets;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use egress_policy::{Basis, Destination, DomainName, Host, Port, PortSet, parents, read};

use super::counted;
use super::judge::Judge;
use audit_line::{AuditLine, Event};

/// How many examples of each kind of omission are named.
const MAX_EXAMPLES: usize = 5;

/// How one name or address was used.
#[derive(Clone, Default)]
struct Usage {
    ports: BTreeSet<Port>,
    /// The ports that its lookups suggest, for want of a connection.
    likely_ports: BTreeSet<Port>,
    connections: u64,
    lookups: u64,
    /// It led to something that is left out, so its lookups alone earn it no rule.
    refused: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Omission {
    Blocked,
    Protected,
    Denied,
    EncryptedDns,
    Portless,
    Unnameable,
    InCluster,
}

impl Omission {
    fn reason(self) -> &'static str {
        match self {
            Self::Blocked => "blocked, so never used; `--include-blocked` learns from them",
            Self::Protected => "to protected addresses, which only you can open, with `within` or an address rule",
            Self::Denied => "that a rule of the policy denies",
            Self::EncryptedDns => "to port 853, which carries DNS past the sidecar",
            Self::Portless => "of protocols without ports, which only a rule for every port allows",
            Self::Unnameable => "with a host that is no domain name",
            Self::InCluster => "to pods or Services, which the tier and `pods` rules decide",
        }
    }
}

pub struct Learner<'a> {
    /// Judges by the policy to add to, with `audit` off.
    judge: Judge<'a>,
    include_blocked: bool,
    names: BTreeMap<DomainName, Usage>,
    addresses: BTreeMap<IpAddr, Usage>,
    omitted: BTreeMap<Omission, (u64, BTreeSet<String>)>,
    pub lines: u64,
    /// How many targets and ports are held.
    size: usize,
}

impl<'a> Learner<'a> {
    pub fn new(judge: Judge<'a>, include_blocked: bool) -> Self {
        let (names, addresses, omitted) = Default::default();
        Self { judge, include_blocked, names, addresses, omitted, lines: 0, size: 0 }
    }

    /// Whether the logs have named more than a policy can hold.
    pub fn is_full(&self) -> bool {
        self.names.len() + self.addresses.len() > read::MAX_RULES || self.size > 10 * read::MAX_RULES
    }

    pub fn saw_pods(&self) -> bool {
        self.omitted.contains_key(&Omission::InCluster)
    }

    pub fn observe(&mut self, AuditLine { event, blocked, count }: AuditLine) {
        self.lines += 1;
        let unused = blocked && !self.include_blocked;
        match event {
            Event::InCluster => self.omit(Omission::InCluster, count, None),
            Event::Unnameable => self.omit(Omission::Unnameable, count, None),
            Event::Lookup(name) => self.lookup(name, unused, count),
            Event::Connection { name, address, port } => {
                if let Some(host) = name.map(Host::Name).or(address.map(Host::Address)) {
                    self.connection(Destination { host, port }, address, unused, count);
                }
            }
        }
    }

    fn lookup(&mut self, name: DomainName, unused: bool, count: u64) {
        let evaluator = self.judge.evaluator;
        let decide = |name: &DomainName| evaluator.lookup(name.as_str()).decision;
        let (name, port) =
            optional_lookups::host_of(&name).filter(|_| !decide(&name).verdict.passes()).unwrap_or((name, None));
        match decide(&name) {
            decision if decision.verdict.passes() => {}
            decision if decision.basis != Basis::DefaultAction => self.omit(Omission::Denied, count, Some(&name)),
            _ if unused => self.omit(Omission::Blocked, count, Some(&name)),
            _ => {
                let usage = self.names.entry(name).or_default();
                usage.lookups = usage.lookups.saturating_add(count);
                // The sidecar answers port 53 itself, and port 853 would carry DNS past it.
                let port = port.filter(|port| ![53, 853].map(Port::tcp).contains(port));
                self.size += usize::from(port.is_some_and(|port| usage.likely_ports.insert(port)));
            }
        }
    }

    fn connection(&mut self, to: Destination, address: Option<IpAddr>, unused: bool, count: u64) {
        let (evaluator, decision) = (self.judge.evaluator, self.judge.judge(&to, address).decision);
        // The sidecar answers port 53 itself, whatever the rules say.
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
            _ => unused.then_some(Omission::Blocked),
        };
        if let Some(omission) = omission {
            self.omit(omission, count, Some(&to));
        }
        match (to.host, omission) {
            (Host::Name(name), Some(_)) => self.names.entry(name).or_default().refused = true,
            (Host::Name(name), None) => self.size += self.names.entry(name).or_default().connect(to.port, count),
            (Host::Address(to_address), None) => {
                let to_address = evaluator.compiled().facts.judged_as(to_address.into()).addr();
                self.size += self.addresses.entry(to_address).or_default().connect(to.port, count);
            }
            _ => {}
        }
    }

    fn omit(&mut self, omission: Omission, count: u64, example: Option<&dyn std::fmt::Display>) {
        let (total, examples) = self.omitted.entry(omission).or_default();
        *total = total.saturating_add(count);
        examples.extend(example.filter(|_| examples.len() < MAX_EXAMPLES).map(ToString::to_string));
    }

    /// Whether a name that was only looked up came from the resolver rather than from what the workload wanted.
    fn is_noise(&self, name: &DomainName) -> bool {
        let cluster = self.judge.evaluator.compiled().facts.cluster_domain.as_str();
        let text = name.as_str();
        // A search list appends its domains to a name that is also asked for as it stands.
        let mut heads = text.match_indices('.').skip(1).filter_map(|(at, _)| text.get(..at));
        let wanted = |head: &str| {
            matches!(self.judge.evaluator.lookup(head).decision.basis, Basis::Rule(_))
                || head.parse().is_ok_and(|head: DomainName| self.names.contains_key(&head))
        };
        parents(text).any(|parent| [cluster, "in-addr.arpa", "ip6.arpa"].contains(&parent)) || heads.any(wanted)
    }

    /// A line for each kind of traffic that was left out.
    pub fn omissions(&self) -> String {
        let line = |(omission, (count, examples)): (&Omission, &(u64, BTreeSet<String>))| {
            let examples = examples.iter().map(|example| format!("  {example}\n")).collect::<String>();
            format!("Left out {} {}\n{examples}", counted(*count, "event", "events"), omission.reason())
        };
        self.omitted.iter().map(line).collect()
    }
}

impl Usage {
    /// Returns how many ports that added.
    fn connect(&mut self, port: Port, count: u64) -> usize {
        self.connections = self.connections.saturating_add(count);
        usize::from(self.ports.insert(port))
    }
}
