//! Writes the sets, chains and rules of the table to the kernel.

use std::collections::BTreeMap;
use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use egress_policy::{PortSet, Region};
use nftnl::MsgType;

use super::batch::{Batch, SetKind};
use super::netlink::Netlink;
use super::read_back;
use super::rule_step::{Family, Step};
use super::ruleset::{
    ADMIT, ADMIT_DECRYPTED, ADMIT_LEASE, AUDITED, DECRYPTED, LEASED, OPEN, OwnSets, Rule, RulesetConfig, UNINSPECTED,
    port_matches,
};
use super::set_element::MAX_ELEMENTS;
use crate::decision::{LeasePorts, PolicySnapshot};
use crate::dns_state::LeaseChange;

const FOREVER: Duration = Duration::from_secs(10 * 365 * 86_400);

/// A short-lived secret packet mark that lets the sidecar open its own TCP connections through the firewall.
#[derive(Clone, Copy)]
pub struct SecretMark {
    pub mark: u32,
    pub expires: Instant,
}

pub struct Table {
    pub netlink: Netlink,
    pub config: RulesetConfig,
    sets: Sets,
    secret_marks: Vec<SecretMark>,
}

/// The sets of one installed policy. The next install fills new sets, and then switches the rules to them in one batch.
#[derive(Default)]
struct Sets {
    /// The suffix of every set name, which distinguishes these sets from those of the previous install.
    suffix: String,
    count: usize,
    leases: BTreeMap<(Family, Arc<LeasePorts>), String>,
}

impl Sets {
    fn own(&self) -> OwnSets {
        OwnSets { udp_ports: format!("own_udp{}", self.suffix), secret_marks: format!("own_tcp{}", self.suffix) }
    }

    fn add(&mut self, prefix: &str, family: Family, kind: &SetKind, batch: &mut Batch) -> String {
        self.count += 1;
        let name = format!("{prefix}{}_{}{}", family.digit(), self.count, self.suffix);
        batch.add_set(&name, kind);
        name
    }

    /// Adds changes that [`fit_in_one_message`] to the batch. The first lease for a set of ports creates its nftables
    /// set, and appends the rules for that set to `rules`.
    fn change(&mut self, changes: &[LeaseChange], batch: &mut Batch, rules: &mut Vec<Rule>) {
        let Some(change) = changes.first() else { return };
        let key = (Family::of(change.address), Arc::clone(&change.lease_ports));
        if !self.leases.contains_key(&key) {
            let prefix =
                if change.lease_ports.ports.is_empty() { read_back::NAME_ONLY_SETS } else { read_back::LEASE_SETS };
            let set = self.add(prefix, key.0, &SetKind::Leases(key.0), batch);
            let address = Step::DestinationIn(key.0, set.clone());
            rules.extend(accept_rules(DECRYPTED, &change.lease_ports.decrypted, &address, ADMIT_DECRYPTED));
            rules.extend(accept_rules(UNINSPECTED, &change.lease_ports.uninspected, &address, ADMIT));
            rules.extend(accept_rules(LEASED, &change.lease_ports.ports, &address, ADMIT_LEASE));
            self.leases.insert(key.clone(), set);
        }
        let Some(set) = self.leases.get(&key) else { return };
        // A renewal removes the element first, because older kernels keep the old timeout when an element is added
        // again.
        batch.remove_leases(set, changes.iter().filter(|change| change.remove).map(|change| change.address));
        let additions = changes.iter().filter_map(|change| Some((change.address, change.add.as_ref()?)));
        batch.add_leases(set, additions.map(|(address, (names, lifetime))| (address, names.as_str(), *lifetime)));
    }
}

/// Returns whether both changes add to the same set, or both remove from it. A renewal is always sent alone, because
/// the next change may be for the same element.
///
/// Removing one element twice in a message would fail. That cannot happen, because only an element's last lease removes
/// it.
fn fit_in_one_message(a: &LeaseChange, b: &LeaseChange) -> bool {
    let kind = |change: &LeaseChange| (Family::of(change.address), change.remove, change.add.is_some());
    let is_renewal = a.remove && a.add.is_some();
    !is_renewal && kind(a) == kind(b) && a.lease_ports == b.lease_ports
}

fn accept_rules(
    chain: &'static str,
    ports: &PortSet,
    address: &Step,
    then: &'static str,
) -> impl Iterator<Item = Rule> {
    port_matches(ports)
        .into_iter()
        .map(move |ports| (chain, [std::slice::from_ref(address), &ports, &[Step::Goto(then)]].concat()))
}

