//! Which names each address was an answer to, and what the kernel must hold because of it.
//!
//! The kernel has one element for each address and set of ports. It expires with the last lease behind it.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use egress_policy::{Lookup, RuleId};

use crate::decision::{Opening, Snapshot};

/// Past this many leases, the rule that holds the most loses its oldest.
pub const CAPACITY: usize = 32_768;
const EVICTED_AT_ONCE: usize = CAPACITY / 32;
/// How many names of one rule are remembered for one address, which bounds the work for each answer.
const NAMES_PER_ADDRESS: usize = 128;
/// What `nft` takes for an element's comment. The kernel refuses an element that is much larger.
pub const MAX_NAMES_BYTES: usize = 127;
const BEYOND_TTL: Duration = Duration::from_secs(60);
/// A lease is written this fraction longer than it must be, so that the answers that follow need no write.
const SLACK: u32 = 64;
/// How long the name of a connection that has outlived its lease is kept between two sweeps.
const REMEMBERED: Duration = Duration::from_secs(600);

/// A change to one element: a removal, an addition, or both for a renewal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    pub address: IpAddr,
    /// Empty for an element that opens nothing and only keeps a name.
    pub opening: Arc<Opening>,
    pub remove: bool,
    /// The names that it is for, by spaces, and how long it lasts.
    pub add: Option<(String, Duration)>,
}

/// A lease that an earlier run left in the kernel.
#[derive(Debug)]
pub struct Inherited {
    pub address: IpAddr,
    /// By spaces.
    pub names: String,
    pub remaining: Duration,
    /// It had expired, and only a connection was left.
    pub past: bool,
}

#[derive(Clone)]
struct Lease {
    name: Arc<str>,
    rule: Option<RuleId>,
    /// `None` when the name opens nothing that is not open already, so the kernel need not know.
    opening: Option<Arc<Opening>>,
    expires: Instant,
    answered: Instant,
}

impl Lease {
    fn is_past(&self) -> bool {
        self.opening.as_ref().is_some_and(|opening| opening.ports.is_empty())
    }
}

/// The element for an address and ports, from the leases behind it. It names one of each rule, as far as they fit.
fn addition(address: IpAddr, opening: &Arc<Opening>, leases: &[Lease], remove: bool, now: Instant) -> Option<Change> {
    let mut behind: Vec<&Lease> =
        leases.iter().filter(|lease| lease.opening.as_ref() == Some(opening) && lease.expires > now).collect();
    behind.sort_by_key(|lease| (lease.rule, std::cmp::Reverse(lease.expires)));
    behind.dedup_by_key(|lease| lease.rule);
    let lifetime = behind.iter().map(|lease| lease.expires).max()? - now;
    let mut names = String::new();
    for lease in behind {
        if names.len() + lease.name.len() <= MAX_NAMES_BYTES {
            names.extend([&lease.name, " "]);
        }
    }
    names.pop();
    Some(Change { address, opening: Arc::clone(opening), remove, add: Some((names, lifetime)) })
}

#[derive(Clone)]
pub struct Leases {
    by_address: HashMap<IpAddr, Vec<Lease>>,
    count: usize,
    openings: BTreeSet<Arc<Opening>>,
    minimum: Duration,
}

