//! The chains and their rules, as data.
//!
//! Policy reaches the kernel only as allows, with every deny already taken out, so a missing element can only block.

use std::net::{IpAddr, SocketAddr};

use egress_policy::{Port, PortSet, Protocol, sidecar_ports};
use nftnl::Policy;

use super::Feature;
use super::batch::BaseChain;
use super::rule_step::Step::{self, *};
use super::rule_step::{ICMPV6, SCTP, TCP, UDP};
use crate::system::DOCKER_RESOLVER;

/// Bits of the connection mark. The policy allowed this connection: clearing the bit has it decided again.
pub const ADMITTED: u32 = 0x0100_0000;
/// It goes through the gateway.
pub const INSPECTED: u32 = 0x0200_0000;
/// It was opened inside the namespace, so it is no inbound connection, whatever source address it claims.
const LOCAL: u32 = 0x0400_0000;
/// The sidecar opened it.
const OWN: u32 = 0x0800_0000;
/// This side answered its SYN. Without that, a TCP connection that the kernel first saw in mid-stream looks inbound too.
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

/// `decide` runs after connection tracking and before any NAT, so it sees the addresses that the workload asked for.
const CHAINS: [(&str, Option<BaseChain>); 5] = [
    ("decide", Some(BaseChain::Filter(-160, Policy::Drop))),
    ("divert", Some(BaseChain::Nat(-150))),
    ("verify", Some(BaseChain::Filter(0, Policy::Accept))),
    ("arrive", Some(BaseChain::Input)),
    ("refuse", None),
];

/// What the rules need to know of the sidecar itself.
#[derive(Clone, Debug)]
pub struct RulesetConfig {
    /// False in the mode `dns`, which only steers lookups.
    pub filter: bool,
    /// Random for each start, and readable only with NET_ADMIN.
    pub mark: u32,
    pub user: u32,
    /// The ports of the sockets that ask upstream, which the sidecar holds for as long as it runs.
    pub udp_ports: Vec<u16>,
    pub upstreams: Vec<SocketAddr>,
    /// Those upstreams that are outside this namespace.
    pub remote_upstreams: Vec<SocketAddr>,
    pub exempt: Vec<IpAddr>,
    /// The upstreams came from resolv.conf, which the workload may be able to edit before the next start.
    pub remember_upstreams: bool,
    /// The interfaces' addresses on which the DNS server and the gateway listen, besides loopback.
    pub listening: Vec<IpAddr>,
    /// What this kernel lacks.
    pub missing_features: Vec<Feature>,
}

/// The names of the sets by which the sidecar's own packets are known.
pub struct OwnSets {
    pub udp_ports: String,
    pub secret_marks: String,
}

pub type Rule = (&'static str, Vec<Step>);

/// The matches for a set of ports: a packet is in the set if one of them holds.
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

/// Two rules, for one port over UDP and over TCP.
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

    /// Every rule that does not come from the policy's addresses and leases.
    pub fn rules(&self, sets: &OwnSets, inspect: bool) -> Vec<Rule> {
        // The sidecar's lookups need its mark, its user and a source port that it holds. Its TCP connections need the
        // mark, and must have been opened by its user with a pass.
        let own_port = SourcePortIn(sets.udp_ports.clone());
        let accept_own_packets = [
            vec![Mark(self.mark), User(self.user), Step::Protocol(UDP), own_port, SetFlags(OWN), Accept],
            vec![Step::Protocol(TCP), MarkIn(sets.secret_marks.clone()), User(self.user), SetFlags(OWN), Accept],
            // The kernel answers for a socket that is gone, and that has no mark.
            vec![Step::Protocol(TCP), Flag(OWN, true), TcpFlag(RST), Accept],
        ];
        let mut chains = vec![
            ("decide", self.decide(&accept_own_packets)),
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

    /// For a TCP connection that the sidecar has opened with a pass.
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

    /// The listeners on the interfaces' addresses are for this namespace alone.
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

    fn decide(&self, accept_own_packets: &[Vec<Step>]) -> Vec<Vec<Step>> {
        // Nearly every packet is of one of the first three kinds. A later rule would accept the third too.
        let mut rules = vec![
            vec![Reply(false), Flag(ADMITTED, true), Accept],
            self.own_connection(),
            vec![Step::Protocol(TCP), ToLoopback, Reply(true), Accept],
            vec![Reply(false), SetFlags(LOCAL)],
        ];
        rules.extend(self.timeouts());
        rules.extend_from_slice(accept_own_packets);
        // Answers forged in an upstream's name. A resolver in this namespace only ever replies.
        for upstream in &self.upstreams {
            let original_direction = (!self.remote_upstreams.contains(upstream)).then_some(Reply(false));
            let forged = [ToLoopback, Source(upstream.ip()), Step::Protocol(UDP), SourcePort(upstream.port())];
            rules.push(forged.into_iter().chain(original_direction).chain([Drop]).collect());
        }
        // Replies that leave. IPv6 lets any process send from another host's address, and then "reply" to that host.
        rules.extend([vec![Reply(true), ToLoopback, Accept], vec![Reply(true), Flag(LOCAL, true), Drop]]);
        if self.filter {
            let tcp = |rest: &[Step]| [&[Reply(true), Step::Protocol(TCP)], rest].concat();
            rules.extend([tcp(&[TcpFlag(SYN), SetFlags(ACCEPTED)]), tcp(&[TcpFlag(RST), Accept])]);
            rules.push(tcp(&[Flag(ACCEPTED, false), Goto("refuse")]));
        }
        rules.push(vec![Reply(true), Accept]);
        rules.extend(on_port(53, None, Accept));
        // Docker's resolver really listens on two random ports.
        rules.push(vec![Destination(DOCKER_RESOLVER, DOCKER_RESOLVER), Goto("refuse")]);
        for upstream in self.upstreams.iter().filter(|upstream| upstream.port() != 53) {
            rules.extend(on_port(upstream.port(), Some(upstream.ip()), Goto("refuse")));
        }
        if !self.filter {
            rules.push(vec![Accept]);
            return rules;
        }
        rules.push(vec![ToLoopback, Accept]);
        // Multicast listener reports, router and neighbour solicitations, and neighbour advertisements.
        rules.extend(
            [(130, 133), (135, 136), (143, 143)]
                .map(|(first, last)| vec![Step::Protocol(ICMPV6), IcmpTypes(first, last), Accept]),
        );
        // A reset for a stray packet would end the open connection that it belongs to.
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
            // A socket that is bound to an interface has no route to loopback, but it has one to its own address.
            for address in self.listening.iter().filter(|_| self.has(Feature::Dnat)) {
                rules.push([&matches[..], &[Source(*address), Dnat(*address, port)]].concat());
            }
            rules.push([&matches[..], &[Redirect(port)]].concat());
        }
        rules
    }

    /// NAT applies only to new connections. This stops the older ones that `decide` expects to be redirected.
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
