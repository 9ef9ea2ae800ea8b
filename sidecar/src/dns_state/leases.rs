//! Tracks leases: which domain resolved to which IP address, and which firewall entries must exist as a result.
//!
//! The kernel has one set element for each pair of an IP address and a set of ports. Several leases can share an
//! element, which expires with the last of them.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use egress_policy::{Basis, Lookup, RuleId};

use crate::decision::{LeasePorts, PolicySnapshot};

/// When there are this many leases, the rule that has the most loses its oldest ones.
pub const CAPACITY: usize = 32_768;
const EVICTED_AT_ONCE: usize = CAPACITY / 32;
/// At most this many domains of one rule are remembered for one IP address, which bounds the work for each answer.
const NAMES_PER_ADDRESS: usize = 128;
/// At most this many IP addresses of denied domains are remembered.
const MAX_DENIED_ADDRESSES: usize = 4096;
/// The longest comment that `nft` accepts on an element. The kernel rejects an element that is much larger.
pub const MAX_NAMES_BYTES: usize = 127;
const BEYOND_TTL: Duration = Duration::from_secs(60);
/// A lease is extended by its length divided by this, so that the next answers for the domain need no write to the
/// kernel.
const SLACK_DIVISOR: u32 = 64;
/// When a connection outlives its lease, the domain name is kept for this long, and renewed while the connection is
/// open.
const NAME_RETENTION: Duration = Duration::from_secs(600);

/// A change to one set element in the kernel: a removal, an addition, or both for a renewal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LeaseChange {
    pub address: IpAddr,
    /// The ports are empty for a name-only element, which allows nothing and only records the domain.
    pub lease_ports: Arc<LeasePorts>,
    pub remove: bool,
    /// For an addition, the element's domain names, separated by spaces, and its lifetime.
    pub add: Option<(String, Duration)>,
}

/// A lease that an earlier sidecar process left in the kernel.
#[derive(Debug)]
pub struct InheritedLease {
    pub address: IpAddr,
    /// The domain names, separated by spaces.
    pub names: String,
    pub remaining: Duration,
    /// Whether the lease had expired, and only its name was kept for an open connection.
    pub is_name_only: bool,
}

#[derive(Clone)]
struct Lease {
    name: Arc<str>,
    rule: Option<RuleId>,
    /// This is `None` if the domain allows nothing that is not already open, so that the kernel needs no element.
    lease_ports: Option<Arc<LeasePorts>>,
    expires: Instant,
    last_answered: Instant,
}

impl Lease {
    fn is_name_only(&self) -> bool {
        self.lease_ports.as_ref().is_some_and(|lease_ports| lease_ports.ports.is_empty())
    }
}

/// Builds the element for an IP address and ports from the leases that share it. Its comment lists one domain for each
/// rule, as far as they fit.
fn add_element(
    address: IpAddr,
    lease_ports: &Arc<LeasePorts>,
    leases: &[Lease],
    remove: bool,
    now: Instant,
) -> Option<LeaseChange> {
    let mut backing: Vec<&Lease> =
        leases.iter().filter(|lease| lease.lease_ports.as_ref() == Some(lease_ports) && lease.expires > now).collect();
    backing.sort_by_key(|lease| (lease.rule, std::cmp::Reverse(lease.expires)));
    backing.dedup_by_key(|lease| lease.rule);
    let lifetime = backing.iter().map(|lease| lease.expires).max()? - now;
    let mut names = String::new();
    for lease in backing {
        if names.len() + lease.name.len() <= MAX_NAMES_BYTES {
            names.extend([&lease.name, " "]);
        }
    }
    names.pop();
    Some(LeaseChange { address, lease_ports: Arc::clone(lease_ports), remove, add: Some((names, lifetime)) })
}

#[derive(Clone)]
pub struct Leases {
    by_address: HashMap<IpAddr, Vec<Lease>>,
    count: usize,
    port_sets: BTreeSet<Arc<LeasePorts>>,
    minimum: Duration,
    /// The domains whose leases a new deny rule ended, by IP address. They allow nothing, and only explain blocks.
    denied: HashMap<IpAddr, Arc<str>>,
}

