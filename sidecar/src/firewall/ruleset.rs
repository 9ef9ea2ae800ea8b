//! Describes the firewall's chains and rules as data.
//!
//! The kernel receives only what the policy allows, with every deny rule already subtracted. So a missing set element
//! can only block traffic.

use std::net::{IpAddr, SocketAddr};

use egress_policy::{Port, PortSet, Protocol, sidecar_ports};
use nftnl::Policy;

use super::Feature;
use super::batch::BaseChain;
use super::rule_step::Step::{self, *};
use super::rule_step::{ICMPV6, SCTP, TCP, UDP};
use crate::decision::denials::{DENIAL_ADDRESS, DENIAL_PORTS};
use crate::system::DOCKER_RESOLVER;

/// This and the following constants are bits of the conntrack mark. This bit says that the policy allowed the
/// connection. Clearing it makes the rules evaluate the connection again.
pub const ADMITTED: u32 = 0x0100_0000;
/// The connection is redirected to the proxy.
pub const INSPECTED: u32 = 0x0200_0000;
/// The connection was opened inside the namespace, so it is not inbound, whatever source address it uses.
const LOCAL: u32 = 0x0400_0000;
/// The sidecar itself opened the connection.
const OWN: u32 = 0x0800_0000;
/// A local socket accepted the connection's SYN. This bit is needed because a TCP connection that conntrack first sees
/// in mid-stream also looks inbound.
const ACCEPTED: u32 = 0x1000_0000;
const SYN: u8 = 0x02;
const RST: u8 = 0x04;

pub const ALLOWED_PREFIX: &str = "allowed";
const BLOCKED_PREFIX: &str = "blocked";

pub const DECRYPTED: &str = "decrypted";
pub const OPEN: &str = "open";
pub const UNINSPECTED: &str = "uninspected";
pub const LEASED: &str = "leased";
pub const AUDITED: &str = "audited";
pub const ADMIT: &str = "admit";
pub const ADMIT_LEASE: &str = "admit_lease";
pub const ADMIT_DECRYPTED: &str = "admit_decrypted";

/// `decide` runs after connection tracking and before NAT, so it sees the destinations that the workload used.
const CHAINS: [(&str, Option<BaseChain>); 5] = [
    ("decide", Some(BaseChain::Filter(-160, Policy::Drop))),
    ("divert", Some(BaseChain::Nat(-150))),
    ("verify", Some(BaseChain::Filter(0, Policy::Accept))),
    ("arrive", Some(BaseChain::Input)),
    ("refuse", None),
];

/// The facts about the sidecar and the kernel that the rules depend on.
#[derive(Clone, Debug)]
pub struct RulesetConfig {
    /// Whether connections are filtered. This is false in `dns` mode, which only redirects lookups.
    pub filter: bool,
    /// The mark of the sidecar's own packets. It is random for each start, and reading it requires NET_ADMIN.
    pub mark: u32,
    pub user: u32,
    /// The source ports of queries to the upstream resolvers. The sidecar keeps them bound for as long as it runs.
    pub udp_ports: Vec<u16>,
    pub upstreams: Vec<SocketAddr>,
    /// The upstream resolvers that are outside this network namespace.
    pub remote_upstreams: Vec<SocketAddr>,
    pub exempt: Vec<IpAddr>,
    /// Whether to record the upstream resolvers in the table. This is done if they came from resolv.conf, which the
    /// workload may be able to edit before a restart.
    pub remember_upstreams: bool,
    /// The IP addresses other than loopback on which the DNS server and the proxy listen.
    pub listening: Vec<IpAddr>,
    /// The optional features that this kernel lacks.
    pub missing_features: Vec<Feature>,
}

/// The names of the sets that identify the sidecar's own packets.
pub struct OwnSets {
    pub udp_ports: String,
    pub secret_marks: String,
}

