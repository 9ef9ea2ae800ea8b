//! The table `inet opensandbox`: installs a policy and its leases, and keeps the leases current.

mod batch;
pub(crate) mod conntrack;
pub(crate) mod netlink;
pub(crate) mod nflog;
mod ruleset;
mod step;
pub(crate) mod survey;
mod sys;

use std::collections::HashMap;
use std::io;
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Duration;

use egress_policy::{PortSet, Region};
use nftnl::MsgType;
use nix::libc;
use socket2::{SockFilter, Socket};

use crate::engine::{Change, Snapshot};
use batch::{Batch, SetKind};
use netlink::Netlink;
use ruleset::{ADMIT, ADMIT_LEASE, AUDITED, LEASED, OPEN, Rule, port_matches};
use step::{Family, Step};

pub use ruleset::Plumbing;

pub const TABLE: &str = "opensandbox";

const FOR_GOOD: Duration = Duration::from_secs(10 * 365 * 86_400);

pub struct Firewall {
    pub netlink: Netlink,
    plumbing: Plumbing,
    sets: Sets,
}

/// The sets of one installation. The next one fills sets of its own, then switches the rules over in one batch.
#[derive(Default)]
struct Sets {
    /// Ends every name, and sets it apart from those of the installation before.
    suffix: String,
    count: usize,
    leases: HashMap<(Family, Rc<PortSet>), String>,
}

impl Sets {
    fn own(&self, protocol: &str) -> String {
        format!("own_{protocol}{}", self.suffix)
    }

    fn add(&mut self, prefix: &str, family: Family, kind: &SetKind, batch: &mut Batch) -> String {
        self.count += 1;
        let name = format!("{prefix}{}_{}{}", family.digit(), self.count, self.suffix);
        batch.add_set(&name, kind);
        name
    }

    /// Puts a change in the batch. The first lease for a set of ports makes its set, and adds to `rules`.
    fn change(&mut self, change: &Change, batch: &mut Batch, rules: &mut Vec<Rule>) {
        let key = (Family::of(change.address), Rc::clone(&change.ports));
        if !self.leases.contains_key(&key) {
            let prefix = if change.ports.is_empty() { survey::PAST_SETS } else { survey::LEASE_SETS };
            let set = self.add(prefix, key.0, &SetKind::Leases(key.0), batch);
            rules.extend(accepting(LEASED, &change.ports, &Step::DestinationIn(key.0, set.clone()), ADMIT_LEASE));
            self.leases.insert(key.clone(), set);
        }
        let Some(set) = self.leases.get(&key) else { return };
        // Older kernels keep an element's timeout when it is added again.
        if change.remove {
            batch.remove_lease(set, change.address);
        }
        if let Some((name, lifetime)) = &change.add {
            batch.add_lease(set, change.address, name, *lifetime);
        }
    }
}

fn accepting(chain: &'static str, ports: &PortSet, address: &Step, then: &'static str) -> impl Iterator<Item = Rule> {
    port_matches(ports)
        .into_iter()
        .map(move |ports| (chain, [std::slice::from_ref(address), &ports, &[Step::Goto(then)]].concat()))
}

impl Firewall {
    pub fn open(plumbing: Plumbing) -> io::Result<Self> {
        Ok(Self { netlink: Netlink::open()?, plumbing, sets: Sets::default() })
    }

    pub fn mark(&self) -> u32 {
        self.plumbing.mark
    }

    /// Replaces all that the table holds. Packets meet the old rules or the new ones, and after an error the old.
    pub fn install(&mut self, snapshot: &Snapshot, leases: impl Iterator<Item = Change>) -> io::Result<()> {
        let (old_sets, old_chains) = (survey::sets(&mut self.netlink)?, survey::chains(&mut self.netlink)?);
        let suffix =
            (0..).map(|number| format!("_g{number}")).find(|suffix| !old_sets.iter().any(|set| set.ends_with(suffix)));
        let mut sets = Sets { suffix: suffix.unwrap_or_default(), ..Sets::default() };
        let (own_udp, own_tcp) = (sets.own("udp"), sets.own("tcp"));
        let mut rules = self.plumbing.rules(&own_udp, &own_tcp, snapshot.inspects() && self.plumbing.filter);

        let mut batch = Batch::new();
        batch.table(MsgType::Add);
        batch.add_set(&own_tcp, &SetKind::Ports);
        batch.add_set(&own_udp, &SetKind::Ports);
        self.plumbing.udp_ports.iter().for_each(|port| batch.port(&own_udp, *port, MsgType::Add));
        if self.plumbing.remember_upstreams {
            let set = sets.add(survey::UPSTREAM_SETS, Family::V4, &SetKind::Leases(Family::V4), &mut batch);
            for (position, upstream) in (1..).zip(&self.plumbing.upstreams) {
                batch.add_lease(&set, Ipv4Addr::from_bits(position).into(), &upstream.to_string(), FOR_GOOD);
            }
        }
        if self.plumbing.filter {
            rules.extend(self.stage_region(OPEN, &snapshot.open, &mut sets, &mut batch)?);
            rules.extend(self.stage_region(AUDITED, &snapshot.evaluator.audited(), &mut sets, &mut batch)?);
            for lease in leases {
                sets.change(&lease, &mut batch, &mut rules);
                self.make_room(&mut batch)?;
            }
        }

        // The base chains stay in place: a packet could slip between a new one and an old one.
        batch.flush();
        let chains = self.plumbing.chains();
        chains.iter().for_each(|(chain, base)| batch.chain(chain, *base, MsgType::Add));
        rules.iter().for_each(|(chain, steps)| batch.rule(chain, steps));
        old_sets.iter().for_each(|set| batch.remove_set(set));
        for chain in old_chains.iter().filter(|chain| !chains.iter().any(|(own, _)| own == chain)) {
            batch.chain(chain, None, MsgType::Del);
        }
        batch.commit(&mut self.netlink)?;
        self.sets = sets;
        Ok(())
    }