impl Leases {
    pub fn new(minimum: Duration) -> Self {
        Self { by_address: HashMap::new(), count: 0, openings: BTreeSet::new(), minimum }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    fn length(&self, ttl: u32) -> Duration {
        (Duration::from_secs(ttl.into()) + BEYOND_TTL).max(self.minimum)
    }

    fn intern(&mut self, opening: Opening) -> Arc<Opening> {
        if let Some(known) = self.openings.get(&opening) {
            return Arc::clone(known);
        }
        let opening = Arc::new(opening);
        self.openings.insert(Arc::clone(&opening));
        opening
    }

    /// Whether the name's leases already last as long as an answer with this TTL needs. If so, they count as used.
    pub fn suffice(&mut self, name: &str, addresses: &[IpAddr], ttl: u32, now: Instant) -> bool {
        let needed = now + self.length(ttl);
        addresses.iter().all(|address| {
            let lease = self
                .by_address
                .get_mut(address)
                .and_then(|leases| leases.iter_mut().find(|lease| *lease.name == *name));
            lease
                .filter(|lease| lease.expires >= needed && !lease.is_past())
                .map(|lease| lease.answered = now)
                .is_some()
        })
    }

    /// Records an answer, and returns what the kernel must do before it is sent.
    pub fn grant(
        &mut self,
        snapshot: &Snapshot,
        name: &str,
        lookup: &Lookup,
        addresses: &[IpAddr],
        ttl: u32,
        now: Instant,
    ) -> Vec<Change> {
        let (name, length, mut changes) = (Arc::<str>::from(name), self.length(ttl), Vec::new());
        for &address in addresses {
            let opening = snapshot.opening(&name, lookup, address).map(|opening| self.intern(opening));
            let expires = now + length + length / SLACK;
            let mut lease = Lease {
                name: Arc::clone(&name),
                rule: lookup.allows.first().copied(),
                opening,
                expires,
                answered: now,
            };
            let leases = self.by_address.entry(address).or_insert_with(|| Vec::with_capacity(1));
            let in_kernel = leases.iter().any(|other| other.opening == lease.opening);
            let (rule, opening) = (lease.rule, lease.opening.clone());
            let alike =
                || leases.iter().enumerate().filter(|(_, other)| other.rule == rule && other.opening == opening);
            let held =
                alike().map(|(_, other)| other.expires).max().filter(|held| opening.is_some() && *held >= now + length);
            lease.expires = held.map_or(expires, |held| expires.min(held));

            let crowded_out = || {
                alike().nth(NAMES_PER_ADDRESS - 1).and(alike().min_by_key(|(_, other)| other.expires)).map(|(at, _)| at)
            };
            match leases
                .iter()
                .position(|other| other.name == name)
                .or_else(crowded_out)
                .and_then(|at| leases.get_mut(at))
            {
                Some(old) => {
                    // An earlier answer with a longer TTL may still be in use.
                    if old.name == name && old.opening == lease.opening {
                        lease.expires = lease.expires.max(old.expires);
                    }
                    let replaced = std::mem::replace(old, lease);
                    changes.extend(removal(address, &replaced, leases));
                }
                None => {
                    leases.push(lease);
                    self.count += 1;
                }
            }
            changes.extend(
                opening
                    .filter(|_| held.is_none())
                    .and_then(|opening| addition(address, &opening, leases, in_kernel, now)),
            );
        }
        changes
    }

    /// Takes back a name's leases, when the kernel would not hold them.
    pub fn forget(&mut self, name: &str, addresses: &[IpAddr]) {
        for address in addresses {
            if let Some(leases) = self.by_address.get_mut(address) {
                self.count -= leases.extract_if(.., |lease| *lease.name == *name).count();
            }
        }
    }

    /// Makes room for more leases. Dropping one can only block, and the next lookup of its name brings it back.
    pub fn make_room(&mut self, wanted: usize) -> Vec<Change> {
        let mut changes = Vec::new();
        while self.count > 0 && self.count + wanted > CAPACITY {
            let mut by_rule: BTreeMap<Option<RuleId>, Vec<Instant>> = BTreeMap::new();
            for lease in self.by_address.values().flatten() {
                by_rule.entry(lease.rule).or_default().push(lease.answered);
            }
            let Some((rule, mut times)) = by_rule.into_iter().max_by_key(|(rule, times)| (times.len(), *rule)) else {
                break;
            };
            let last = EVICTED_AT_ONCE.min(times.len()) - 1;
            let (cutoff, mut left) = (*times.select_nth_unstable(last).1, 2 * EVICTED_AT_ONCE);
            self.drop_where(&mut changes, |_, lease| {
                let evict = left > 0 && lease.rule == rule && lease.answered <= cutoff;
                left -= usize::from(evict);
                evict
            });
        }
        changes
    }

    fn drop_where(&mut self, changes: &mut Vec<Change>, mut unwanted: impl FnMut(IpAddr, &Lease) -> bool) {
        self.by_address.retain(|address, leases| {
            while let Some(at) = leases.iter().position(|lease| unwanted(*address, lease)) {
                let dropped = leases.swap_remove(at);
                changes.extend(removal(*address, &dropped, leases));
                self.count -= 1;
            }
            !leases.is_empty()
        });
    }

    pub fn has_expired(&self, now: Instant) -> bool {
        self.by_address.values().flatten().any(|lease| is_due(lease, now))
    }

    /// Drops expired leases. One whose address is still `connected` stays as a name, which an update needs to judge it.
    pub fn sweep(&mut self, connected: &HashSet<IpAddr>, now: Instant) -> Vec<Change> {
        let (mut changes, nothing) = (Vec::new(), self.intern(Opening::default()));
        self.drop_where(&mut changes, |address, lease| is_due(lease, now) && !connected.contains(&address));
        for (address, leases) in
            self.by_address.iter_mut().filter(|(_, leases)| leases.iter().any(|lease| is_due(lease, now)))
        {
            for lease in leases.iter_mut().filter(|lease| is_due(lease, now)) {
                (lease.opening, lease.expires) = (Some(Arc::clone(&nothing)), now + REMEMBERED);
            }
            changes.extend(addition(*address, &nothing, leases, true, now));
        }
        changes
    }

    /// The leases that another policy still allows, with the ports that it gives them.
    pub fn under(&self, snapshot: &Snapshot, now: Instant) -> Self {
        let mut next = Self::new(self.minimum);
        for (address, leases) in &self.by_address {
            for lease in leases {
                next.carry_over(snapshot, *address, lease.clone(), lease.is_past() || lease.expires <= now);
            }
        }
        next
    }

    pub fn inherit(&mut self, snapshot: &Snapshot, inherited: Vec<Inherited>, now: Instant) {
        // A start that was killed half-way leaves a second copy of each.
        let mut seen = HashSet::new();
        for Inherited { address, names, remaining, past } in &inherited {
            let Some(expires) = now.checked_add(*remaining) else { continue };
            for name in names.split(' ').filter(|name| seen.len() < CAPACITY && seen.insert((address, *name))) {
                self.carry_over(
                    snapshot,
                    *address,
                    Lease { name: name.into(), rule: None, opening: None, expires, answered: now },
                    *past,
                );
            }
        }
    }

    fn carry_over(&mut self, snapshot: &Snapshot, address: IpAddr, lease: Lease, past: bool) {
        let lookup = snapshot.evaluator.lookup(&lease.name);
        if lookup.decision.verdict.passes() {
            let opening = if past { Some(Opening::default()) } else { snapshot.opening(&lease.name, &lookup, address) };
            let lease = Lease {
                opening: opening.map(|opening| self.intern(opening)),
                rule: lookup.allows.first().copied(),
                ..lease
            };
            self.by_address.entry(address).or_insert_with(|| Vec::with_capacity(1)).push(lease);
            self.count += 1;
        }
    }

    /// Every element that the kernel should hold.
    pub fn elements(&self, now: Instant) -> impl Iterator<Item = Change> {
        self.by_address.iter().flat_map(move |(address, leases)| {
            let openings: BTreeSet<&Arc<Opening>> = leases.iter().filter_map(|lease| lease.opening.as_ref()).collect();
            openings.into_iter().filter_map(move |opening| addition(*address, opening, leases, false, now))
        })
    }

    /// The names that an address was an answer to, the latest first, expired or not.
    pub fn names(&self, address: IpAddr) -> Vec<Arc<str>> {
        let mut leases: Vec<&Lease> = self.by_address.get(&address).into_iter().flatten().collect();
        leases.sort_by_key(|lease| std::cmp::Reverse(lease.answered));
        leases.into_iter().map(|lease| Arc::clone(&lease.name)).collect()
    }

    pub fn has_name(&self, name: &str) -> bool {
        self.by_address.values().flatten().any(|lease| *lease.name == *name)
    }

    pub fn is_live(&self, name: &str, address: IpAddr, now: Instant) -> bool {
        let mut leases = self.by_address.get(&address).into_iter().flatten();
        leases.any(|lease| *lease.name == *name && lease.expires > now && !lease.is_past())
    }
}

/// A remembered name is renewed well before the kernel would drop it.
fn is_due(lease: &Lease, now: Instant) -> bool {
    lease.expires <= if lease.is_past() { now + REMEMBERED / 2 } else { now }
}

/// Removes a dropped lease's element, unless one of `others` still needs it.
fn removal(address: IpAddr, dropped: &Lease, others: &[Lease]) -> Option<Change> {
    let opening = dropped.opening.clone().filter(|_| others.iter().all(|other| other.opening != dropped.opening))?;
    Some(Change { address, opening, remove: true, add: None })
}