pub type Rule = (&'static str, Vec<Step>);

/// Returns the alternative matches for a set of ports. A packet is in the set if any one of them matches.
pub fn port_matches(ports: &PortSet) -> Vec<Vec<Step>> {
    if ports.is_all() {
        return vec![Vec::new()];
    }
    let ranges = ports.port_ranges().map(|range| {
        let protocol = match range.protocol {
            Protocol::Tcp => TCP,
            Protocol::Udp => UDP,
            Protocol::Sctp => SCTP,
        };
        [Step::Protocol(protocol)]
            .into_iter()
            .chain((!range.is_whole()).then_some(Ports(range.first, range.last)))
            .collect()
    });
    ranges.chain(ports.contains(Port::OTHER).then(|| [TCP, UDP, SCTP].map(NotProtocol).into())).collect()
}

/// Returns two rules for a port, one for UDP and one for TCP.
fn on_port(port: u16, address: Option<IpAddr>, action: Step) -> [Vec<Step>; 2] {
    let address = address.map(|address| Destination(address, address));
    [UDP, TCP].map(|protocol| {
        address.clone().into_iter().chain([Step::Protocol(protocol), Ports(port, port), action.clone()]).collect()
    })
}

impl RulesetConfig {
    pub fn has(&self, feature: Feature) -> bool {
        !self.missing_features.contains(&feature)
    }

    pub fn sets_timeouts(&self) -> bool {
        self.filter && self.has(Feature::Timeouts)
    }

    pub fn chains(&self) -> Vec<(&'static str, Option<BaseChain>)> {
        let of_policy = [DECRYPTED, OPEN, UNINSPECTED, LEASED, AUDITED, ADMIT, ADMIT_LEASE, ADMIT_DECRYPTED]
            .map(|chain| (chain, None));
        CHAINS.into_iter().chain(of_policy.into_iter().filter(|_| self.filter)).collect()
    }

    /// Returns the fixed rules, which are all rules except those for the policy's IP ranges and for leases.
    pub fn rules(&self, sets: &OwnSets, inspect: bool, explains_denials: bool) -> Vec<Rule> {
        // The sidecar's queries are recognized by its mark, its user id and one of its source ports. Its TCP
        // connections need its mark, and must have been opened by its user with a current secret mark.
        let own_port = SourcePortIn(sets.udp_ports.clone());
        let accept_own_packets = [
            vec![Mark(self.mark), User(self.user), Step::Protocol(UDP), own_port, SetFlags(OWN), Accept],
            vec![Step::Protocol(TCP), MarkIn(sets.secret_marks.clone()), User(self.user), SetFlags(OWN), Accept],
            // The kernel sends the reset for a socket that no longer exists, and that packet has no mark.
            vec![Step::Protocol(TCP), Flag(OWN, true), TcpFlag(RST), Accept],
        ];
        let mut chains = vec![
            ("decide", self.decide(&accept_own_packets, explains_denials)),
            ("divert", self.divert(&accept_own_packets, inspect)),
            ("verify", self.verify(&accept_own_packets, inspect)),
            ("arrive", self.arrive()),
            ("refuse", self.refuse()),
        ];
        if self.filter {
            let to_proxy = |port| vec![Step::Protocol(TCP), Ports(port, port), SetFlags(ADMITTED | INSPECTED), Accept];
            let inspected = [80, 443].map(to_proxy).into_iter().filter(|_| inspect);
            chains.push((ADMIT_LEASE, inspected.chain([vec![Goto(ADMIT)]]).collect()));
            let any_to_proxy = vec![Step::Protocol(TCP), SetFlags(ADMITTED | INSPECTED), Accept];
            chains.push((ADMIT_DECRYPTED, vec![any_to_proxy, vec![Goto("refuse")]]));
            chains.push((
                ADMIT,
                self.log(ALLOWED_PREFIX).into_iter().chain([vec![SetFlags(ADMITTED), Accept]]).collect(),
            ));
        }
        chains.into_iter().flat_map(|(chain, rules)| rules.into_iter().map(move |steps| (chain, steps))).collect()
    }

    /// Returns the rule that accepts later packets of a TCP connection that the sidecar opened with a secret mark.
    fn own_connection(&self) -> Vec<Step> {
        vec![Mark(self.mark), Step::Protocol(TCP), Flag(OWN, true), Accept]
    }

    fn log(&self, prefix: &'static str) -> Option<Vec<Step>> {
        self.has(Feature::Log).then(|| vec![Log(prefix)])
    }

    fn timeouts(&self) -> Option<Vec<Step>> {
        self.sets_timeouts().then(|| vec![Step::Protocol(TCP), Timeouts])
    }

    fn exempt(&self) -> impl Iterator<Item = Vec<Step>> {
        self.exempt.iter().flat_map(|address| on_port(53, Some(*address), Accept))
    }

    fn refuse(&self) -> Vec<Vec<Step>> {
        if !self.filter {
            return vec![vec![Drop]];
        }
        let mut rules = Vec::from_iter(self.log(BLOCKED_PREFIX));
        if self.has(Feature::Reject) {
            rules.extend([vec![Step::Protocol(TCP), Reset], vec![Prohibit]]);
        } else {
            rules.push(vec![Drop]);
        }
        rules
    }

    /// Returns the input rules, which keep other hosts away from the sidecar's listeners on the interfaces' addresses.
    fn arrive(&self) -> Vec<Vec<Step>> {
        let mut rules = vec![vec![Reply(true), Accept], vec![FromLoopback, Accept]];
        for port in [sidecar_ports::DNS, sidecar_ports::GATEWAY] {
            let closed = |protocol, action| vec![Step::Protocol(protocol), Ports(port, port), action];
            let is_rejecting = self.filter && self.has(Feature::Reject);
            rules.extend([closed(TCP, if is_rejecting { Reset } else { Drop }), closed(UDP, Drop)]);
        }
        rules.extend(self.timeouts());
        rules
    }

    /// Returns the rules that send the web ports of the address for blocked domains to the proxy. Other ports are
    /// refused without a log line, because the lookup has one and the packet does not show the domain.
    fn denials(&self) -> Vec<Vec<Step>> {
        let to_address = |rest: &[Step]| [&[Destination(DENIAL_ADDRESS, DENIAL_ADDRESS)], rest].concat();
        let to_proxy =
            |port| to_address(&[Step::Protocol(TCP), Ports(port, port), SetFlags(ADMITTED | INSPECTED), Accept]);
        let mut rules = Vec::from(DENIAL_PORTS.map(to_proxy));
        if self.has(Feature::Reject) {
            rules.push(to_address(&[Step::Protocol(TCP), Reset]));
        }
        rules.push(to_address(&[Drop]));
        rules
    }

    fn decide(&self, accept_own_packets: &[Vec<Step>], explains_denials: bool) -> Vec<Vec<Step>> {
        // Nearly every packet matches one of the first three rules. The third is only a shortcut for a later rule.
        let mut rules = vec![
            vec![Reply(false), Flag(ADMITTED, true), Accept],
            self.own_connection(),
            vec![Step::Protocol(TCP), ToLoopback, Reply(true), Accept],
            vec![Reply(false), SetFlags(LOCAL)],
        ];
        rules.extend(self.timeouts());
        rules.extend_from_slice(accept_own_packets);
        // Drop packets that a local process forges with an upstream resolver's source address. A real resolver inside
        // this namespace sends only replies, so those are kept.
        for upstream in &self.upstreams {
            let original_direction = (!self.remote_upstreams.contains(upstream)).then_some(Reply(false));
            let forged = [ToLoopback, Source(upstream.ip()), Step::Protocol(UDP), SourcePort(upstream.port())];
            rules.push(forged.into_iter().chain(original_direction).chain([Drop]).collect());
        }
        // These rules handle outgoing replies. With IPv6, any process can send from another host's address, and could
        // then "reply" to that host.
        rules.extend([vec![Reply(true), ToLoopback, Accept], vec![Reply(true), Flag(LOCAL, true), Drop]]);
        if self.filter {
            let tcp = |rest: &[Step]| [&[Reply(true), Step::Protocol(TCP)], rest].concat();
            rules.extend([tcp(&[TcpFlag(SYN), SetFlags(ACCEPTED)]), tcp(&[TcpFlag(RST), Accept])]);
            rules.push(tcp(&[Flag(ACCEPTED, false), Goto("refuse")]));
        }
        rules.push(vec![Reply(true), Accept]);
        rules.extend(on_port(53, None, Accept));
        // Docker's resolver really listens on two random ports, so its whole address is blocked.
        rules.push(vec![Destination(DOCKER_RESOLVER, DOCKER_RESOLVER), Goto("refuse")]);
        for upstream in self.upstreams.iter().filter(|upstream| upstream.port() != 53) {
            rules.extend(on_port(upstream.port(), Some(upstream.ip()), Goto("refuse")));
        }
        if !self.filter {
            rules.push(vec![Accept]);
            return rules;
        }
        if explains_denials {
            rules.extend(self.denials());
        }
        rules.push(vec![ToLoopback, Accept]);
        // IPv6 needs multicast listener reports, router and neighbour solicitations, and neighbour advertisements.
        rules.extend(
            [(130, 133), (135, 136), (143, 143)]
                .map(|(first, last)| vec![Step::Protocol(ICMPV6), IcmpTypes(first, last), Accept]),
        );
        // Invalid packets are dropped silently, because a reset for a stray packet would end the open connection that
        // it belongs to.
        rules.push(vec![Invalid, Drop]);
        rules.extend(
            [Jump(DECRYPTED), Jump(OPEN), Jump(UNINSPECTED), Jump(LEASED), Jump(AUDITED), Goto("refuse")]
                .map(|step| vec![step]),
        );
        rules
    }

    fn divert(&self, accept_own_packets: &[Vec<Step>], inspect: bool) -> Vec<Vec<Step>> {
        let lookups = [UDP, TCP].map(|protocol| (vec![Step::Protocol(protocol), Ports(53, 53)], sidecar_ports::DNS));
        let inspected = inspect.then(|| (vec![Flag(INSPECTED, true), Step::Protocol(TCP)], sidecar_ports::GATEWAY));
        let mut rules = accept_own_packets.to_vec();
        rules.extend(self.exempt());
        for (matches, port) in lookups.into_iter().chain(inspected) {
            // A socket that is bound to an interface has no route to loopback, so it is redirected to its own source
            // address.
            for address in self.listening.iter().filter(|_| self.has(Feature::Dnat)) {
                rules.push([&matches[..], &[Source(*address), Dnat(*address, port)]].concat());
            }
            rules.push([&matches[..], &[Redirect(port)]].concat());
        }
        rules
    }

    /// Returns the rules that run after NAT. NAT applies only to new connections, so these rules block the older
    /// connections that `decide` accepted on the assumption that they would be redirected.
    fn verify(&self, accept_own_packets: &[Vec<Step>], inspect: bool) -> Vec<Vec<Step>> {
        let mut rules = vec![vec![Reply(true), Accept], self.own_connection()];
        rules.extend(
            inspect.then(|| vec![Step::Protocol(TCP), Ports(sidecar_ports::GATEWAY, sidecar_ports::GATEWAY), Accept]),
        );
        rules.extend_from_slice(accept_own_packets);
        rules.extend(self.exempt());
        rules.extend(on_port(53, None, Goto("refuse")));
        if inspect {
            let not_redirected =
                |(first, last)| vec![Flag(INSPECTED, true), Step::Protocol(TCP), Ports(first, last), Goto("refuse")];
            rules.extend([(1, sidecar_ports::GATEWAY - 1), (sidecar_ports::GATEWAY + 1, u16::MAX)].map(not_redirected));
        }
        rules
    }
}