impl Leases {
    pub fn new(minimum: Duration) -> Self {
        Self { by_address: HashMap::new(), count: 0, port_sets: BTreeSet::new(), minimum, denied: HashMap::new() }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    fn length(&self, ttl: u32) -> Duration {
        (Duration::from_secs(ttl.into()) + BEYOND_TTL).max(self.minimum)
    }

    fn intern(&mut self, lease_ports: LeasePorts) -> Arc<LeasePorts> {
        if let Some(known) = self.port_sets.get(&lease_ports) {
            return Arc::clone(known);
        }
        let lease_ports = Arc::new(lease_ports);
        self.port_sets.insert(Arc::clone(&lease_ports));
        lease_ports
    }

    /// Returns whether the domain's leases already last as long as an answer with this TTL requires. Those that do are
    /// marked as recently used.
    pub fn last_long_enough(&mut self, name: &str, addresses: &[IpAddr], ttl: u32, now: Instant) -> bool {
        let needed = now + self.length(ttl);
        addresses.iter().all(|address| {
            let lease = self
                .by_address
                .get_mut(address)
                .and_then(|leases| leases.iter_mut().find(|lease| *lease.name == *name));
            lease
                .filter(|lease| lease.expires >= needed && !lease.is_name_only())
                .map(|lease| lease.last_answered = now)
                .is_some()
        })
    }

    /// Records an answer. Returns the changes that the kernel must apply before the answer is sent.
    pub fn grant(
        &mut self,
        snapshot: &PolicySnapshot,
        name: &str,
        lookup: &Lookup,
        addresses: &[IpAddr],
        ttl: u32,
        now: Instant,
    ) -> Vec<LeaseChange> {
        let (name, length, mut changes) = (Arc::<str>::from(name), self.length(ttl), Vec::new());
        for &address in addresses {
            let lease_ports = snapshot.lease_ports(&name, lookup, address).map(|lease_ports| self.intern(lease_ports));
            let expires = now + length + length / SLACK_DIVISOR;
            let mut lease = Lease {
                name: Arc::clone(&name),
                rule: lookup.allows.first().copied(),
                lease_ports,
                expires,
                last_answered: now,
            };
            let leases = self.by_address.entry(address).or_insert_with(|| Vec::with_capacity(1));
            let in_kernel = leases.iter().any(|other| other.lease_ports == lease.lease_ports);
            let (rule, lease_ports) = (lease.rule, lease.lease_ports.clone());
            let similar = || {
                leases.iter().enumerate().filter(|(_, other)| other.rule == rule && other.lease_ports == lease_ports)
            };
            let covered_until = similar()
                .map(|(_, other)| other.expires)
                .max()
                .filter(|covered_until| lease_ports.is_some() && *covered_until >= now + length);
            lease.expires = covered_until.map_or(expires, |covered_until| expires.min(covered_until));

            let position_to_evict = || {
                similar()
                    .nth(NAMES_PER_ADDRESS - 1)
                    .and(similar().min_by_key(|(_, other)| other.expires))
                    .map(|(index, _)| index)
            };
            match leases
                .iter()
                .position(|other| other.name == name)
                .or_else(position_to_evict)
                .and_then(|index| leases.get_mut(index))
            {
                Some(old) => {
                    // The client may still be using an earlier answer that had a longer TTL.
                    if old.name == name && old.lease_ports == lease.lease_ports {
                        lease.expires = lease.expires.max(old.expires);
                    }
                    let replaced = std::mem::replace(old, lease);
                    changes.extend(remove_element(address, &replaced, leases));
                }
                None => {
                    leases.push(lease);
                    self.count += 1;
                }
            }
            changes.extend(
                lease_ports
                    .filter(|_| covered_until.is_none())
                    .and_then(|lease_ports| add_element(address, &lease_ports, leases, in_kernel, now)),
            );
        }
        changes
    }

    /// Removes a domain's leases, after the kernel failed to store them.
    pub fn forget(&mut self, name: &str, addresses: &[IpAddr]) {
        for address in addresses {
            if let Some(leases) = self.by_address.get_mut(address) {
                self.count -= leases.extract_if(.., |lease| *lease.name == *name).count();
            }
        }
    }

    /// Evicts leases until `wanted` more fit. An eviction can only block traffic, and the next lookup of the domain
    /// restores the lease.
    pub fn make_room(&mut self, wanted: usize) -> Vec<LeaseChange> {
        let mut changes = Vec::new();
        while self.count > 0 && self.count + wanted > CAPACITY {
            let mut by_rule: BTreeMap<Option<RuleId>, Vec<Instant>> = BTreeMap::new();
            for lease in self.by_address.values().flatten() {
                by_rule.entry(lease.rule).or_default().push(lease.last_answered);
            }
            let Some((rule, mut times)) = by_rule.into_iter().max_by_key(|(rule, times)| (times.len(), *rule)) else {
                break;
            };
            let last = EVICTED_AT_ONCE.min(times.len()) - 1;
            let (cutoff, mut left) = (*times.select_nth_unstable(last).1, 2 * EVICTED_AT_ONCE);
            self.drop_where(&mut changes, |_, lease| {
                let evict = left > 0 && lease.rule == rule && lease.last_answered <= cutoff;
                left -= usize::from(evict);
                evict
            });
        }
        changes
    }

    fn drop_where(&mut self, changes: &mut Vec<LeaseChange>, mut unwanted: impl FnMut(IpAddr, &Lease) -> bool) {
        self.by_address.retain(|address, leases| {
            while let Some(index) = leases.iter().position(|lease| unwanted(*address, lease)) {
                let dropped = leases.swap_remove(index);
                changes.extend(remove_element(*address, &dropped, leases));
                self.count -= 1;
            }
            !leases.is_empty()
        });
    }

    pub fn has_expired(&self, now: Instant) -> bool {
        self.by_address.values().flatten().any(|lease| needs_sweep(lease, now))
    }

    /// Removes expired leases. If an address is still `connected`, its domain name is kept, because a policy update
    /// needs the name to decide whether the connection may continue.
    pub fn sweep(&mut self, connected: &HashSet<IpAddr>, now: Instant) -> Vec<LeaseChange> {
        let (mut changes, no_ports) = (Vec::new(), self.intern(LeasePorts::default()));
        self.drop_where(&mut changes, |address, lease| needs_sweep(lease, now) && !connected.contains(&address));
        for (address, leases) in
            self.by_address.iter_mut().filter(|(_, leases)| leases.iter().any(|lease| needs_sweep(lease, now)))
        {
            for lease in leases.iter_mut().filter(|lease| needs_sweep(lease, now)) {
                (lease.lease_ports, lease.expires) = (Some(Arc::clone(&no_ports)), now + NAME_RETENTION);
            }
            changes.extend(add_element(*address, &no_ports, leases, true, now));
        }
        changes
    }

    /// Returns the leases that another policy still allows, with the ports that it allows for them.
    pub fn carried_over_to(&self, snapshot: &PolicySnapshot, now: Instant) -> Self {
        let mut next = Self { denied: self.denied.clone(), ..Self::new(self.minimum) };
        for (address, leases) in &self.by_address {
            for lease in leases {
                next.carry_over(snapshot, *address, lease.clone(), lease.is_name_only() || lease.expires <= now);
            }
        }
        next
    }

    pub fn inherit(&mut self, snapshot: &PolicySnapshot, inherited: Vec<InheritedLease>, now: Instant) {
        // If an earlier start was killed halfway, the kernel has two copies of each lease.
        let mut seen = HashSet::new();
        for InheritedLease { address, names, remaining, is_name_only } in &inherited {
            let Some(expires) = now.checked_add(*remaining) else { continue };
            for name in names.split(' ').filter(|name| seen.len() < CAPACITY && seen.insert((address, *name))) {
                self.carry_over(
                    snapshot,
                    *address,
                    Lease { name: name.into(), rule: None, lease_ports: None, expires, last_answered: now },
                    *is_name_only,
                );
            }
        }
    }

    fn carry_over(&mut self, snapshot: &PolicySnapshot, address: IpAddr, lease: Lease, is_name_only: bool) {
        let lookup = snapshot.evaluator.lookup(&lease.name);
        if lookup.decision.verdict.passes() {
            let lease_ports = if is_name_only {
                Some(LeasePorts::default())
            } else {
                snapshot.lease_ports(&lease.name, &lookup, address)
            };
            let lease = Lease {
                lease_ports: lease_ports.map(|lease_ports| self.intern(lease_ports)),
                rule: lookup.allows.first().copied(),
                ..lease
            };
            self.by_address.entry(address).or_insert_with(|| Vec::with_capacity(1)).push(lease);
            self.count += 1;
        } else if matches!(lookup.decision.basis, Basis::Rule(_)) && self.denied.len() < MAX_DENIED_ADDRESSES {
            self.denied.insert(address, lease.name);
        }
    }

    /// Returns every set element that the kernel should contain.
    pub fn elements(&self, now: Instant) -> impl Iterator<Item = LeaseChange> {
        self.by_address.iter().flat_map(move |(address, leases)| {
            let port_sets: BTreeSet<&Arc<LeasePorts>> =
                leases.iter().filter_map(|lease| lease.lease_ports.as_ref()).collect();
            port_sets.into_iter().filter_map(move |lease_ports| add_element(*address, lease_ports, leases, false, now))
        })
    }

    /// Returns the domains that resolved to this IP address, most recent first, including those whose lease has
    /// expired.
    pub fn domains_at(&self, address: IpAddr) -> Vec<Arc<str>> {
        let mut leases: Vec<&Lease> = self.by_address.get(&address).into_iter().flatten().collect();
        leases.sort_by_key(|lease| std::cmp::Reverse(lease.last_answered));
        leases.into_iter().map(|lease| Arc::clone(&lease.name)).collect()
    }

    /// Returns a domain that had a lease on this IP address until a policy update denied it.
    pub fn denied_domain_at(&self, address: IpAddr) -> Option<Arc<str>> {
        self.denied.get(&address).cloned()
    }

    pub fn has_name(&self, name: &str) -> bool {
        self.by_address.values().flatten().any(|lease| *lease.name == *name)
    }

    pub fn is_live(&self, name: &str, address: IpAddr, now: Instant) -> bool {
        let mut leases = self.by_address.get(&address).into_iter().flatten();
        leases.any(|lease| *lease.name == *name && lease.expires > now && !lease.is_name_only())
    }
}

/// Returns whether a sweep must handle this lease. A name-only lease is renewed well before the kernel would drop it.
fn needs_sweep(lease: &Lease, now: Instant) -> bool {
    lease.expires <= if lease.is_name_only() { now + NAME_RETENTION / 2 } else { now }
}

/// Returns the removal of a dropped lease's element, unless one of `others` still needs that element.
fn remove_element(address: IpAddr, dropped: &Lease, others: &[Lease]) -> Option<LeaseChange> {
    let lease_ports =
        dropped.lease_ports.clone().filter(|_| others.iter().all(|other| other.lease_ports != dropped.lease_ports))?;
    Some(LeaseChange { address, lease_ports, remove: true, add: None })
}