impl Table {
    pub fn open(config: RulesetConfig) -> io::Result<Self> {
        Ok(Self { netlink: Netlink::open()?, config, sets: Sets::default(), secret_marks: Vec::new() })
    }

    pub fn install(&mut self, snapshot: &PolicySnapshot, leases: impl Iterator<Item = LeaseChange>) -> io::Result<()> {
        let (old_sets, old_chains) = (read_back::sets(&mut self.netlink)?, read_back::chains(&mut self.netlink)?);
        let suffix =
            (0..).map(|number| format!("_g{number}")).find(|suffix| !old_sets.iter().any(|set| set.ends_with(suffix)));
        let mut sets = Sets { suffix: suffix.unwrap_or_default(), ..Sets::default() };
        let (own, now) = (sets.own(), Instant::now());
        let mut rules = self.config.rules(&own, snapshot.inspects() && self.config.filter, snapshot.explains_denials());

        let mut batch = Batch::new();
        batch.table(MsgType::Add);
        if self.config.sets_timeouts() {
            batch.add_timeouts();
        }
        batch.add_set(&own.udp_ports, &SetKind::Ports);
        batch.add_set(&own.secret_marks, &SetKind::SecretMarks);
        self.config.udp_ports.iter().for_each(|port| batch.add_port(&own.udp_ports, *port));
        for secret_mark in self.secret_marks.iter().filter(|secret_mark| secret_mark.expires > now) {
            batch.add_secret_mark(&own.secret_marks, secret_mark.mark, secret_mark.expires - now);
        }
        if self.config.remember_upstreams {
            let set = sets.add(read_back::UPSTREAM_SETS, Family::V4, &SetKind::Leases(Family::V4), &mut batch);
            for (position, upstream) in (1..).zip(&self.config.upstreams) {
                batch.add_leases(&set, [(Ipv4Addr::from_bits(position).into(), &*upstream.to_string(), FOREVER)]);
            }
        }
        if snapshot.delegates() {
            sets.add(read_back::DELEGATION_SETS, Family::V4, &SetKind::Ports, &mut batch);
        }
        if self.config.filter {
            rules.extend(self.stage_region(OPEN, &snapshot.open, &mut sets, &mut batch)?);
            rules.extend(self.stage_region(AUDITED, &snapshot.evaluator.audited(), &mut sets, &mut batch)?);
            for lease in leases {
                sets.change(&[lease], &mut batch, &mut rules);
                self.commit_if_full(&mut batch)?;
            }
        }

        // The base chains are flushed and kept, because a packet could pass unfiltered while one chain replaced
        // another.
        batch.flush();
        let chains = self.config.chains();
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

    fn commit_if_full(&mut self, batch: &mut Batch) -> io::Result<()> {
        if batch.is_full() { batch.commit(&mut self.netlink) } else { Ok(()) }
    }

    /// Fills the sets for a region of addresses and ports, and returns the rules that accept it.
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
                            self.commit_if_full(batch)?;
                        }
                        Step::DestinationIn(family, set)
                    }
                };
                rules.extend(accept_rules(chain, &ports, &address, ADMIT));
            }
        }
        Ok(rules)
    }

    pub fn apply(&mut self, changes: &[LeaseChange]) -> io::Result<()> {
        if !self.config.filter {
            return Ok(());
        }
        let (mut batch, mut rules) = (Batch::new(), Vec::new());
        for similar in changes.chunk_by(fit_in_one_message).flat_map(|similar| similar.chunks(MAX_ELEMENTS)) {
            self.sets.change(similar, &mut batch, &mut rules);
            rules.drain(..).for_each(|(chain, steps)| batch.rule(chain, &steps));
            self.commit_if_full(&mut batch)?;
        }
        batch.commit(&mut self.netlink)
    }

    pub fn add_secret_mark(&mut self, secret_mark: SecretMark, now: Instant) -> io::Result<()> {
        let mut batch = Batch::new();
        batch.add_secret_mark(&self.sets.own().secret_marks, secret_mark.mark, secret_mark.expires - now);
        batch.commit(&mut self.netlink)?;
        self.secret_marks.retain(|secret_mark| secret_mark.expires > now);
        self.secret_marks.push(secret_mark);
        Ok(())
    }
}