    fn make_room(&mut self, batch: &mut Batch) -> io::Result<()> {
        if batch.is_full() { batch.commit(&mut self.netlink) } else { Ok(()) }
    }

    /// Fills the sets that a region needs, and returns its rules.
    fn stage_region(
        &mut self,
        chain: &'static str,
        region: &Region,
        sets: &mut Sets,
        batch: &mut Batch,
    ) -> io::Result<Vec<Rule>> {
        let mut rules = Vec::new();
        for (ports, addresses) in region.by_ports() {
            for ranges in addresses.ranges().chunk_by(|a, b| a.0.is_ipv4() == b.0.is_ipv4()) {
                let address = match *ranges {
                    [] => continue,
                    [(first, last)] => Step::Destination(first, last),
                    [(first, _), ..] => {
                        let family = Family::of(first);
                        let set = sets.add(chain, family, &SetKind::Ranges(family), batch);
                        for ranges in ranges.chunks(256) {
                            batch.add_ranges(&set, ranges);
                            self.make_room(batch)?;
                        }
                        Step::DestinationIn(family, set)
                    }
                };
                rules.extend(accepting(chain, &ports, &address, ADMIT));
            }
        }
        Ok(rules)
    }

    /// Writes changes to leases. After an error, only [`Self::install`] makes the table whole again.
    pub fn apply(&mut self, changes: &[Change]) -> io::Result<()> {
        let (mut batch, mut rules) = (Batch::new(), Vec::new());
        for change in changes.iter().take(if self.plumbing.filter { usize::MAX } else { 0 }) {
            self.sets.change(change, &mut batch, &mut rules);
            rules.drain(..).for_each(|(chain, steps)| batch.rule(chain, &steps));
            self.make_room(&mut batch)?;
        }
        batch.commit(&mut self.netlink)
    }

    /// Lets a TCP port that the sidecar holds past the rules, for as long as `connect` runs.
    pub fn with_own_port<T>(&mut self, port: u16, connect: impl FnOnce() -> T) -> io::Result<T> {
        let (mut batch, set) = (Batch::new(), self.sets.own("tcp"));
        batch.port(&set, port, MsgType::Add);
        batch.commit(&mut self.netlink)?;
        let outcome = connect();
        batch.port(&set, port, MsgType::Del);
        batch.commit(&mut self.netlink).map(|()| outcome)
    }

    /// A socket that is told of every change to nftables but this firewall's own.
    pub fn monitor(&self) -> io::Result<Socket> {
        let socket = netlink::open(1 << (libc::NFNLGRP_NFTABLES - 1))?;
        // The sender's port is at offset 12 of the header, and a filter loads it as big-endian.
        let filter = [
            SockFilter::new((libc::BPF_LD | libc::BPF_W | libc::BPF_ABS) as u16, 0, 0, 12),
            SockFilter::new((libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K) as u16, 0, 1, self.netlink.port()?.to_be()),
            SockFilter::new((libc::BPF_RET | libc::BPF_K) as u16, 0, 0, 0),
            SockFilter::new((libc::BPF_RET | libc::BPF_K) as u16, 0, 0, u32::MAX),
        ];
        socket.attach_filter(&filter)?;
        Ok(socket)
    }
}

/// Whether a notice from [`Firewall::monitor`] is about this table. Every kind names its table first.
pub fn concerns_table(datagram: &[u8]) -> bool {
    netlink::messages(datagram)
        .any(|message| message.attributes().get(1).and_then(netlink::Attributes::text) == Some(TABLE))
}

/// Removes the table, if it is there.
pub fn remove() -> io::Result<()> {
    let mut batch = Batch::new();
    batch.table(MsgType::Add);
    batch.table(MsgType::Del);
    batch.commit(&mut Netlink::open()?)
}

/// Whether an earlier run left rules that filter connections.
pub fn is_filtering() -> bool {
    Netlink::open()
        .and_then(|mut netlink| survey::chains(&mut netlink))
        .is_ok_and(|chains| chains.iter().any(|chain| chain == LEASED))
}

/// Whether no other sidecar is at work here. Each holds the log group, which a workload cannot take.
pub fn is_unattended() -> bool {
    nflog::subscribe().is_ok()
}
