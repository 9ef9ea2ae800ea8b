//! Evaluates Squid's `http_access` lines for one group of hosts, on all ports at once.

use std::collections::BTreeSet;

use egress_policy::{Action, AddressSet, Facts, Port, PortSet};

use super::acl::Acl;
use super::config::{Config, Line};
use crate::compile::plan::ports::all_tcp;
use crate::convert::first_match::Host;

/// How a client asks Squid for a connection.
#[derive(Clone, Copy, PartialEq, Eq)]
enum RequestKind {
    Tunnel,
    PlainHttp,
}

/// What the evaluation could not convert exactly. Each number is the index of a line.
#[derive(Default)]
pub struct Findings {
    /// The allow lines that may match, but that have an ACL which cannot be evaluated.
    pub left_out: BTreeSet<usize>,
    /// The deny lines with such an ACL, if they may block something that a later line allows.
    pub unsupported_denies: BTreeSet<usize>,
    /// Those deny lines that have only a `dst` ACL, which IP rules can express.
    pub address_denies: BTreeSet<usize>,
    /// The first line that allows something.
    pub first_allow: Option<usize>,
    /// A line that allows plain HTTP on a port other than 80 on which tunnels are denied.
    pub plain_http: Option<usize>,
    /// Whether some request matches no line, and would be allowed only because the last line denies.
    pub needs_default: bool,
}

pub struct Evaluation<'a> {
    config: &'a Config<'a>,
    /// The client ACLs that the workload matches.
    clients: BTreeSet<&'a str>,
    /// The value of `--default`.
    default: Option<Action>,
    public: AddressSet,
    pub findings: Findings,
}

impl<'a> Evaluation<'a> {
    pub fn new(config: &'a Config<'a>, clients: BTreeSet<&'a str>, default: Option<Action>) -> Self {
        Self { config, clients, default, public: Facts::default().public(), findings: Findings::default() }
    }

    /// Returns the ports that a policy can allow for a group of hosts: those of tunnels, and port 80 if plain HTTP is
    /// allowed there.
    pub fn allowed_ports(&mut self, host: Option<&Host>) -> PortSet {
        let tunnels = self.allows(host, RequestKind::Tunnel);
        let plain = self.allows(host, RequestKind::PlainHttp);
        let http = PortSet::union_of(plain.iter().map(|(_, ports)| ports)).intersect(&PortSet::single(Port::tcp(80)));
        let allowed = PortSet::union_of(tunnels.iter().map(|(_, ports)| ports)).union(&http);
        let with_other_ports = plain.iter().find(|(_, ports)| !allowed.covers(ports));
        self.findings.plain_http = self.findings.plain_http.or(with_other_ports.map(|(index, _)| *index));
        allowed
    }

    /// Returns each line that allows requests of one kind, with the ports that it allows.
    fn allows(&mut self, host: Option<&Host>, kind: RequestKind) -> Vec<(usize, PortSet)> {
        let (mut undecided, mut allows, mut possible_denies) = (all_tcp(), Vec::new(), Vec::new());
        for (index, line) in self.config.lines.iter().enumerate() {
            let Some((ports, is_certain)) = self.matching_ports(line, host, kind, &undecided) else { continue };
            match (line.action, is_certain) {
                (Action::Allow, false) => self.findings.left_out.extend([index]),
                (Action::Deny, false) => possible_denies.push((index, ports)),
                (action, true) => {
                    undecided = undecided.subtract(&ports);
                    allows.extend((action == Action::Allow).then_some((index, ports)));
                }
            }
        }
        // Squid gives the remaining requests the opposite action of the last line.
        if !undecided.is_empty() && self.config.lines.last().is_some_and(|last| last.action == Action::Deny) {
            self.findings.needs_default |= self.default.is_none();
            allows.extend((self.default == Some(Action::Allow)).then(|| (self.config.lines.len() - 1, undecided)));
        }
        self.findings.first_allow =
            self.findings.first_allow.into_iter().chain(allows.first().map(|(index, _)| *index)).min();
        for (deny, denied) in possible_denies {
            if !allows.iter().any(|(allow, allowed)| *allow >= deny && allowed.overlaps(&denied)) {
                continue;
            }
            match self.config.lines.get(deny).and_then(|line| self.config.denied_addresses(line)) {
                Some(_) => self.findings.address_denies.insert(deny),
                None => self.findings.unsupported_denies.insert(deny),
            };
        }
        allows
    }

    /// Returns the ports among `undecided` on which a line may match, and whether it is certain to. Returns `None` if
    /// it cannot match.
    fn matching_ports(
        &self,
        line: &Line<'_>,
        host: Option<&Host>,
        kind: RequestKind,
        undecided: &PortSet,
    ) -> Option<(PortSet, bool)> {
        let (mut ports, mut is_certain) = (undecided.clone(), true);
        for term in &line.terms {
            let matches = match self.config.acls.get(term.name)? {
                Acl::Ports(listed) => {
                    ports = if term.is_negated { ports.subtract(listed) } else { ports.intersect(listed) };
                    continue;
                }
                Acl::All => Some(true),
                Acl::Manager => Some(false),
                Acl::Client => Some(self.clients.contains(term.name)),
                Acl::Hosts(list) => Some(list.matches(host)),
                Acl::Methods { tunnels, .. } if kind == RequestKind::Tunnel => Some(*tunnels),
                Acl::Methods { others, .. } => (!others).then_some(false),
                // A policy reaches only public addresses, so a line for other addresses blocks nothing more. If such a
                // line allows them, it is reported as left out.
                Acl::Addresses(addresses) => {
                    let is_reported = line.action == Action::Allow && !term.is_negated;
                    (!is_reported && !addresses.overlaps(&self.public)).then_some(false)
                }
                Acl::Unsupported(_) => None,
            };
            if matches == Some(term.is_negated) {
                return None;
            }
            is_certain &= matches.is_some();
        }
        (!ports.is_empty()).then_some((ports, is_certain))
    }
}
